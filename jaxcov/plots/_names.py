"""What rows and columns are called in a plot. Users' names are drawn as plain text."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxcov._fits.base import Fit
from jaxcov._fits.naming import names_of

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def column_names(fit: Fit, x: ArrayLike, names: Sequence[str] | None) -> list[str]:
    """`names`, or else the fit's own, or else a DataFrame's."""
    width = fit.location.shape[-1]
    if names is None:
        names = fit.columns or names_of(x) or [f"column {j}" for j in range(width)]
    if len(names) != width:
        raise ValueError(f"names must have one name for each of {width} columns, not {len(names)}.")
    return [str(name) for name in names]


def row_labels(x: Any, labels: Sequence[object] | None, count: int) -> Sequence[object]:
    """`labels`, or else a DataFrame's index, or else the positions."""
    if labels is None:
        labels = x.index if hasattr(x, "iloc") else range(count)
    if len(labels) != count:
        raise ValueError(f"labels must have one label for each of {count} rows, not {len(labels)}.")
    return labels if isinstance(labels, range) else list(labels)


def shortened(name: object, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= most else text[: most - 1] + "…"
