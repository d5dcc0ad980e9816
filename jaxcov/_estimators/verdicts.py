"""One verdict for each row of a table, fitted or new, and the values that are to blame."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._fits import float64, scoring
from jaxcov._fits.results import CellwiseFit, CovarianceFit
from jaxcov._models.cells import CUTOFF, mostly_wrong

# Causes are sought for the flagged rows and this many others. Each costs d², so there is a limit.
UNFLAGGED_ROWS, MOST_WORK, MOST_CAUSES = 100, 1 << 28, 3
# A further cell is blamed if it is this far off, in deviations and as a share of the first.
PLAINLY_OFF, AS_FAR = 3.5, 1 / 3
# Another column may be at fault instead if blaming it leaves a χ² of no more than this.
AS_LIKELY = 4.0
# A batch of this many rows has shifted if a column's mean, of values clipped at CLIP standard
# deviations, is off by SHIFT of them and by ERRORS standard errors.
FEWEST_ROWS, CLIP, SHIFT, ERRORS = 8, 4.0, 0.5, 5.0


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


def measuring_holes(fit: CovarianceFit) -> CovarianceFit:
    model = fit._precise._model
    zeros: Any = np.zeros(fit.location.shape, model.detector.kept.dtype)
    return (
        fit if model.coarseness is not None else fit._with(_model=model._replace(coarseness=zeros))
    )


def _unshrunk(fit: CovarianceFit) -> CovarianceFit:
    """Shrinking hides the narrow directions that rows are judged by, if there are rows enough."""
    model, share, d = fit._precise._model, float(fit.shrinkage), len(fit.location)
    if not 0 < share < 1 or float(model.detector.kept.real) <= 2 * d:
        return fit
    moments = jax.device_get(model.metric.moments)
    covariance = np.where(np.eye(d), moments.covariance, moments.covariance / (1 - share))
    metric = model.metric._replace(moments=moments._replace(covariance=covariance))
    return fit._with(_model=model._replace(metric=metric))


def _partners(fit: CovarianceFit) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the other that it is most correlated with given the rest, and how much."""
    covariance = float64.widened(fit._estimate.metric.moments.covariance)
    spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    identity = np.eye(len(spreads))
    precision = np.linalg.inv(covariance / np.outer(spreads, spreads) + 1e-6 * identity)
    squares = precision**2 / np.outer(np.diag(precision), np.diag(precision)) - identity
    return squares.argmax(1), squares.max(1)


def _causes(fit: CovarianceFit, x: np.ndarray) -> list[list[Cause]]:
    """A row's worst cell is blamed, and others that are plainly off once that one is set aside."""
    gaussian = fit._estimate._replace(cells=None)
    scores = np.nan_to_num(np.asarray(fit._measure(scoring.cell_scores, gaussian, x)))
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
    removed: np.ndarray | bool = False,
    false_alarm_rate: float | None = None,
    ranking: np.ndarray | None = None,
) -> Verdicts:
    """Of the rows that are to be `judged`, with holes or not. Those that were `removed` count.

    Causes are sought for the rows that `worst_first` lists first.
    """
    if not np.isfinite(x[judged]).all():
        fit = measuring_holes(fit)
    exact, rows = _unshrunk(fit), x
    if isinstance(fit, CellwiseFit) and false_alarm_rate is None:
        wrong = np.abs(np.asarray(fit.score_cells(x))) > CUTOFF
        rows = np.where(wrong & ~mostly_wrong(x, wrong)[:, None], np.nan, x)
    rate = false_alarm_rate
    cutoff = float(fit.score_cutoff) if rate is None else fit._cutoff_at(rate)
    scores = np.where(judged, np.asarray(exact.outlier_scores(rows)), np.nan)
    flagged = judged & (removed | ~(scores <= cutoff))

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
    errors = np.sqrt(1 / np.maximum(counts, 1) + 1 / float(fit._kept_rows.real))
    moved = (counts >= FEWEST_ROWS) & (np.abs(means) > np.maximum(SHIFT, ERRORS * errors))
    sizes = {int(j): float(np.nanmedian(standard[:, j])) for j in np.flatnonzero(moved)}
    return {
        j: size
        for j, size in sorted(sizes.items(), key=lambda s: -abs(s[1]))
        if abs(size) > SHIFT / 2
    }
