"""One verdict for each row of a table, fitted or new, and the values or groups to blame."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._fits.estimate import score_cells
from jaxcov._fits.moments import Moments
from jaxcov._fits.results import CellwiseFit, CovarianceFit
from jaxcov._models.cells import CUTOFF, left_out_cells

# Causes are sought for the flagged rows and this many others. Each costs d², so there is a limit.
UNFLAGGED_ROWS, MOST_WORK, MOST_CAUSES = 100, 1 << 28, 3
# A further cell is blamed if it is this far off, in deviations and as a share of the first.
PLAINLY_OFF, AS_FAR = 3.5, 1 / 3
# Another column may be at fault instead if blaming it leaves a χ² of no more than this.
AS_LIKELY = 4.0
# A batch of this many rows has shifted if a column's mean, of values clipped at CLIP standard
# deviations, is off by SHIFT of them and by ERRORS standard errors.
FEWEST_ROWS, CLIP, SHIFT, ERRORS = 8, 4.0, 0.5, 5.0
# A standardised column is part of a relation from this coefficient on.
IN_A_RELATION = 1e-3
# A group can be fitted by itself from this many rows on, and is worth it from so many per column.
FEWEST_IN_A_GROUP, ROWS_PER_COLUMN = 8, 3
# A column explains groups if it accounts for this share of some fitted column's variance, or of
# the flags'; and if this share of the rows are in groups that are worth a fit.
EXPLAINED, COVERED = 0.6, 0.9
# Values are clipped at this quantile and its mirror, so that no far row decides.
CLIPPED = 0.01


class Cause(NamedTuple):
    column: int
    expected: float  # from the row's other cells
    score: float  # the value less that, in standard deviations of the prediction
    partner: int | None  # a column that moves with it, and may be the wrong one instead


class Verdicts(NamedTuple):
    """Arrays on the host, with an entry for each row."""

    flagged: np.ndarray
    scores: np.ndarray
    distances: np.ndarray
    shares: np.ndarray  # (n, d) of the blame where causes were sought, and else of the distance
    causes: dict[int, list[Cause]]  # the worst first
    cutoff: float


def measuring_incomplete(fit: CovarianceFit) -> CovarianceFit:
    """The fit, made to measure an incomplete row by the cells that it has."""
    fit = fit._precise
    zeros: Any = np.zeros(fit.location.shape, fit._offset.dtype)
    estimate = fit._estimate if fit._uses_incomplete else fit._estimate._replace(coarseness=zeros)
    return dataclasses.replace(fit, _estimate=estimate)


def _unshrunk(fit: CovarianceFit) -> CovarianceFit:
    """Shrinking hides the narrow directions that rows are judged by, if there are rows enough."""
    fit, share, d = fit._precise, float(fit.shrinkage), len(fit.location)
    if not 0 < share < 1 or float(fit._scorer.distance_test.kept) <= 2 * d:
        return fit
    location, covariance = jax.device_get(fit._estimate.moments)
    moments = Moments(location, np.where(np.eye(d), covariance, covariance / (1 - share)))
    return dataclasses.replace(fit, _estimate=fit._estimate._replace(moments=moments))


def _partners(fit: CovarianceFit) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the other that it is most correlated with given the rest, and how much."""
    covariance = np.asarray(fit._estimate.moments.covariance, float)
    spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    identity = np.eye(len(spreads))
    precision = np.linalg.inv(covariance / np.outer(spreads, spreads) + 1e-6 * identity)
    squares = precision**2 / np.outer(np.diag(precision), np.diag(precision)) - identity
    return squares.argmax(1), squares.max(1)


def _causes(fit: CovarianceFit, x: np.ndarray) -> list[list[Cause]]:
    """A row's worst cell is blamed, and others that are plainly off once that one is set aside."""
    gaussian = fit._estimate._replace(cells=None)
    scores = np.nan_to_num(np.asarray(fit._measure(score_cells, gaussian, x)))
    sizes = np.where(np.isfinite(x), np.abs(scores), -1)
    worst = sizes.max(1, keepdims=True)
    expected = np.asarray(fit.impute(np.where((sizes > CUTOFF) | (sizes == worst), np.nan, x)))
    is_blamed = (sizes == worst) | (sizes > np.maximum(PLAINLY_OFF, AS_FAR * worst))
    partners, squares = _partners(fit)

    def cause(i: int, j: int) -> Cause:
        other = int(partners[j])
        is_open = squares[j] > 0.5 and sizes[i, j] ** 2 * (1 - squares[j]) < AS_LIKELY
        is_open &= np.isfinite(x[i, other]) and not is_blamed[i, other]
        return Cause(j, float(expected[i, j]), float(scores[i, j]), other if is_open else None)

    order = np.argsort(-sizes, 1, kind="stable")[:, :MOST_CAUSES].tolist()
    return [[cause(i, j) for j in row if is_blamed[i, j]] for i, row in enumerate(order)]


def worst_first(
    among: np.ndarray,
    flagged: np.ndarray,
    scores: np.ndarray,
    distances: np.ndarray,
    ranking: np.ndarray | None,
) -> np.ndarray:
    """The order in which rows are listed: the flagged ones first, and by `ranking` if any."""
    rows = np.flatnonzero(among)
    keys = [-distances, -scores, -(scores if ranking is None else ranking), ~flagged]
    return rows[np.lexsort([key[rows] for key in keys])]


