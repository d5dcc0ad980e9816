"""Numbers and lists as text."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def shortest(array: ArrayLike) -> Any:
    """Nested lists with the fewest digits that keep each value, and None for NaN or infinity."""
    values = np.asarray(array)
    short = values.astype(str).astype(np.float64).astype(object)
    return np.where(np.isfinite(values), short, np.array(None)).tolist()


def within_spread(value: float, spread: float) -> str:
    """A value with enough digits to place it within its column's spread."""
    with np.errstate(all="ignore"):
        extra = int(np.nan_to_num(np.log10(np.abs(value) / spread)).clip(0, 11))
    return f"{float(f'{value:.{4 + extra}g}'):.15g}"


def to_spread(value: float, spread: float) -> str:
    """A prediction, to about a hundredth of its column's spread."""
    if not (np.isfinite(value) and 0 < spread < np.inf):
        return f"{value:.6g}"
    return f"{round(value, 2 - int(np.ceil(np.log10(spread)))) + 0.0:.15g}"


def percent(share: float) -> str:
    """Never 0% for something, nor 100% for less than everything."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.1f}".removesuffix(".0") + "%"


def joined(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if items[1:] else "".join(items)
