"""A second test for a wide table, whose rows are too few for the covariance's own tests.

Robust principal components find groups that the covariance misses. It is then fitted without them,
and rejects rows like them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcov._estimators.pca import robust_pca
from jaxcov._estimators.poison import poison_scores
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.precision import in_own_precision, narrow
from jaxcov._fits.results import CovarianceFit
from jaxcov._models import ModelName
from jaxcov._numerics.simplex import removal_budget
from jaxcov._runtime.padding import LARGE
from jaxcov._solvers.problem import Solver
from jaxcov._solvers.rejection import Regions, rejecting_removed_rows
from jaxcov._status import FAILED, Finding

# The default rank, where there are at least so many rows for each component.
RANK, ROWS_PER_COMPONENT = 10, 10
# The budget is a float32 share, and its rounding must not cost a whole row.
_ROUNDING = 1 + 1e-6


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


def _with_one_free_slot(regions: Regions) -> Regions:
    """The regions in use and room for one more, on the host."""
    return jax.tree.map(
        lambda a: np.concatenate([a[: regions.used], a[-1:]]) if a.ndim else a, regions
    )


def compact(fit: CovarianceFit) -> CovarianceFit:
    """The fit without its empty slots for regions, if they are large: each is a d×d matrix."""
    if fit._scorer.rejection.regions.matrices.size < LARGE:
        return fit
    fit = jax.device_get(fit._precise)
    rejection = fit._scorer.rejection
    rejection = rejection._replace(regions=_with_one_free_slot(rejection.regions))
    return dataclasses.replace(fit, _scorer=fit._scorer._replace(rejection=rejection))._on_device()


def _rejecting(fit: CovarianceFit, x: np.ndarray, removed: np.ndarray) -> CovarianceFit:
    """The fit with one more rejection region, around these rows of `x`."""
    fit = jax.device_get(fit._precise)
    rejection, dtype = fit._scorer.rejection, fit._offset.dtype
    rejection = rejection._replace(regions=_with_one_free_slot(rejection.regions))
    rows = narrow(x, fit._units)[: len(x)], fit.weights.astype(dtype), removed.astype(dtype)
    rejection = in_own_precision(
        rejecting_removed_rows, (rejection, fit._estimate.whitening), *rows
    )
    scorer = fit._scorer._replace(rejection=jax.device_get(rejection))
    # The bound would be against the good rows among those that were left.
    return dataclasses.replace(fit, _scorer=scorer, error_bound=dtype.type(np.inf))._on_device()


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
    return _rejecting(refit(eps_left, np.where(further, 0.0, 1.0)), x, further)
