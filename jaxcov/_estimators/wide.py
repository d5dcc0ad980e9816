"""A second test for a wide table, whose rows are too few for the covariance's own tests.

Robust principal components find groups that the covariance misses. It is then fitted without them,
and rejects rows like them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcov._estimators.pca import robust_pca
from jaxcov._estimators.poison import poison_scores
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.results import FAILED, CovarianceFit
from jaxcov._models import ModelName
from jaxcov._numerics.simplex import removal_budget
from jaxcov._solvers.problem import Solver
from jaxcov._solvers.rejection import Regions
from jaxcov._status import Finding

# The default rank, where there are at least so many rows for each component.
RANK, ROWS_PER_COMPONENT = 10, 10
# The budget is a float32 share, and its rounding must not cost a whole row.
_ROUNDING = 1 + 1e-6
# A row is set apart once it is this many times as long as any kept row.
CLEAR = 1.1


class ComponentScores(NamedTuple):
    """The principal components, and three numbers for each row. All are on the host."""

    pca: PCAFit
    distance_within: np.ndarray
    distance_from: np.ndarray
    poison: np.ndarray


def component_scores(
    x: np.ndarray,
    eps: float,
    *,
    rank: int | None,
    key: Array | None,
    model: ModelName,
    solver: Solver,
) -> ComponentScores | None:
    """None if the values are too large or too small for principal components."""
    rows, d = int(np.isfinite(x).all(axis=1).sum()), x.shape[1]
    rank = rank or max(min(RANK, rows // ROWS_PER_COMPONENT, d - 1), 1)
    pca = robust_pca(x, rank, eps, key=key, model=model, solver=solver)
    if int(pca.status) & (FAILED | Finding.OVERFLOW):
        return None
    return ComponentScores(
        pca=jax.device_get(pca),
        poison=np.asarray(poison_scores(x, eps, key=key)),
        distance_within=np.asarray(pca.distance_within(x)),
        distance_from=np.asarray(pca.distance_from(x)),
    )


def further_outliers(
    scores: ComponentScores, flagged: np.ndarray, eps: float
) -> tuple[np.ndarray, float]:
    """The rows that only the components flag, as far as the budget goes, and the eps for the rest.

    Both tests together remove no more than one fit may. The farthest rows go first.
    """
    usable = np.isfinite(scores.distance_within)
    budget = float(removal_budget(jax.device_put(eps))) * usable.sum()
    room = max(int(budget * _ROUNDING) - np.sum(flagged & usable), 0)
    candidates = np.flatnonzero(np.asarray(scores.pca.outliers) & ~flagged)
    further = np.zeros_like(flagged)
    further[candidates[np.argsort(-scores.distance_within[candidates])[:room]]] = True
    share_left = (budget - further.sum()) / (usable.sum() - further.sum())
    return further, float(np.clip(share_left / 2, 0, eps))


def rejecting(fit: CovarianceFit, x: np.ndarray, rows: np.ndarray) -> CovarianceFit:
    """The fit with one more rejection region, which holds these `rows` of `x` and no kept row.

    It bounds the whitened length along as few of their main axes as will set them apart.
    """
    model, units = jax.device_get((fit._precise._model, fit._precise._units))
    frame, rejection, d = model.metric.frame, model.rejection, x.shape[1]
    whitening = np.vstack([np.diag(rejection.scale), rejection.centre - frame.centre])
    whitening = whitening / frame.scale @ frame.transform
    standard = ((x - units.precise_origin()) / units.unit - rejection.centre) / rejection.scale
    axes = np.linalg.svd(standard[rows] @ whitening[:-1] + whitening[-1], full_matrices=False).Vh
    factor = whitening @ axes.T
    lengths = np.sqrt(np.cumsum((standard @ factor[:-1] + factor[-1]) ** 2, 1))
    longest = lengths[np.asarray(fit.weights) > 0].max(0)
    last = np.argmax(np.sum(lengths[rows] > CLEAR * longest, 0))
    nearest = np.min(lengths[rows, last], initial=np.inf, where=lengths[rows, last] > longest[last])
    if nearest == np.inf:
        return fit
    border = (longest[last] + nearest) / 2
    matrices, intervals, used = rejection.regions
    slots = max(len(intervals), used + 1)
    regions = Regions(
        np.insert(matrices, used, np.pad(factor[:, : last + 1], [(0, 0), (0, d - last)]), 0)[
            :slots
        ],
        np.insert(intervals, used, [border, np.inf, nearest - border], 0)[:slots],
        used=used + 1,
    )
    return fit._with(_model=model._replace(rejection=rejection._replace(regions=regions)))


def without_further_outliers(
    fit: CovarianceFit,
    x: np.ndarray,
    scores: ComponentScores,
    eps: float,
    refit: Callable[[float, np.ndarray], CovarianceFit],
) -> CovarianceFit:
    """`fit`, or `refit(eps, sample_weight)` if the components flag rows that it kept."""
    further, eps_left = further_outliers(scores, np.asarray(fit.outliers), eps)
    if not further.any():
        return fit
    # The bound would be against the good rows among those that are left.
    fit = refit(eps_left, np.where(further, 0.0, 1.0))._with(error_bound=np.inf)
    return rejecting(fit, x, further)
