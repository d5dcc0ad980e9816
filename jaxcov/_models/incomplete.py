"""Rows with holes, under any model.

Each row is completed by a draw from its holes' conditional law, since conditional means would
shorten it and trip the tests. The model judges the completed rows, whose moments give the next law:
a stochastic EM whose noise is fixed. Exact EM steps under the final weights then take that noise
out.

Wrong cells are found first, in the steps that give the start, and count as holes from then on. No
random draw has a say in which they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import cell_limits, cells, em
from jaxcov._models.answer import Answer
from jaxcov._models.cells import CellTest
from jaxcov._models.em import Cells, ColumnMoments, gaussian_of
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


class Start(NamedTuple):
    """Where the model starts from. The last two fields are None unless wrong cells are sought."""

    estimate: ColumnMoments
    holes: Array  # the cells that are missing or wrong
    test: CellTest | None  # of the cells, under that estimate
    scores: Array | None  # by that test

    def table(self, weights: Array, radial: Array | float) -> Cells:
        lost = None if self.test is None else self.test.lost_variance
        return Cells(self.holes, weights, radial, lost)


class Completion(NamedTuple):
    rows: Array  # with conditional means in the holes
    drawn: Array  # with random draws in them, as the model last saw the rows
    estimate: ColumnMoments  # with no Bessel factor
    start: Start
    altered: Array  # whether there was any hole. If not, the model's own answer stands.
    converged: Array
    unobserved: Array | bool = False  # whether two columns are never seen together


class Repeat(NamedTuple):
    estimate: ColumnMoments
    repeats: Array | np.int32
    going: Array | np.bool_
    answer: Any = None
    drawn: Any = None


def _tested(
    problem: Problem, estimate: ColumnMoments, test: CellTest | None
) -> tuple[Start, cells.Residuals | None]:
    missing = ~jnp.isfinite(problem.x)
    if test is None:
        return Start(estimate, missing, None, None), None
    residuals = test.residuals(gaussian_of(problem, estimate, lattice=True), problem.x)
    scores = test.scores(residuals)
    wrong = cells.distrusted(scores, jnp.where(missing, 0, problem.usable[:, None]))
    return Start(estimate, missing | wrong, test, scores), residuals


@stage("centered", "cell_model")
def warm_start(whole: Problem, *, centered: bool, cell_model: str | None) -> Start:
    """From the correlations of bounded transforms, by EM steps that leave out far rows. With a
    `cell_model`, each step also tests the cells, and refits that test."""
    problem = whole.pilot()
    usable = problem.usable
    bounded = jnp.tanh(standardise(problem.x, column_frame(problem.columns)) * QUARTILE / BOUND)
    products = (usable[:, None] * bounded).T @ bounded
    sizes = jnp.sqrt(jnp.maximum(jnp.diag(products), 1e-20))
    first = ColumnMoments(jnp.zeros_like(sizes), products / jnp.outer(sizes, sizes) / QUARTILE**2)

    def step(state: tuple[Repeat, Array, CellTest | None]) -> tuple[Repeat, Array, CellTest | None]:
        (estimate, steps, *_), weights, test = state
        law, (now, residuals) = gaussian_of(problem, estimate), _tested(problem, estimate, test)
        spoilt = cells.mostly_wrong(problem.x, now.holes)
        # The holes' covariances depend on no value, so the last step's weights can average them.
        shares = weights / total(weights)
        found = condition(law, problem.x, now.holes, weights=shares)
        distances = jnp.where(spoilt, 1e30, full_distance(law, found))
        levels = jnp.array([0.5, 1 - removal_budget(problem.eps)])
        middle, most = quantiles(distances, usable, levels)
        cut = jnp.maximum(
            1.01 * most, middle * jnp.exp(3 * jnp.sqrt(2 / len(sizes))).astype(most.dtype)
        )
        weights = jnp.where(distances <= cut, usable, 0)
        following, _ = em.moments(problem, law, found, now.table(weights, 1.0), centered)
        if test is not None and residuals is not None and cell_model != "gaussian":
            judged = gaussian_of(problem, estimate, lattice=True)
            lengths = jnp.where(spoilt, jnp.nan, jnp.sqrt(distances))
            test = cell_limits.refit(
                problem, judged, test, residuals, lengths, is_general=cell_model == "general"
            )
        steps += 1
        moving = (steps < FEWEST_STEPS) | em.has_moved(problem, law, estimate, following, WARM)
        return Repeat(following, repeats=steps, going=moving & (steps < MAX_STEPS)), weights, test

    test = None if cell_model is None else cells.gaussian_test(sizes)
    start = Repeat(first, repeats=jnp.int32(0), going=jnp.bool_(True)), usable, test
    last, _, test = loops.while_loop(lambda state: jnp.asarray(state[0].going), step, start)
    return _tested(whole, last.estimate, test)[0]


@stage("elliptical")
def draw_rows(
    problem: Problem, estimate: ColumnMoments, holes: Array, *, elliptical: bool
) -> tuple[Array, Array]:
    """The completed rows, and their roundoff."""
    x, law = problem.x, gaussian_of(problem, estimate)
    bits = random_bits(problem.key, x.size, stream=3).reshape(x.shape)
    found = condition(law, x, holes, bits=bits)
    holes &= problem.usable[:, None] > 0
    noise = found.noise
    if elliptical:  # a long row's holes are wide too
        noise *= jnp.sqrt((full_distance(law, found) + 2) / (x.shape[1] + 2))[:, None]
    rows = jnp.where(holes, law.restore(found.filled + noise), x)
    assert problem.columns.roundoff is not None
    # A drawn cell breaks an exact relation among the columns by the ridge, which is no direction.
    jitter = holes.any() * np.array([0, resolution(x.dtype, x.shape[1]) ** 0.5], x.dtype)
    # A row that is mostly wrong cells is shown to the model as it is, to be removed whole.
    as_it_is = cells.mostly_wrong(x, holes)[:, None] & jnp.isfinite(x)
    return jnp.where(as_it_is, x, rows), jnp.maximum(problem.columns.roundoff, jitter)


def _has_holes(problem: Problem, start: Start) -> Array:
    return jnp.any(start.holes & (problem.usable[:, None] > 0))


@stage()
def _moved_on(
    problem: Problem, start: Start, last: ColumnMoments, repeats: Array | np.int32, answer: Answer
) -> tuple[ColumnMoments, Array, Array]:
    frame = answer.solution.frame
    estimate = ColumnMoments(
        (frame.centre - problem.columns.centre) / frame.scale, frame.standard_covariance
    )
    law = gaussian_of(problem, last)
    table = start.table(answer.solution.weights, answer.radial)
    estimate = em.untruncated(problem, law, estimate, table)
    moving = _has_holes(problem, start) & em.has_moved(problem, law, last, estimate, STEADY)
    return estimate, jnp.asarray(repeats + 1), moving & (repeats + 1 < MAX_REPEATS)


@stage("centered")
def maximise(problem: Problem, start: Start, last: Repeat, *, centered: bool) -> Completion:
    """Exact EM under the model's weights."""
    table = start.table(last.answer.solution.weights, last.answer.radial)
    altered = _has_holes(problem, start)
    estimate, rows, converged = em.converge(problem, last.estimate, table, centered, needed=altered)
    return Completion(rows, last.drawn, estimate, start, altered=altered, converged=converged)


