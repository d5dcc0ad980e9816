"""One cell's text as a number, in the ways that people write numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# Compared in lower case. They come from pandas, R, SQL, SAS, Stata and spreadsheets' errors.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat", "null", "(null)", "\\n"}
    | {"none", "nil", "missing", "(blank)", "?", ".", "..", "...", "-", "--", "---", "–", "—"}
    | {"#n/a", "#n/a n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {"#spill!", "#calc!", "#nv", "#wert!", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
MARKS = (".", ",")
# A value beyond a detection limit begins with one of these, as <0.5 and >=100 do.
BELOW, BOUNDS = "<≤", "<≤>≥"

_PLAIN = str.maketrans(
    {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys(map(ord, "\u2212\u2012\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), ord(" "))
    | {ord("\u2019"): ord("'")}
    | dict.fromkeys(map(ord, "\u200b\u200e\u200f"))
)
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|(?:USD|EUR|GBP|CHF|JPY|CNY)(?= ))"
_WORD = r"[A-Za-zµμΩА-я]{1,5}[²³]?"
_NUMBER = re.compile(
    rf"""(?P<sign>[-+]?)\ ?(?P<currency>{_CURRENCY}?)\ ?(?P<inner_sign>[-+]?)
    (?P<digits>[.,]?[0-9](?:[0-9.,']|\ (?=[0-9]))*)(?P<exponent>(?:[eEdD][-+]?[0-9]+)?)
    (?P<last_sign>-?)\ ?
    (?P<unit>(?:[%‰$€£¥₹₩₽₺₪℃℉]|°?{_WORD}(?:/{_WORD})?|°)?)""",
    re.VERBOSE,
)
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞|1\.#inf)", re.IGNORECASE)


def _digits_pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups are of three digits, or in India of two before the last three.
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    return re.compile(rf"(?P<whole>[0-9]*|{grouped})(?:[{mark}](?P<fraction>[0-9]*))?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Number(NamedTuple):
    value: float
    unit: str  # a currency or unit written beside it


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def missing_words(given: Sequence[str]) -> frozenset[str]:
    return MISSING | {word.strip().lower() for word in given}


def parse_number(text: str, mark: str) -> Number | None:
    """The number in `text` if `mark` is the decimal mark, or None if there is none."""
    text = (text if text.isascii() else text.translate(_PLAIN)).strip()
    if infinite := _INFINITY.fullmatch(text):
        return Number(float(infinite[1] + "inf"), "")
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text)
    digits = match and _DIGITS[mark].fullmatch(match["digits"])
    if not match or not digits:
        return None
    sign = match["sign"] + match["inner_sign"] + match["last_sign"]
    if len(sign) > 1 or mark in digits["whole"]:
        return None
    whole = re.sub(r"\D", "", digits["whole"])
    value = float(f"{sign}{whole}.{digits['fraction'] or 0}e{match['exponent'][1:] or 0}")
    return Number(value, match["currency"] + match["unit"])


def any_number(text: str) -> Number | None:
    """The number in `text` under either decimal mark."""
    return parse_number(text, ".") or parse_number(text, ",")


def proven_mark(text: str) -> str | None:
    """The decimal mark, if only one makes `text` a number: so for 12,5 but not for 1,234."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in MARKS if parse_number(text, mark)]
    return marks[0] if len(marks) == 1 else None
