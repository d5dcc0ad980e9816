"""What every plot shares: the checked rows, the axes, and the look of kept and flagged rows."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxcov import CovarianceFit, PCAFit
from jaxcov.plots._names import PLAIN

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
KEPT, FLAGGED, GUIDE = "#0072b2", "#d55e00", "#444444"
# A vector file with more points than this is slow to open.
_MOST_VECTOR_POINTS = 5000


class Rows(NamedTuple):
    """The rows that the fit can measure, with any missing cells filled in."""

    values: np.ndarray
    flagged: np.ndarray
    is_drawn: np.ndarray  # over all the rows given
    given: np.ndarray

    def measure(self, method: Any) -> np.ndarray:
        """A method of the fit on these rows. It runs on all, in the shape already compiled."""
        return np.asarray(method(self.given), np.float64)[self.is_drawn]


def checked_rows(fit: CovarianceFit | PCAFit, x: ArrayLike, flagged: ArrayLike | None) -> Rows:
    values = np.asarray(x, np.float64)
    width = fit.location.shape[-1]
    if values.ndim != 2 or values.shape[1] != width:
        raise ValueError(f"x must have shape (rows, {width}) like the fit, not {values.shape}.")
    flags = np.asarray(fit.outliers if flagged is None else flagged, bool)
    if flags.shape != values.shape[:1]:
        raise ValueError(
            f"x has {len(values)} rows, but the flags have shape {flags.shape}. For other rows "
            "than those fitted, pass flagged, as from fit.predict_outliers(x)."
        )
    present, whole = np.isfinite(values), values
    is_drawn = np.asarray(present.all(axis=1))
    if isinstance(fit, CovarianceFit) and fit._model.blur is not None and not is_drawn.all():
        is_drawn, whole = np.asarray(present.any(axis=1)), np.asarray(fit.impute(values), float)
    if is_drawn.sum() < 2:
        raise ValueError("x needs at least 2 rows without NaN or infinity.")
    return Rows(whole[is_drawn], flags[is_drawn], is_drawn, values)


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def scatter(ax: Axes, across: np.ndarray, up: np.ndarray, flagged: np.ndarray) -> None:
    for rows, name, colour, marker in (
        (~flagged, "kept", KEPT, "o"),
        (flagged, "flagged", FLAGGED, "^"),
    ):
        ax.scatter(
            across[rows],
            up[rows],
            s=np.clip(3000 / max(rows.sum(), 1), 6, 26),
            color=colour,
            marker=marker,
            alpha=0.65,
            linewidths=0,
            label=f"{name} ({rows.sum():,})",
            rasterized=len(flagged) > _MOST_VECTOR_POINTS,
        )


def finish(ax: Axes, across: str, up: str) -> Axes:
    """Label the axes, as plain text, and add the legend."""
    ax.set_xlabel(across, **PLAIN)
    ax.set_ylabel(up, **PLAIN)
    return legend(ax)


def legend(ax: Axes, **options: Any) -> Axes:
    """Above the axes, where it hides no row."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        markerscale=1.3,
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1,
        **options,
    )
    return ax
