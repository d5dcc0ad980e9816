"""Which columns are meant: those that a flag names, and those that only identify the rows."""

import difflib
import fnmatch
import re
from collections.abc import Sequence

import numpy as np

from jaxcov._cli.files.tables.grid import Column, clean_name
from jaxcov._cli.files.tables.table import TableError, listed, quoted

_THING = (
    r"(?:subj(?:ect)?|patient|participant|respondent|person|student|employee|customer|client|user"
    r"|member|sample|specimen|animal|case|record|row|obs(?:ervation)?|entry|item|product|part|order"
    r"|invoice|account|ticket|transaction|serial|seq(?:uence)?|station|site|batch|lot|run|trial"
    r"|phone|obj(?:ect)?)"
)
_NUMBER = r"(?:id|no|nr|num|number|idx|index|#)"
# Matched against a name's words, in lower case.
_IDENTIFIER = re.compile(
    rf"(?:.* )?(?:u?id|identifier|code|zip(?:code)?|postcode|fips|{_THING} ?{_NUMBER})(?: \d+)?"
    r"|id .*|rownames?"
)
# These may also be measurements, so the values have to agree.
_PERHAPS = re.compile(rf"{_THING}|{_NUMBER}|key|date|datum|time ?stamp|yyyymm(?:dd)?")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|#|[^\W\d_]+")
# Shorter runs of consecutive whole numbers are often real values.
_SHORTEST_COUNTER = 10


def select(requests: Sequence[str], names: list[str], flag: str) -> list[int]:
    """Positions, in the order asked for, of names, numbers, ranges like 2-5, and patterns."""
    chosen: list[int] = []
    known = f"The columns are {listed(names, 20)}."
    for request in requests:
        # A name may itself hold a comma.
        parts = [request] if _named(request, names) else request.split(",")
        for part in filter(None, map(str.strip, parts)):
            if not (found := _named(part, names) or _described(part, names)):
                close = difflib.get_close_matches(part, names, 1)
                guess = f" Did you mean {quoted(close[0])}?" if close else ""
                raise TableError(f"{flag}: there is no column {quoted(part)}.{guess} {known}")
            chosen += found
    if requests and not chosen:
        raise TableError(f"{flag} names no column. {known}")
    return list(dict.fromkeys(chosen))


def select_one(request: str | None, names: list[str], flag: str) -> int | None:
    if request is None:
        return None
    first, *others = select([request], names, flag)
    if others:
        raise TableError(f"{flag} takes one column, but {quoted(request)} names several.")
    return first


def select_exactly(fitted: Sequence[str], names: list[str]) -> list[int]:
    """The positions of a fit's columns. Their names are never read as numbers or patterns."""
    positions = {name: [j] for j, name in enumerate(names)}
    found = [positions.get(clean_name(name)) or _named(name, names) for name in fitted]
    if absent := [name for name, places in zip(fitted, found, strict=True) if not places]:
        raise TableError(
            f"the fit was made with {listed(absent)}, which this table lacks. "
            f"Its columns are {listed(names, 20)}. If its header was missed, pass --header-line."
        )
    chosen = [places[0] for places in found]
    if len(set(chosen)) < len(chosen):
        raise TableError("several of the fit's columns have one name, so they cannot be matched.")
    return chosen


def _named(request: str, names: list[str]) -> list[int]:
    name = clean_name(request)
    if name in names:
        return [names.index(name)]
    alike = [j for j, other in enumerate(names) if other.casefold() == name.casefold()]
    return alike if len(alike) == 1 else []


def _described(request: str, names: list[str]) -> list[int]:
    request = clean_name(request)
    if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", request):
        first, last = int(span[1]), int(span[2] or span[1])
        return list(range(first - 1, last)) if first >= 1 and last <= len(names) else []
    return [j for j, name in enumerate(names) if fnmatch.fnmatchcase(name, request)]


def words_of(name: str) -> str:
    return " ".join(_WORD.findall(name)).lower()


def is_identifier(name: str, column: Column, values: np.ndarray) -> bool:
    """Whether a column is an identifier: by its name, by counting the rows, or by its digits."""
    values = values[np.isfinite(values)]
    if not values.size or np.any(values != np.round(values)) or values.min() < 0:
        return False
    words = words_of(name)
    if _IDENTIFIER.fullmatch(words):
        return True
    if _PERHAPS.fullmatch(words) and name != "NO":  # nitric oxide
        return bool(np.all(np.diff(values) >= 0)) or len(np.unique(values)) > 0.9 * len(values)
    if values.min() > 1e15:
        return bool(np.strings.isdigit(column.text).any())
    # Ages or heights may go up in ones too, but from neither 0, 1 nor a number in the thousands.
    return counts_rows(values) and not 1 < values.min() < 1000


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values go one way without a repeat, mostly in steps of one."""
    if len(values) < _SHORTEST_COUNTER or not np.isfinite(values).all():
        return False
    with np.errstate(over="ignore"):
        steps = np.diff(values if values[0] < values[-1] else values[::-1])
    return bool(np.all(steps > 0) and np.mean(steps == 1) > 0.75)
