"""Tables with few rows for their columns, where every row is far from the span of the others.

One plain rule still works there: distances under a covariance shrunk toward the diagonal, against
their own median and spread. Up to a few rows per column it goes before every model. With no more
rows than columns, give or take, no spectral test has any power, and it is the whole model.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import FEW_ROWS, Answer
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import (
    DISTANCE_KNOTS,
    NEAREST,
    Distribution,
    last_deviate,
    left_out_factor,
    log_distance_scale,
    trim_by_length,
)
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.certificate import gaussian_edge, make_certificate
from jaxcov._operator.whitening import (
    Whitening,
    column_scaling,
    fit_whitening,
    mean_and_covariance,
    refine,
    whiten,
)
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._solvers.rejection import FENCE_RAMP, DistanceTest, Rejection

# Added to the diagonal of the standardised covariance, where a Gaussian column has 2.2.
RIDGE = 1.0
# Passes of judging and refitting. The first judges by the standardised norm.
PASSES = 4
# Where another test follows, this one asks for so many more standard deviations.
MARGIN = 0.7


def most_rows(d: int) -> int:
    """Beyond this many rows, a row's distance from the others is the sharper test."""
    return 3 * d + 4


class Screening(NamedTuple):
    removed: Array  # each row's weight
    whitening: Whitening  # whitens the shrunk covariance
    distribution: Distribution  # of a good row's log squared distance
    limit: Array  # the rows that are further than this are the removed ones


@stage("centered")
def screen(whole: Problem, *, centered: bool) -> Screening:
    problem, spread_out = whole.compact(most_rows(whole.x.shape[1]))
    x, usable, d = problem.x, problem.usable, problem.x.shape[1]
    plain = column_scaling(problem.columns)
    standard = whiten(x, plain)

    margin = MARGIN * jnp.clip((usable.sum() - d) / 5, 0, 1)

    def judge(_: Array, last: Screening) -> Screening:
        weights = usable - last.removed
        mean, covariance = mean_and_covariance(standard, weights, centered=centered)
        whitening = refine(plain, mean, covariance + RIDGE * jnp.eye(d, dtype=x.dtype)).whitening
        norms = jnp.sum(whiten(x, whitening) ** 2, 1)
        scores = jnp.log(norms * left_out_factor(norms, weights, total(weights)) + NEAREST)
        middle, spread = log_distance_scale(scores, usable, d)
        deviates = jnp.asarray(np.linspace(-1e3, 1e3, DISTANCE_KNOTS), x.dtype)
        cut = middle + spread * (last_deviate(usable.sum()) + margin)
        budget = removal_budget(problem.eps) * usable.sum()
        weights = spend_budget(jnp.where(scores > cut, 0, usable), scores, usable, budget)
        limit = jnp.maximum(jnp.exp(cut), 1.001 * jnp.where(weights > 0, norms, 0).max())
        distribution = Distribution(middle + spread * deviates, deviates)
        return Screening(usable - weights, whitening, distribution, jnp.sqrt(limit))

    longest = usable - trim_by_length(jnp.sum(standard**2, 1), usable, removal_budget(problem.eps))
    unset = Distribution(jnp.zeros(DISTANCE_KNOTS, x.dtype), jnp.zeros(DISTANCE_KNOTS, x.dtype))
    last = loops.fori_loop(0, PASSES, judge, Screening(longest, plain, unset, problem.eps))
    is_far = jnp.linalg.norm(whiten(x, last.whitening), axis=1) > last.limit
    return last._replace(removed=spread_out(usable * is_far))


def _top_eigenvalue(whitened: Array, weights: Array, centered: bool) -> Array:
    """Ψ's, exactly, from the n×n matrix of inner products between the outer products."""
    shares = weights / total(weights)
    whitened = jnp.where(weights[:, None] > 0, whitened, 0)
    inner = (whitened @ whitened.T + (not centered)) ** 2
    inner = inner - shares @ inner
    inner = inner - (inner @ shares)[:, None]
    return jnp.linalg.eigvalsh(inner * jnp.sqrt(jnp.outer(shares, shares)))[-1]


@stage("centered")
def fit(whole: Problem, screening: Screening, solver: Solver, *, centered: bool) -> Answer:
    kept = whole.usable - screening.removed
    problem, _ = whole._replace(usable=kept).compact(most_rows(whole.x.shape[1]))
    x, weights, columns = problem.x, problem.usable, problem.columns
    whitening, products = fit_whitening(x, weights, column_scaling(columns), centered=centered)
    eigenvalue = _top_eigenvalue(whiten(x, whitening) @ whitening.projector, weights, centered)
    threshold = gaussian_edge(total(weights), whitening.rank, centered=centered)
    rejection, trace = solver.blank(whole)
    solution = Solution(
        weights=kept,
        whitening=whitening,
        certificate=make_certificate(eigenvalue, threshold, problem.eps),
        distance_test=DistanceTest(
            screening.whitening, screening.distribution, jnp.maximum(weights.sum(), 1)
        ),
        rejection=_rejecting(rejection, screening),
        outliers=kept == 0,
        findings=jnp.int32(0),
        products=(products + 2 * PASSES).astype(x.dtype),
        trace=trace,
    )
    return Answer(solution, jnp.int32(FEW_ROWS))


def _rejecting(rejection: Rejection, screening: Screening) -> Rejection:
    """The answer, with a region for the rows that the screening removed, if there are any."""
    limit = screening.limit
    matrix = jnp.pad(rejection.of_whitened(screening.whitening), ((0, 0), (0, 1)))
    regions = rejection.regions.append(matrix, jnp.stack([limit, jnp.inf, FENCE_RAMP * limit]))
    return rejection._replace(regions=select(screening.removed.any(), regions, rejection.regions))


@stage()
def joined(found: Answer, screening: Screening) -> Answer:
    """A model's answer for the rows that the screening left, with what that found.

    Up to two rows per column the shrunk distance ranks rows better. The elliptical model keeps its
    own, by which it rescales them.
    """
    test, rejection = found.solution.distance_test, found.solution.rejection
    is_short = (test.kept <= 2 * len(rejection.scale)) & (rejection.rescaling is None)
    by_ridge = test._replace(whitening=screening.whitening, distribution=screening.distribution)
    solution = found.solution._replace(
        distance_test=select(is_short & screening.whitening.scale.any(), by_ridge, test),
        rejection=_rejecting(rejection, screening),
    )
    return found._replace(solution=solution)
