"""Rows with missing cells, under any model.

Each row is completed by a draw from its missing cells' conditional distribution, since conditional
means would shorten it and trip the tests. The model judges the completed rows, whose moments give
the next distribution: a stochastic EM whose noise is fixed. Exact EM steps under the final weights
then take that noise out.

Wrong cells are found first, in the steps that give the start, and count as missing cells from then
on. No random draw has a say in which they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import cell_limits, cells, em
from jaxcov._models.answer import Answer
from jaxcov._models.cells import CellTest
from jaxcov._models.em import Cells, ColumnMoments, gaussian_of
from jaxcov._numerics.blocks import Blocks, is_long, sum_over_rows, total
from jaxcov._numerics.conditioning import condition, full_distance, resolution
from jaxcov._numerics.distributions import QUARTILE
from jaxcov._numerics.quantiles import quantiles
from jaxcov._numerics.sampling import random_bits
from jaxcov._numerics.simplex import removal_budget
from jaxcov._operator.whitening import mean_and_covariance, standardise
from jaxcov._runtime import loops
from jaxcov._runtime.branching import iterate
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# Steps that only trim far rows come first, on a pilot sample where there is one. They go on while a
# whitened moment moves by more than WARM, so that no missing cell is drawn wider than its row
# allows.
FEWEST_STEPS, MAX_STEPS, WARM = 8, 60, 0.1
# The model is run until it moves them by less than this.
STEADY, MAX_REPEATS = 0.05, 8
# The start is the correlation of tanh(value / BOUND), in standard deviations.
BOUND = 2.0


class UnobservedError(ValueError):
    """Its arguments are the two columns' positions, which are the same for an empty column."""

    def describe(self, name: Callable[[int], str]) -> str:
        first, second = map(name, self.args)
        if first == second:
            return f"column {first} has no value in any row that counts. Leave it out."
        return (
            f"columns {first} and {second} never have a value in the same row, so nothing is known "
            "of their covariance. Leave one of them out."
        )


@stage()
def _unobserved(problem: Problem) -> tuple[Array, Array]:
    def together(rows: Array, weights: Array) -> Array:
        seen = (jnp.isfinite(rows) & (weights[:, None] > 0)).astype(weights.dtype)
        return seen.T @ seen

    x = problem.x
    counts = sum_over_rows(together, Blocks(x) if is_long(x) else x, problem.usable)
    # An empty column comes first, since it is the cause of all its pairs.
    gaps = (counts == 0) * (1 + jnp.eye(len(counts)))
    return gaps.any() & problem.usable.any(), jnp.argmax(gaps)


def check_overlap(problem: Problem) -> Array:
    """Whether some pair of columns is never seen together. If that is known now, it raises."""
    unobserved, place = _unobserved(problem)
    if not isinstance(unobserved, jax.core.Tracer) and jax.device_get(unobserved):
        raise UnobservedError(*divmod(int(jax.device_get(place)), problem.x.shape[1]))
    return unobserved


class Start(NamedTuple):
    """Where the model starts from. The last two fields are None unless wrong cells are sought."""

    estimate: ColumnMoments
    missing: Array  # the cells that are missing or wrong
    test: CellTest | None  # of the cells, under that estimate
    scores: Array | None  # by that test

    def table(self, weights: Array, radial: Array | float) -> Cells:
        lost = None if self.test is None else self.test.lost_variance
        return Cells(self.missing, weights, radial, lost)


