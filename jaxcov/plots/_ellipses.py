"""Two columns, with the robust and the classical tolerance ellipse."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxcov import CovarianceFit
from jaxcov.plots._canvas import GUIDE, axes, finish, scatter
from jaxcov.plots._distances import radius
from jaxcov.plots._labels import label_points, most_outlying
from jaxcov.plots._names import column_names, shortened
from jaxcov.plots._rows import checked_rows

_LONGEST_NAME = 50
# In robust standard deviations. At this range the ellipse is still a few points wide.
_FARTHEST = 200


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
    return finish(ax, *(shortened(names[j], _LONGEST_NAME) for j in pair))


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
