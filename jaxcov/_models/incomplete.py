"""Rows with holes, under any model.

Each row is completed by a draw from its holes' conditional law, since conditional means would
shorten it and trip the tests. The model judges the completed rows, whose moments give the next law:
a stochastic EM whose noise is fixed. Exact EM steps under the final weights then take that noise
out. With `cellwise`, cells that their row does not explain count as holes too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import cells, em
from jaxcov._models.answer import Answer
from jaxcov._models.em import Cells, ColumnMoments, Plan, law_of
from jaxcov._models.overlap import check_overlap
from jaxcov._numerics.blocks import total
from jaxcov._numerics.conditioning import condition, full_distance, resolution
from jaxcov._numerics.distances import QUARTILE
from jaxcov._numerics.quantiles import quantiles
from jaxcov._numerics.sampling import random_bits
from jaxcov._numerics.simplex import removal_budget
from jaxcov._numerics.whitening import column_frame, standardise
from jaxcov._runtime import loops
from jaxcov._runtime.branching import iterate
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# Steps that only trim far rows come first, on a pilot sample where there is one. They go on while a
# whitened moment moves by more than WARM, so that no hole is drawn wider than its row allows.
FEWEST_STEPS, MAX_STEPS, WARM = 8, 60, 0.1
# The model is run until it moves them by less than this.
STEADY, MAX_REPEATS = 0.05, 8
# The start is the correlation of tanh(value / BOUND), in standard deviations.
BOUND = 2.0


class Completion(NamedTuple):
    rows: Array  # with conditional means in the holes
    drawn: Array  # with random draws in them, as the model last saw the rows
    estimate: ColumnMoments  # with no Bessel factor
    holes: Array
    altered: Array  # whether there was any hole. If not, the model's own answer stands.
    converged: Array
    unobserved: Array | bool = False  # whether two columns are never seen together


class Repeat(NamedTuple):
    estimate: ColumnMoments
    repeats: Array | np.int32
    going: Array | np.bool_
    answer: Any = None
    holes: Any = None
    drawn: Any = None


def _holes(problem: Problem, estimate: ColumnMoments, cellwise: bool) -> Array:
    missing = ~jnp.isfinite(problem.x)
    if not cellwise:
        return missing
    scores = cells.cell_scores(law_of(problem, estimate, lattice=True), problem.x)
    return missing | cells.distrusted(scores, jnp.where(missing, 0, problem.usable[:, None]))


@stage("plan")
def warm_start(whole: Problem, *, plan: Plan) -> ColumnMoments:
    """From the correlations of bounded transforms, by EM steps that leave out far rows."""
    problem = whole.pilot()
    usable, seen = problem.usable, jnp.isfinite(problem.x)
    bounded = jnp.tanh(standardise(problem.x, column_frame(problem.columns)) * QUARTILE / BOUND)
    products = (usable[:, None] * bounded).T @ bounded
    sizes = jnp.sqrt(jnp.maximum(jnp.diag(products), 1e-20))
    first = ColumnMoments(jnp.zeros_like(sizes), products / jnp.outer(sizes, sizes) / QUARTILE**2)

    def step(state: tuple[Repeat, Array]) -> tuple[Repeat, Array]:
        (estimate, steps, *_), weights = state
        law, holes = law_of(problem, estimate), _holes(problem, estimate, plan.cellwise)
        # Distrusted cells cannot excuse a row of which they are the larger part.
        spoilt = 2 * jnp.sum(holes & seen, 1) > seen.sum(1)
        # The holes' covariances depend on no value, so the last step's weights can average them.
        shares = weights / total(weights)
        found = condition(law, problem.x, holes, weights=shares)
        distances = jnp.where(spoilt, 1e30, full_distance(law, found))
        levels = jnp.array([0.5, 1 - removal_budget(problem.eps)])
        middle, most = quantiles(distances, usable, levels)
        cut = jnp.maximum(
            1.01 * most, middle * jnp.exp(3 * jnp.sqrt(2 / len(sizes))).astype(most.dtype)
        )
        weights = jnp.where(distances <= cut, usable, 0)
        following, _ = em.moments(problem, law, found, Cells(holes, weights, radial=1.0), plan)
        steps += 1
        moving = (steps < FEWEST_STEPS) | em.has_moved(problem, law, estimate, following, WARM)
        return Repeat(following, repeats=steps, going=moving & (steps < MAX_STEPS)), weights

    start = Repeat(first, repeats=jnp.int32(0), going=jnp.bool_(True)), usable
    return loops.while_loop(lambda state: jnp.asarray(state[0].going), step, start)[0].estimate


@stage("cellwise", "elliptical")
def draw_rows(
    problem: Problem, estimate: ColumnMoments, *, cellwise: bool, elliptical: bool
) -> tuple[Array, Array, Array]:
    """The completed rows, which cells were drawn, and the rows' roundoff."""
    x, law = problem.x, law_of(problem, estimate)
    holes = _holes(problem, estimate, cellwise) & (problem.usable[:, None] > 0)
    bits = random_bits(problem.key, x.size, stream=3).reshape(x.shape)
    found = condition(law, x, holes | ~jnp.isfinite(x), bits=bits)
    noise = found.noise
    if elliptical:  # a long row's holes are wide too
        noise *= jnp.sqrt((full_distance(law, found) + 2) / (x.shape[1] + 2))[:, None]
    rows = jnp.where(holes, law.restore(found.filled + noise), x)
    assert problem.columns.roundoff is not None
    # A drawn cell breaks an exact relation among the columns by the ridge, which is no direction.
    blur = holes.any() * np.array([0, resolution(x.dtype, x.shape[1]) ** 0.5], x.dtype)
    # A row that is mostly wrong cells is shown to the model as it is, to be removed whole.
    seen = jnp.isfinite(x)
    spoilt = 2 * jnp.sum(holes & seen, 1, keepdims=True) > seen.sum(1, keepdims=True)
    return jnp.where(spoilt & seen, x, rows), holes, jnp.maximum(problem.columns.roundoff, blur)