class Completion(NamedTuple):
    rows: Array  # with conditional means in the missing cells
    drawn: Array  # with random draws in them, as the model last saw the rows
    estimate: ColumnMoments  # with no Bessel factor
    start: Start
    altered: Array  # whether there was any missing cell. If not, the model's own answer stands.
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
    bounded = jnp.tanh(standardise(problem.x, problem.columns) * QUARTILE / BOUND)
    _, products = mean_and_covariance(bounded, usable, centered=True)
    sizes = jnp.sqrt(jnp.maximum(jnp.diag(products), 1e-20))
    first = ColumnMoments(jnp.zeros_like(sizes), products / jnp.outer(sizes, sizes) / QUARTILE**2)

    def step(state: tuple[Repeat, Array, CellTest | None]) -> tuple[Repeat, Array, CellTest | None]:
        (estimate, steps, *_), weights, test = state
        normal, (now, residuals) = gaussian_of(problem, estimate), _tested(problem, estimate, test)
        spoilt = cells.mostly_wrong(problem.x, now.missing)
        # The missing cells' covariances depend on no value, so the last step's weights can average
        # them.
        shares = weights / total(weights)
        found = condition(normal, problem.x, now.missing, weights=shares)
        distances = jnp.where(spoilt, 1e30, full_distance(normal, found))
        levels = jnp.array([0.5, 1 - removal_budget(problem.eps)])
        middle, most = quantiles(distances, usable, levels)
        cut = jnp.maximum(
            1.01 * most, middle * jnp.exp(3 * jnp.sqrt(2 / len(sizes))).astype(most.dtype)
        )
        weights = jnp.where(distances <= cut, usable, 0)
        following, _ = em.moments(problem, normal, found, now.table(weights, 1.0), centered)
        if test is not None and residuals is not None and cell_model != "gaussian":
            judged = gaussian_of(problem, estimate, lattice=True)
            lengths = jnp.where(spoilt, jnp.nan, jnp.sqrt(distances))
            test = cell_limits.refit(
                problem, judged, test, residuals, lengths, is_general=cell_model == "general"
            )
        steps += 1
        moving = (steps < FEWEST_STEPS) | em.has_moved(problem, normal, estimate, following, WARM)
        return Repeat(following, repeats=steps, going=moving & (steps < MAX_STEPS)), weights, test

    test = None if cell_model is None else cells.gaussian_test(sizes)
    start = Repeat(first, repeats=jnp.int32(0), going=jnp.bool_(True)), usable, test
    last, _, test = loops.while_loop(lambda state: jnp.asarray(state[0].going), step, start)
    return _tested(whole, last.estimate, test)[0]


@stage("elliptical")
def complete_by_draws(
    problem: Problem, estimate: ColumnMoments, missing: Array, *, elliptical: bool
) -> tuple[Array, Array]:
    """The completed rows, and their roundoff."""
    x, normal = problem.x, gaussian_of(problem, estimate)
    bits = random_bits(problem.key, x.size, stream=3).reshape(x.shape)
    found = condition(normal, x, missing, bits=bits)
    missing &= problem.usable[:, None] > 0
    noise = found.noise
    if elliptical:  # a long row's missing cells are wide too
        noise *= jnp.sqrt((full_distance(normal, found) + 2) / (x.shape[1] + 2))[:, None]
    rows = jnp.where(missing, normal.restore(found.filled + noise), x)
    assert problem.columns.roundoff is not None
    # A drawn cell breaks an exact relation among the columns by the ridge, which is no direction.
    jitter = missing.any() * np.array([0, resolution(x.dtype, x.shape[1]) ** 0.5], x.dtype)
    # A row that is mostly wrong cells is shown to the model as it is, to be removed whole.
    as_it_is = cells.mostly_wrong(x, missing)[:, None] & jnp.isfinite(x)
    return jnp.where(as_it_is, x, rows), jnp.maximum(problem.columns.roundoff, jitter)


def _has_missing(problem: Problem, start: Start) -> Array:
    return jnp.any(start.missing & (problem.usable[:, None] > 0))


@stage()
def _moved_on(
    problem: Problem, start: Start, last: ColumnMoments, repeats: Array | np.int32, answer: Answer
) -> tuple[ColumnMoments, Array, Array]:
    whitening = answer.solution.whitening
    estimate = ColumnMoments(
        (whitening.centre - problem.columns.centre) / whitening.scale, whitening.standard_covariance
    )
    normal = gaussian_of(problem, last)
    table = start.table(answer.solution.weights, answer.radial)
    estimate = em.untruncated(problem, normal, estimate, table)
    moving = _has_missing(problem, start) & em.has_moved(problem, normal, last, estimate, STEADY)
    return estimate, jnp.asarray(repeats + 1), moving & (repeats + 1 < MAX_REPEATS)


@stage("centered")
def maximise(problem: Problem, start: Start, last: Repeat, *, centered: bool) -> Completion:
    """Exact EM under the model's weights."""
    table = start.table(last.answer.solution.weights, last.answer.radial)
    altered = _has_missing(problem, start)
    estimate, rows, converged = em.converge(problem, last.estimate, table, centered, needed=altered)
    return Completion(rows, last.drawn, estimate, start, altered=altered, converged=converged)


def fit_incomplete(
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
        rows, roundoff = complete_by_draws(
            problem, estimate, start.missing, elliptical=model == "elliptical"
        )
        answer = judge(
            problem._replace(x=rows, columns=problem.columns._replace(roundoff=roundoff))
        )
        estimate, repeats, going = _moved_on(problem, start, estimate, repeats, answer)
        return Repeat(estimate, repeats=repeats, going=going, answer=answer, drawn=rows)

    first = Repeat(start.estimate, repeats=np.int32(0), going=np.True_)
    last = iterate(repeat, first, lambda last: last.going, like=problem.usable)
    completion = maximise(problem, start, last, centered=centered)
    return last.answer, completion._replace(unobserved=unobserved)
