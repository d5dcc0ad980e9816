"""Whole numbers that name the rows, as against those that measure something."""

import re

import numpy as np

from jaxcov._cli.files.tables.grid import Column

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


def words_of(name: str) -> str:
    return " ".join(_WORD.findall(name)).lower()


def is_identifier(name: str, column: Column, values: np.ndarray) -> bool:
    """By its name, by counting the rows, or by having more digits than any measurement."""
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