def judge(
    fit: CovarianceFit,
    x: np.ndarray,
    judged: np.ndarray,
    *,
    fitted: np.ndarray | bool = False,
    false_alarm_rate: float | None = None,
    ranking: np.ndarray | None = None,
) -> Verdicts:
    """The fit's verdict on each row that is to be `judged`. A `fitted` row keeps its own flag.

    Causes are sought for the rows that `worst_first` lists first.
    """
    if not np.isfinite(x[judged]).all():
        fit = measuring_incomplete(fit)
    exact, rows = _unshrunk(fit), x
    if isinstance(fit, CellwiseFit) and false_alarm_rate is None:
        wrong = np.abs(np.asarray(fit.score_cells(x))) > CUTOFF
        rows = np.where(left_out_cells(x, wrong), np.nan, x)
    rate = false_alarm_rate
    cutoff = float(fit.score_cutoff) if rate is None else fit._cutoff_at(rate)
    scores = np.where(judged, np.asarray(exact.outlier_scores(rows)), np.nan)
    flagged = judged & ~(scores <= cutoff)
    if np.any(fitted):
        flagged = np.where(fitted, np.asarray(fit.outliers), flagged)

    most = min(flagged.sum() + UNFLAGGED_ROWS, judged.sum(), max(MOST_WORK // x.shape[1] ** 2, 10))
    distances = np.where(judged, np.asarray(fit.mahalanobis(x)), np.nan)
    chosen = worst_first(judged, flagged, scores, distances, ranking)[:most]
    causes = dict(zip(chosen.tolist(), _causes(exact, x[chosen]), strict=True)) if most else {}
    shares = np.where(judged[:, None], np.asarray(fit.contributions(x)), np.nan)
    # A linear prediction can be negative where no value is.
    floors = np.where((np.fmin.reduce(x) >= 0) & (fit.precise_location() > 0), 0, -np.inf)
    for row, found in causes.items():
        found[:] = [one._replace(expected=max(one.expected, floors[one.column])) for one in found]
        shares[row] = 0
        for column, _, score, partner in found:
            shares[row, [column, column if partner is None else partner]] += (
                min(score**2, 1e30) + 1e-6
            ) * np.array([1, 1 if partner is None else 0.99])
        shares[row] /= shares[row].sum()
    return Verdicts(flagged, scores, distances, shares, causes, cutoff)


def shifts(fit: CovarianceFit, x: np.ndarray) -> dict[int, float]:
    """The columns in which these new rows as a whole have moved, by so many standard deviations."""
    spreads = np.linalg.norm(fit._factor(), axis=0)
    standard = (x - fit.precise_location()) / np.where(spreads > 0, spreads, np.inf)
    counts = np.isfinite(standard).sum(0)
    means = np.nansum(np.clip(standard, -CLIP, CLIP), 0) / np.maximum(counts, 1)
    errors = np.sqrt(1 / np.maximum(counts, 1) + 1 / float(fit._scorer.distance_test.kept))
    moved = (counts >= FEWEST_ROWS) & (np.abs(means) > np.maximum(SHIFT, ERRORS * errors))
    sizes = {int(j): float(np.nanmedian(standard[:, j])) for j in np.flatnonzero(moved)}
    return {
        j: size
        for j, size in sorted(sizes.items(), key=lambda s: -abs(s[1]))
        if abs(size) > SHIFT / 2
    }


def related_columns(fit: CovarianceFit) -> np.ndarray:
    """The columns that vary, and are combinations of others among the kept rows."""
    factor = fit._factor()
    spreads = np.linalg.norm(factor, axis=0)
    varying = np.flatnonzero(spreads > 0)
    axes = np.linalg.svd(factor[:, varying] / spreads[varying])[2]
    return varying[np.linalg.norm(axes[int(fit.rank) :], axis=0) > IN_A_RELATION]


def _explained(x: np.ndarray, codes: np.ndarray) -> float:
    """The largest share of a column's variance that lies between the groups, beyond chance."""
    best = 0.0
    for column in x.T:
        values, own = column[np.isfinite(column)], codes[np.isfinite(column)]
        counts = np.bincount(own)
        spare = len(values) - np.count_nonzero(counts)
        if 2 * len(values) > len(column) and spare > 0 and np.ptp(values) > 0:
            values = (values - values[0]) / np.ptp(values)
            within = values - (np.bincount(own, values) / np.maximum(counts, 1))[own]
            best = max(best, 1 - within @ within / spare / values.var(ddof=1))
    return best


def explaining_column(
    x: np.ndarray, flagged: np.ndarray, labels: Mapping[str, np.ndarray], fitted: list[str]
) -> str | None:
    """The one among `labels` that best sets the rows apart, if any does. `fitted` names x's."""
    x = np.ma.masked_invalid(x).filled(np.nan)
    seen = np.isfinite(x).any(0)
    bounds = np.nanquantile(np.where(seen, x, 0), [CLIPPED, 1 - CLIPPED], axis=0)
    x = np.column_stack([np.clip(x, *bounds), flagged * (flagged.sum() >= FEWEST_IN_A_GROUP)])
    merits = {}
    for name, cells in labels.items():
        _, codes, sizes = np.unique(cells, return_inverse=True, return_counts=True)
        is_worth = sizes >= max(FEWEST_IN_A_GROUP, ROWS_PER_COLUMN * len(fitted))
        if is_worth.sum() > 1 and sizes[is_worth].sum() >= COVERED * len(x):
            merits[name] = _explained(x[:, [other != name for other in [*fitted, None]]], codes)
    best = max(merits, key=merits.__getitem__, default=None)
    return best if best is not None and merits[best] > EXPLAINED else None
