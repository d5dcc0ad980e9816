"""Plots of each row's distances and weight."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.special import chdtri

from jaxcov import CovarianceFit, PCAFit
from jaxcov.plots._canvas import (
    FLAGGED,
    GUIDE,
    KEPT,
    WIDE,
    axes,
    finish,
    label_points,
    mark,
    most_outlying,
    scale,
    scatter,
)
from jaxcov.plots._rows import checked_rows

_ORDINARY_SCORE = 3
_BINS = 60


def distance_distance(
    fit: CovarianceFit,
    x: ArrayLike,
    *,
    level: float = 0.975,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's robust Mahalanobis distance against its classical one, neither squared.

    The dashed lines are the `level` quantile for Gaussian rows. Rows above the horizontal one
    and left of the vertical one are outliers that the sample covariance masks.
    """
    rows = checked_rows(fit, x, flagged)
    classical, rank = _classical_distances(rows.values)
    robust = np.sqrt(rows.measure(fit.mahalanobis))
    across, up = radius(rank, level), radius(int(fit.rank), level)
    ax = axes(ax)
    scatter(ax, classical, robust, rows.flagged)
    ax.axvline(across, color=GUIDE, ls="--", lw=1, label=f"{100 * level:g}% of Gaussian rows")
    ax.axhline(up, color=GUIDE, ls="--", lw=1)
    ax.plot([0, min(across, up)], [0, min(across, up)], color=GUIDE, ls=":", lw=1)
    notes = scale(ax, "x", classical, across), scale(ax, "y", robust, up)
    label_points(ax, classical, robust, most_outlying(x, rows, robust, labels, most_labels))
    return finish(ax, f"Classical distance{notes[0]}", f"Robust distance{notes[1]}")


