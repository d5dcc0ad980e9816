"""Plots of one number for each row."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike
from scipy.special import chdtri

from jaxcov import CovarianceFit
from jaxcov.plots._canvas import FLAGGED, GUIDE, KEPT, axes, checked_rows, finish, scatter

# An axis turns logarithmic when its largest value is this many times the ordinary range.
_WIDE = 8
_ORDINARY_SCORE = 3
_BINS = 60


def distance_distance(
    fit: CovarianceFit,
    x: ArrayLike,
    *,
    level: float = 0.975,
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
    _scale(ax, "x", classical, across)
    _scale(ax, "y", robust, up)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return finish(ax, "Classical distance", "Robust distance")


def chi2_quantiles(
    fit: CovarianceFit, x: ArrayLike, *, flagged: ArrayLike | None = None, ax: Axes | None = None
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
    _scale(ax, "y", distances, quantiles[-1])
    ax.set_ylim(bottom=0)
    return finish(
        ax, f"Quantile of χ² with {freedom} degrees of freedom", "Squared robust distance"
    )


def direction(
    fit: CovarianceFit, x: ArrayLike, *, flagged: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """A histogram of the rows along the strongest direction that the solver found.

    The scores are `fit.direction_scores(x)`, in standard deviations of good rows. Counts are on
    a logarithmic axis, so that a few rows in a tail are seen.
    """
    rows = checked_rows(fit, x, flagged)
    scores = rows.measure(fit.direction_scores)
    scores, flags = scores[np.isfinite(scores)], rows.flagged[np.isfinite(scores)]
    ax = axes(ax)
    if (largest := np.abs(scores).max(initial=0)) > _WIDE * _ORDINARY_SCORE:
        # A scale with a kink would pile rows up at the kink, which looks like a group.
        ax.set_xscale("asinh", linear_width=_ORDINARY_SCORE)
        _mark(ax.xaxis, [0, _ORDINARY_SCORE], largest)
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
    return finish(ax, "Score along the direction (standard deviations of good rows)", "Rows")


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


def _scale(ax: Axes, axis: str, values: np.ndarray, ordinary: float) -> None:
    """Keep the ordinary range linear and readable, however far a few rows lie beyond it."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    if largest <= _WIDE * ordinary:
        return
    steps = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, ordinary)
    linear, decades = steps[-1], np.log10(largest / steps[-1])
    set_scale, ticks = (ax.set_xscale, ax.xaxis) if axis == "x" else (ax.set_yscale, ax.yaxis)
    set_scale("symlog", linthresh=linear, linscale=0.8 * decades)
    _mark(ticks, steps, largest)


def _mark(ticks: Axis, steps: Sequence[float], largest: float) -> None:
    """Ticks at `steps`, then at a few powers of ten up to `largest`, on both sides of zero."""
    decades = np.log10(largest / steps[-1])
    powers = np.arange(np.ceil(np.log10(steps[-1]) + decades / 6), np.log10(largest) + 1)
    places = np.append(steps, 10 ** powers[:: int(decades / 3) + 1])
    ticks.set_major_locator(FixedLocator(np.union1d(places, -places).tolist()))
    ticks.set_major_formatter(lambda value, _: f"{value + 0:g}".replace("-", "−"))
    ticks.set_minor_locator(NullLocator())