@stage("cellwise")
def _moved_on(
    problem: Problem,
    last: ColumnMoments,
    repeats: Array | np.int32,
    answer: Answer,
    holes: Array,
    *,
    cellwise: bool,
) -> tuple[ColumnMoments, Array, Array]:
    frame = answer.solution.frame
    estimate = ColumnMoments(
        (frame.centre - problem.columns.centre) / frame.scale, frame.standard_covariance
    )
    law = law_of(problem, last)
    if cellwise:
        table = Cells(holes, answer.solution.weights, answer.radial)
        estimate = em.untruncated(problem, law, estimate, table)
    # The first wrong cells were chosen under the start's law, which no model had judged.
    moving = cellwise & (repeats == 0) | em.has_moved(problem, law, last, estimate, STEADY)
    return estimate, jnp.asarray(repeats + 1), holes.any() & moving & (repeats + 1 < MAX_REPEATS)


@stage("plan")
def maximise(problem: Problem, last: Repeat, *, plan: Plan) -> Completion:
    """Exact EM under the model's weights."""
    weights, radial = last.answer.solution.weights, last.answer.radial
    holes, altered = last.holes | ~jnp.isfinite(problem.x), last.holes.any()
    estimate, rows, converged = em.converge(
        problem, last.estimate, Cells(holes, weights, radial), plan, needed=altered
    )
    return Completion(rows, last.drawn, estimate, holes=holes, altered=altered, converged=converged)


def moments_of(
    problem: Problem, found: Completion, table: Cells, plan: Plan
) -> tuple[Array, Array]:
    """The mean, and the covariance of x / scale, with their derivatives."""
    mean, covariance = em.attach(plan, problem, table, found.estimate)
    return problem.columns.centre + problem.columns.scale * mean, covariance


def fit(
    problem: Problem,
    judge: Callable[[Problem], Answer],
    *,
    centered: bool,
    cellwise: bool,
    elliptical: bool,
) -> tuple[Answer, Completion]:
    """`judge` runs a model on complete rows."""

    def repeat(last: Repeat) -> Repeat:
        estimate, repeats, *_ = last
        rows, holes, roundoff = draw_rows(
            problem, estimate, cellwise=cellwise, elliptical=elliptical
        )
        answer = judge(
            problem._replace(x=rows, columns=problem.columns._replace(roundoff=roundoff))
        )
        estimate, repeats, going = _moved_on(
            problem, estimate, repeats, answer, holes, cellwise=cellwise
        )
        return Repeat(
            estimate, repeats=repeats, going=going, answer=answer, holes=holes, drawn=rows
        )

    unobserved, plan = check_overlap(problem), Plan(centered=centered, cellwise=cellwise)
    start = warm_start(problem, plan=plan)
    first = Repeat(start, repeats=np.int32(0), going=np.True_)
    last = iterate(repeat, first, lambda last: last.going, like=problem.usable)
    return last.answer, maximise(problem, last, plan=plan)._replace(unobserved=unobserved)