def distance_by_row(
    fit: CovarianceFit,
    x: ArrayLike,
    *,
    level: float = 0.975,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    first_row: int = 0,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's robust distance, not squared, against its number, counted from `first_row`.

    A run of far rows points to a batch or a period. The dashed line is the `level` quantile for
    Gaussian rows.
    """
    rows = checked_rows(fit, x, flagged)
    numbers, robust = (
        first_row + np.flatnonzero(rows.is_drawn),
        np.sqrt(rows.measure(fit.mahalanobis)),
    )
    up = radius(int(fit.rank), level)
    if labels is None and not hasattr(x, "iloc"):
        labels = range(first_row, first_row + len(rows.given))
    ax = axes(ax)
    scatter(ax, numbers, robust, rows.flagged)
    ax.axhline(up, color=GUIDE, ls="--", lw=1, label=f"{100 * level:g}% of Gaussian rows")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    note = scale(ax, "y", robust, up)
    label_points(ax, numbers, robust, most_outlying(x, rows, robust, labels, most_labels))
    return finish(ax, "Row", f"Robust distance{note}")


def chi2_quantiles(
    fit: CovarianceFit,
    x: ArrayLike,
    *,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The sorted squared robust distances against the quantiles of χ² with the fit's rank."""
    rows = checked_rows(fit, x, flagged)
    distances = rows.measure(fit.mahalanobis)
    order, freedom = np.argsort(distances), max(int(fit.rank), 1)
    quantiles = chdtri(freedom, 1 - (np.arange(len(order)) + 0.5) / len(order))
    ax = axes(ax)
    scatter(ax, quantiles, distances[order], rows.flagged[order])
    line = np.linspace(quantiles[0], quantiles[-1])
    ax.plot(line, line, color=GUIDE, lw=1, label="Gaussian rows")
    note = scale(ax, "y", distances, quantiles[-1])
    names = most_outlying(x, rows, distances, labels, most_labels)
    label_points(ax, quantiles[np.argsort(order)], distances, names)
    return finish(
        ax, f"Quantile of χ² with {freedom} degrees of freedom", f"Squared distance{note}"
    )


def direction(
    fit: CovarianceFit, x: ArrayLike, *, flagged: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """A histogram of the rows along the strongest direction that the solver found.

    The scores are `fit.direction_scores(x)`, in standard deviations of good rows. Counts are on
    a logarithmic axis, so that a few rows in a tail are seen. If the solver found no direction,
    the scores measure distance, and the axis says so.
    """
    rows = checked_rows(fit, x, flagged)
    scores = rows.measure(fit.direction_scores)
    scores, flags = scores[np.isfinite(scores)], rows.flagged[np.isfinite(scores)]
    ax, note = axes(ax), ""
    if (largest := np.abs(scores).max(initial=0)) > WIDE * _ORDINARY_SCORE:
        # A scale with a kink would pile rows up at the kink, which looks like a group.
        ax.set_xscale("asinh", linear_width=_ORDINARY_SCORE)
        mark(ax.xaxis, [0, _ORDINARY_SCORE], largest)
        note = f", logarithmic beyond ±{_ORDINARY_SCORE}"
    # The bins are equally wide on the page, whichever scale that has.
    to_page = ax.xaxis.get_transform()
    span = to_page.transform(np.array([scores.min(initial=-1), scores.max(initial=1)]))
    bins = min(_BINS, max(10, len(scores) // 3))
    edges = to_page.inverted().transform(np.linspace(span[0], span[1], bins + 1))
    for part, name, colour in ((~flags, "kept", KEPT), (flags, "flagged", FLAGGED)):
        counts, _ = np.histogram(np.clip(scores[part], edges[0], edges[-1]), edges)
        ax.stairs(
            counts, edges, fill=True, color=colour, alpha=0.65, label=f"{name} ({part.sum():,})"
        )
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    what = (
        "Score along the direction" if fit._has_direction else "Distance, as no direction was found"
    )
    return finish(ax, f"{what}\n(standard deviations of good rows{note})", "Rows (logarithmic)")


def radius(freedom: int, level: float) -> float:
    """The distance within which a fraction `level` of Gaussian rows lie."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    return float(np.sqrt(chdtri(max(freedom, 1), 1 - level)))


def _classical_distances(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Distances under the sample covariance, on its range, and its rank."""
    centred = values - values[0]
    centred -= centred.mean(axis=0)
    spread = np.abs(centred).max(axis=0)
    left, singular, _ = np.linalg.svd(
        centred / np.where(spread > 0, spread, 1), full_matrices=False
    )
    rank = int(np.sum(singular > 1e-10 * singular[0]))
    return np.sqrt(len(values) - 1) * np.linalg.norm(left[:, :rank], axis=1), rank


def outlier_map(
    fit: PCAFit,
    x: ArrayLike,
    *,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's distance from the subspace of a `robust_pca` fit, against its distance within it.

    About one good row in 40 lies beyond each dashed line. Rows on the right follow the components
    and are extreme along them. Rows at the top do not follow them. Rows that are both would have
    tilted ordinary components most.
    """
    if not isinstance(fit, PCAFit):
        raise TypeError(f"outlier_map takes the result of robust_pca, not a {type(fit).__name__}.")
    rows = checked_rows(fit, x, flagged)
    within, beyond = rows.measure(fit.distance_within), rows.measure(fit.distance_from)
    across, up = (float(cutoff) or 1.0 for cutoff in (fit.within_cutoff, fit.from_cutoff))
    ax = axes(ax)
    scatter(ax, within, beyond, rows.flagged)
    ax.axvline(across, color=GUIDE, ls="--", lw=1, label="97.5% of good rows")
    ax.axhline(up, color=GUIDE, ls="--", lw=1)
    notes = scale(ax, "x", within, across), scale(ax, "y", beyond, up)
    farthest = np.maximum(within / across, beyond / up)
    label_points(ax, within, beyond, most_outlying(x, rows, farthest, labels, most_labels))
    return finish(ax, f"Distance within the components{notes[0]}", f"Distance from them{notes[1]}")
