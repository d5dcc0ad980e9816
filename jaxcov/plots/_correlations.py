"""The robust correlations beside the classical ones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import ArrayLike

from jaxcov import CovarianceFit
from jaxcov.plots._canvas import FLAGGED, KEPT, axes
from jaxcov.plots._names import PLAIN, column_names, shortened
from jaxcov.plots._rows import checked_rows

_COLOURS = LinearSegmentedColormap.from_list("correlation", [KEPT, "#f4f4f4", FLAGGED])
# With more columns, a cell is too small for its number.
_MOST_WITH_NUMBERS = 6
_LONGEST_NAME = 16


def correlations(
    fit: CovarianceFit,
    x: ArrayLike,
    *,
    most_columns: int = 12,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fit's correlations on the left, and those of all the rows on the right.

    Of a wider table, the columns whose correlations differ most are shown, in the table's order. A
    constant column's cells are blank.
    """
    if most_columns < 1:
        raise ValueError(f"most_columns must be at least 1, not {most_columns}.")
    values = checked_rows(fit, x, np.zeros(np.shape(x)[:1], bool)).values
    names = column_names(fit, x, names)
    robust = _correlations(np.asarray(fit.covariance, np.float64))
    offsets = values - values[0]
    offsets /= np.abs(offsets).max(axis=0, initial=np.finfo(float).tiny)  # squares stay finite
    classical = _correlations(np.atleast_2d(np.cov(offsets.T)))
    change = np.nan_to_num(np.abs(robust - classical)).max(axis=0)
    chosen = np.sort(np.argsort(-change, kind="stable")[:most_columns])
    size, block = len(chosen), np.ix_(chosen, chosen)
    both = np.hstack([robust[block], np.full((size, 1), np.nan), classical[block]])

    ax = axes(ax)
    image = ax.imshow(both, cmap=_COLOURS, vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    if size <= _MOST_WITH_NUMBERS:
        for i, j in np.argwhere(np.isfinite(both)):
            text = f"{round(both[i, j], 2) + 0:.2f}".replace("-", "−").replace("0.", ".")
            ax.text(j, i, "1" if text == "1.00" else text, ha="center", va="center", size="small")
    shown, places = [shortened(names[j], _LONGEST_NAME) for j in chosen], np.arange(size)
    ax.set_xticks(
        [*places, *places + size + 1],
        shown * 2,
        rotation=45,
        ha="right",
        rotation_mode="anchor",
        **PLAIN,
    )
    ax.set_yticks(places, shown, **PLAIN)
    ax.tick_params(length=0, labelsize="x-small")
    ax.spines[:].set_visible(False)
    for start, title in ((0, "Robust"), (size + 1, "Classical")):
        ax.text(
            start + (size - 1) / 2, 1.02, title, ha="center", transform=ax.get_xaxis_transform()
        )
    if size < len(names):
        ax.set_xlabel(f"The {size} of {len(names):,} columns whose correlations differ most")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.025, 1)), ticks=[-1, 0, 1])
    bar.ax.tick_params(labelsize="x-small")
    return ax


def _correlations(covariance: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        return covariance / spread / spread[:, None]
