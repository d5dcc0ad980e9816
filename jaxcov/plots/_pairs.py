"""Pairs of columns: robust beside classical tolerance ellipses and correlations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import ArrayLike

from jaxcov import CovarianceFit
from jaxcov.plots._canvas import (
    FLAGGED,
    GUIDE,
    KEPT,
    PLAIN,
    axes,
    column_names,
    finish,
    label_points,
    most_outlying,
    scatter,
    shortened,
)
from jaxcov.plots._distances import radius
from jaxcov.plots._rows import checked_rows

_LONGEST_AXIS_LABEL = 50
# In robust standard deviations. At this range the ellipse is still a few points wide.
_FARTHEST = 200
_COLOURS = LinearSegmentedColormap.from_list("correlation", [KEPT, "#f4f4f4", FLAGGED])
# With more columns, a cell is too small for its number.
_MOST_WITH_NUMBERS = 6
_LONGEST_TICK_LABEL = 16


def tolerance_ellipses(
    fit: CovarianceFit,
    x: ArrayLike,
    columns: Sequence[int | str] = (0, 1),
    *,
    level: float = 0.975,
    names: Sequence[str] | None = None,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two columns, with the ellipses that would hold a fraction `level` of Gaussian rows.

    `columns` are positions or names. The names are `names`, or else a DataFrame's own.
    """
    rows = checked_rows(fit, x, flagged)
    names = column_names(fit, x, names)
    pair = [_position(column, names) for column in columns]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"columns must be two different columns, not {columns!r}.")
    points, size = rows.values[:, pair], radius(2, level)
    robust = np.asarray(fit.covariance, np.float64)[np.ix_(pair, pair)]
    ax = axes(ax)
    scatter(ax, points[:, 0], points[:, 1], rows.flagged)
    outline = _ellipse(fit.precise_location()[pair], robust, size)
    ax.plot(*outline, color="black", lw=1.5, label=f"robust {100 * level:g}%")
    unit = np.abs(points).max(axis=0, initial=np.finfo(float).tiny)  # so that squares stay finite
    outline = unit[:, None] * _ellipse(np.mean(points / unit, 0), np.cov((points / unit).T), size)
    ax.plot(*outline, color=GUIDE, ls="--", lw=1, label="classical")
    _keep_in_view(ax, points, fit.precise_location()[pair], np.sqrt(np.diag(robust)))
    outlying = most_outlying(x, rows, rows.measure(fit.mahalanobis), labels, most_labels)
    label_points(ax, points[:, 0], points[:, 1], outlying)
    return finish(ax, *(shortened(names[j], _LONGEST_AXIS_LABEL) for j in pair))


def _keep_in_view(ax: Axes, points: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> None:
    """Leave out of the view, and count, rows so far away that they would flatten the ellipse."""
    is_far = (np.abs(points - centre) > _FARTHEST * spread) & (spread > 0)
    if not is_far.any():
        return
    near = np.vstack([points[~is_far.any(axis=1)], centre - 4 * spread, centre + 4 * spread])
    for j in np.flatnonzero(is_far.any(axis=0)):
        low, high = near[:, j].min(), near[:, j].max()
        (ax.set_xlim, ax.set_ylim)[j](low - spread[j], high + spread[j])
    note = f"Out of view: {is_far.any(axis=1).sum():,} of {len(points):,} rows"
    ax.text(0.98, 0.02, note, ha="right", va="bottom", fontsize="small", transform=ax.transAxes)


def _position(column: int | str, names: list[str]) -> int:
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return int(column) % len(names)
    raise ValueError(f"there is no column {column!r} among the {len(names)} columns of x.")


def _ellipse(centre: np.ndarray, covariance: np.ndarray, size: float) -> np.ndarray:
    """Points on the outline. This form holds for a singular covariance, and in any units."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance[0, 1] / spread.prod() if spread.all() else 0.0
    lag = np.arccos(np.clip(correlation, -1, 1))
    angle = np.linspace(0, 2 * np.pi, 201)
    return centre[:, None] + size * spread[:, None] * np.cos([angle, angle + lag])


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
    shown, places = [shortened(names[j], _LONGEST_TICK_LABEL) for j in chosen], np.arange(size)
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
