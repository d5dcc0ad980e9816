"""Text as numbers, in the ways that people write them: one cell, and then a whole column."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxcov._cli.files.tables.grid import Column
from jaxcov._cli.files.tables.table import ReadOptions

# Compared in lower case. They come from pandas, R, SQL, SAS, Stata and spreadsheets' errors.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat", "null", "(null)", "\\n"}
    | {"none", "nil", "missing", "(blank)", "?", ".", "..", "...", "-", "--", "---", "–", "—"}
    | {"#n/a", "#n/a n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {"#spill!", "#calc!", "#nv", "#wert!", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
# A censored value, one beyond a detection limit, begins with one of these: <0.5, >=100.
BELOW, BOUNDS = "<≤", "<≤>≥"
# How many cells, spread over a column, are asked for its decimal mark: a few, then more.
_SAMPLE_CELLS = (20, 2000)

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


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing or is text
    is_text: np.ndarray
    unit: str
    censored: int = 0  # how many cells such as <0.5 were read by their limit

    @property
    def found(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))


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
    marks = [mark for mark in ".," if parse_number(text, mark)]
    return marks[0] if len(marks) == 1 else None


def begins_with(text: np.ndarray, characters: str) -> np.ndarray:
    return np.isin(text.astype("U1"), list(characters))


def read_numbers(column: Column, mark: str, options: ReadOptions) -> Numbers:
    """Every cell as a number, as missing, or as text. A number in an unusual unit is text."""
    values, is_text = np.array(column.stored), np.zeros(len(column.text), bool)
    written = column.text != ""
    text, words = column.text[written], missing_words(options.missing)
    parsed, censored = _parse(text, mark, words), 0
    if options.below_limit and parsed.found and (is_bound := begins_with(text, BOUNDS)).any():
        is_bound &= parsed.is_text  # <NA> is missing
        is_halved = begins_with(text, BELOW) & (options.below_limit == "half")
        text[is_bound] = list(map(without_bound, text[is_bound]))
        parsed = _parse(text, mark, words)
        parsed.values[is_halved & (parsed.values > 0)] /= 2
        censored = int(np.sum(is_bound & ~np.isnan(parsed.values)))
    values[written], is_text[written] = parsed.values, parsed.is_text
    for word in options.missing:
        if code := parse_number(word, mark) or parse_number(word, "."):
            with np.errstate(over="ignore"):  # a file may store the code as float32
                is_code = (values == code.value) | (column.stored == np.float32(code.value))
            values[is_code] = np.nan
    return Numbers(values, is_text, parsed.unit, censored)


def without_bound(cell: str) -> str:
    """The limit in a censored value: 0.5 for <0.5. Other cells stay as they are."""
    return cell.lstrip(BOUNDS + "= ") if cell.startswith(tuple(BOUNDS)) else cell


def _parse(text: np.ndarray, mark: str, missing: frozenset[str]) -> Numbers:
    values, is_plain = _parse_plain(text, mark)
    cells = text[~is_plain].tolist()
    counts = Counter(cells)
    parsed = {cell: parse_number(cell, mark) for cell in counts if cell.lower() not in missing}
    units = Counter({"": int(is_plain.sum())})
    for cell, number in parsed.items():
        if number:
            units[number.unit] += counts[cell]
    unit = max(units, key=lambda each: (units[each], not each))
    found = {
        cell: number.value for cell, number in parsed.items() if number and number.unit == unit
    }
    is_text = is_plain & bool(unit)
    values[is_text] = np.nan
    values[~is_plain] = [found.get(cell, np.nan) for cell in cells]
    is_text[~is_plain] = [cell in parsed and cell not in found for cell in cells]
    return Numbers(values, is_text, unit)


def _parse_plain(text: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells that NumPy can convert at once, many times faster than one by one."""
    values = np.full(len(text), np.nan)
    rest = np.strings.strip(text, f"0123456789+-{mark}")
    is_plain = (rest == "") | (rest == "e") | (rest == "E")
    is_plain &= np.strings.strip(text, f"+-eE{mark}") != ""
    plain = text if is_plain.all() else text[is_plain]
    with suppress(ValueError), np.errstate(over="ignore", under="ignore"):
        values[is_plain] = plain if mark == "." else np.strings.replace(plain, ",", ".")
        return values, is_plain
    return values, np.zeros(len(text), bool)


def column_mark(column: Column) -> str | None:
    """The decimal mark that the column's cells prove, by majority, if any does."""
    marked = column.text[_holds(column, ".,")]
    for size in _SAMPLE_CELLS:
        cells = marked[:: max(1, len(marked) // size)]
        if votes := Counter(filter(None, map(proven_mark, set(map(without_bound, cells))))):
            return max(votes, key=lambda mark: (votes[mark], mark))
    return None


def first_ambiguous(column: Column, marks: str) -> int | None:
    """The first cell, like 1,234, whose value depends on whether one of `marks` is decimal."""
    for row in np.flatnonzero(_holds(column, marks)):
        with_point, with_comma = (
            parse_number(without_bound(column.text[row]), mark) for mark in ".,"
        )
        if with_point and with_comma and with_point != with_comma:
            return int(row)
    return None


def _holds(column: Column, marks: str) -> np.ndarray:
    return np.any([np.strings.find(column.text, mark) >= 0 for mark in marks], axis=0)