def moments_of(
    problem: Problem, found: Completion, table: Cells, *, centered: bool
) -> tuple[Array, Array]:
    """The mean, and the covariance of x / scale, with their derivatives."""
    mean, covariance = em.attach(centered, problem, table, found.estimate)
    return problem.columns.centre + problem.columns.scale * mean, covariance


def fit(
    problem: Problem,
    judge: Callable[[Problem], Answer],
    *,
    centered: bool,
    cellwise: bool,
    model: str,
) -> tuple[Answer, Completion]:
    """`judge` runs the `model` on complete rows."""
    unobserved = check_overlap(problem)
    start = warm_start(problem, centered=centered, cell_model=model if cellwise else None)

    def repeat(last: Repeat) -> Repeat:
        estimate, repeats, *_ = last
        rows, roundoff = draw_rows(problem, estimate, start.holes, elliptical=model == "elliptical")
        answer = judge(
            problem._replace(x=rows, columns=problem.columns._replace(roundoff=roundoff))
        )
        estimate, repeats, going = _moved_on(problem, start, estimate, repeats, answer)
        return Repeat(estimate, repeats=repeats, going=going, answer=answer, drawn=rows)

    first = Repeat(start.estimate, repeats=np.int32(0), going=np.True_)
    last = iterate(repeat, first, lambda last: last.going, like=problem.usable)
    completion = maximise(problem, start, last, centered=centered)
    return last.answer, completion._replace(unobserved=unobserved)
