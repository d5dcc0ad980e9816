"""Tables with few rows for their columns, where every row is far from the span of the others.

One plain rule still works there: distances under a covariance shrunk toward the diagonal, against
their own median and spread. Up to a few rows per column it goes before every model. With no more
rows than columns, give or take, no spectral test has any power, and it is the whole model.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distances import (
    NEAREST,
    last_deviate,
    left_out_factor,
    log_distance_scale,
    trim_by_length,
)
from jaxcov._numerics.saddlepoint import KNOTS, Law
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._numerics.whitening import Frame, column_frame, refine, whiten
from jaxcov._operator.certificate import gaussian_edge, make_certificate
from jaxcov._operator.frames import fit_frame
from jaxcov._operator.points import outer_products, split_moments
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._solvers.rejection import FENCE_RAMP, Rejection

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
    frame: Frame  # whitens the shrunk covariance
    law: Law  # of a good row's log squared distance
    limit: Array  # the rows that are further than this are the removed ones


@stage("centered")
def screen(whole: Problem, *, centered: bool) -> Screening:
    problem, spread_out = whole.compact(most_rows(whole.x.shape[1]))
    x, usable, d = problem.x, problem.usable, problem.x.shape[1]
    plain = column_frame(problem.columns)
    standard = whiten(x, plain)

    margin = MARGIN * jnp.clip((usable.sum() - d) / 5, 0, 1)

    def judge(_: Array, last: Screening) -> Screening:
        weights = usable - last.removed
        mean, covariance = split_moments(outer_products(standard, centered=centered).mean(weights))
        frame = refine(plain, mean, covariance + RIDGE * jnp.eye(d, dtype=x.dtype)).frame
        norms = jnp.sum(whiten(x, frame) ** 2, 1)
        scores = jnp.log(norms * left_out_factor(norms, weights, total(weights)) + NEAREST)
        middle, spread = log_distance_scale(scores, usable, d)
        deviates = jnp.asarray(np.linspace(-1e3, 1e3, KNOTS), x.dtype)
        cut = middle + spread * (last_deviate(usable.sum()) + margin)
        budget = removal_budget(problem.eps) * usable.sum()
        weights = spend_budget(jnp.where(scores > cut, 0, usable), scores, usable, budget)
        limit = jnp.maximum(jnp.exp(cut), 1.001 * jnp.where(weights > 0, norms, 0).max())
        law = Law(middle + spread * deviates, deviates)
        return Screening(usable - weights, frame, law, jnp.sqrt(limit))

    longest = usable - trim_by_length(jnp.sum(standard**2, 1), usable, removal_budget(problem.eps))
    unset = Law(jnp.zeros(KNOTS, x.dtype), jnp.zeros(KNOTS, x.dtype))
    last = loops.fori_loop(0, PASSES, judge, Screening(longest, plain, unset, problem.eps))
    is_far = jnp.linalg.norm(whiten(x, last.frame), axis=1) > last.limit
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
    frame, products = fit_frame(x, weights, column_frame(columns), centered=centered)
    eigenvalue = _top_eigenvalue(whiten(x, frame) @ frame.projector, weights, centered)
    threshold = gaussian_edge(total(weights), frame.rank, centered=centered)
    blank = solver.blank(whole)
    detector = gaussian_detector(frame, blank.suspects, columns.rounding, weights.sum())
    solution = Solution(
        weights=kept,
        frame=frame,
        certificate=make_certificate(eigenvalue, threshold, problem.eps),
        detector=detector._replace(frame=screening.frame, distance_law=screening.law),
        rejection=_rejecting(blank.rejection, screening),
        outliers=kept == 0,
        findings=jnp.int32(0),
        products=(products + 2 * PASSES).astype(x.dtype),
        trace=blank.trace,
    )
    return answer("few rows", solution)


def _rejecting(rejection: Rejection, screening: Screening) -> Rejection:
    """With a region for the rows that the screening removed, if there are any."""
    frame, limit = screening.frame, screening.limit
    mean = (frame.centre - rejection.centre) / frame.scale
    matrix = jnp.pad(jnp.vstack([frame.transform, -mean @ frame.transform]), ((0, 0), (0, 1)))
    regions = rejection.regions.append(matrix, jnp.stack([limit, jnp.inf, FENCE_RAMP * limit]))
    return rejection._replace(regions=select(screening.removed.any(), regions, rejection.regions))


@stage()
def joined(found: Answer, screening: Screening) -> Answer:
    """A model's answer for the rows that the screening left, with what that found.

    Up to two rows per column the shrunk distance ranks rows better, unless there are suspects.
    """
    solution, detector = found.solution, found.solution.detector
    short = (detector.kept <= 2 * len(detector.rounding)) & (detector.suspects.forms.size == 0)
    by_ridge = detector._replace(frame=screening.frame, distance_law=screening.law)
    solution = solution._replace(
        detector=select(short & screening.frame.scale.any(), by_ridge, detector),
        rejection=_rejecting(solution.rejection, screening),
    )
    return found._replace(solution=solution)
