"""Rows with holes, under any model.

Each row is completed by a draw from its holes' conditional law, since conditional means would
shorten it and trip the tests. The model judges the completed rows, whose moments give the next law:
a stochastic EM whose noise is fixed. Exact EM steps under the final weights then take that noise
out. With `cellwise`, cells that their row does not explain count as holes too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import cells
from jaxcov._models.answer import Answer
from jaxcov._models.overlap import check_overlap
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian, ridge
from jaxcov._numerics.distances import QUARTILE
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.simplex import removal_budget
from jaxcov._numerics.whitening import column_frame, standardise
from jaxcov._operator.points import total
from jaxcov._runtime import loops
from jaxcov._runtime.branching import iterate
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# Steps that only trim far rows come first, on a pilot sample where there is one.
WARM_STEPS = 8
# The model is run until it moves the correlations and relative variances by less than this.
STEADY, FEWEST_REPEATS, MAX_REPEATS = 0.02, 2, 8
# Exact steps end once they move them by less than the root of the float type's resolution, over
# this.
CONVERGED, MAX_STEPS = 4.0, 500
# With under two rows per column the likelihood has no maximum, so holes are filled under this
# noise.
SHORT_BLUR = 0.5
# The start is the correlation of tanh(value / BOUND), in standard deviations.
BOUND = 2.0


class ColumnMoments(NamedTuple):
    """The moments of x / scale, about the columns' centres."""

    mean: Array
    covariance: Array


class Completion(NamedTuple):
    rows: Array  # with conditional means in the holes
    mean: Array
    covariance: Array  # of x / scale, with no Bessel factor
    holes: Array
    altered: Array  # whether there was any hole. If not, the model's own answer stands.
    unobserved: Array | bool = False  # whether two columns are never seen together


def law_of(problem: Problem, estimate: ColumnMoments, *, lattice: bool = False) -> Gaussian:
    """With `lattice`, as seen no more finely than the columns are rounded."""
    centre, scale = problem.columns.centre, problem.columns.scale
    blur = jnp.where(problem.rows < 2 * len(scale), SHORT_BLUR, 0).astype(scale.dtype)
    blur = jnp.maximum(blur, lattice_steps(problem.columns, problem.eps) / 2 if lattice else 0)
    return gaussian(centre + scale * estimate.mean, scale, estimate.covariance, blur)


def _holes(problem: Problem, estimate: ColumnMoments, cellwise: bool) -> Array:
    missing = ~jnp.isfinite(problem.x)
    if not cellwise:
        return missing
    scores = cells.cell_scores(law_of(problem, estimate, lattice=True), problem.x)
    return missing | cells.distrusted(scores, jnp.where(missing, 0, problem.usable[:, None]))


def _change(old: ColumnMoments, new: ColumnMoments) -> Array:
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(new.covariance), 1e-12))
    moved = jnp.abs(new.covariance - old.covariance) / jnp.outer(deviation, deviation)
    return jnp.maximum(moved.max(), jnp.max(jnp.abs(new.mean - old.mean) / deviation))


def _untruncated(problem: Problem, law: Gaussian, estimate: ColumnMoments) -> ColumnMoments:
    """With the variance that distrusting each cell's own tails has taken."""
    lost = (
        cells.LOST_VARIANCE * (law.deviation / problem.columns.scale) ** 2 / jnp.diag(law.precision)
    )
    lost *= law.varies & (lattice_steps(problem.columns, problem.eps) < 0.5)
    return estimate._replace(covariance=estimate.covariance + jnp.diag(lost))


def em_step(
    problem: Problem,
    law: Gaussian,
    holes: Array,
    weights: Array,
    radial: Array | float,
    *,
    centered: bool,
) -> tuple[ColumnMoments, Array]:
    """The expected moments under `law`, and the rows with conditional means in their holes."""
    found = condition(law, problem.x, holes, weights=weights)
    rows = jnp.where(holes, law.restore(found.filled), problem.x)
    standard = jnp.where(weights[:, None] > 0, standardise(rows, column_frame(problem.columns)), 0)
    first, second = weights * radial / total(weights * radial), weights * radial**2 / total(weights)
    mean = jnp.zeros_like(law.mean) if centered else first @ standard
    offsets, units = (
        standard - mean,
        jnp.where(law.varies, law.deviation / problem.columns.scale, 0),
    )
    unknown = found.spread * jnp.outer(units, units) / total(weights)
    return ColumnMoments(mean, (second[:, None] * offsets).T @ offsets + unknown), rows


@stage("centered", "cellwise")
def warm_start(whole: Problem, *, centered: bool, cellwise: bool) -> ColumnMoments:
    """From the correlations of bounded transforms, by EM steps that leave out far rows."""
    problem = whole.pilot()
    usable, seen = problem.usable, jnp.isfinite(problem.x)
    bounded = jnp.tanh(standardise(problem.x, column_frame(problem.columns)) * QUARTILE / BOUND)
    products = (usable[:, None] * bounded).T @ bounded
    sizes = jnp.sqrt(jnp.maximum(jnp.diag(products), 1e-20))
    first = ColumnMoments(jnp.zeros_like(sizes), products / jnp.outer(sizes, sizes) / QUARTILE**2)

    def step(_: Array, estimate: ColumnMoments) -> ColumnMoments:
        law, holes = law_of(problem, estimate), _holes(problem, estimate, cellwise)
        # Distrusted cells cannot excuse a row of which they are the larger part.
        spoilt = 2 * jnp.sum(holes & seen, 1) > seen.sum(1)
        distances = jnp.where(spoilt, 1e30, full_distance(condition(law, problem.x, holes)))
        levels = jnp.stack([0.5 + 0 * problem.eps, 1 - removal_budget(problem.eps)])
        middle, most = quantile(jnp.stack([distances] * 2, 1), usable, levels, bits=8)
        cut = jnp.maximum(
            1.01 * most, middle * jnp.exp(3 * jnp.sqrt(2 / len(sizes))).astype(most.dtype)
        )
        weights = jnp.where(distances <= cut, usable, 0)
        following, _ = em_step(problem, law, holes, weights, 1.0, centered=centered)
        return _untruncated(problem, law, following) if cellwise else following

    return loops.fori_loop(0, WARM_STEPS, step, first)


@stage("cellwise", "elliptical")
def draw_rows(
    problem: Problem, estimate: ColumnMoments, *, cellwise: bool, elliptical: bool
) -> tuple[Array, Array]:
    """The completed rows, and which cells were drawn."""
    x, law = problem.x, law_of(problem, estimate)
    holes = _holes(problem, estimate, cellwise) & (problem.usable[:, None] > 0)
    draws = jax.random.normal(jax.random.fold_in(problem.key, 2), x.shape, jnp.float32).astype(
        x.dtype
    )
    found = condition(law, x, holes | ~jnp.isfinite(x), draws=draws)
    noise = found.noise
    if elliptical:  # a long row's holes are wide too
        noise *= jnp.sqrt((full_distance(found) + 2) / (x.shape[1] + 2))[:, None]
    # A drawn cell breaks an exact relation among the columns by the ridge, so every cell must.
    shaken = jnp.where(
        law.varies & holes.any(), jnp.sqrt(ridge(x.dtype)) * law.deviation, 0
    ) * jnp.roll(draws, 1, 0)
    rows = jnp.where(holes, law.restore(found.filled + noise), x) + jnp.where(
        law.precision.max() > 0.01 / ridge(x.dtype), shaken, 0
    )
    # A row that is mostly wrong cells is shown to the model as it is, to be removed whole.
    seen = jnp.isfinite(x)
    spoilt = 2 * jnp.sum(holes & seen, 1, keepdims=True) > seen.sum(1, keepdims=True)
    return jnp.where(spoilt & seen, x, rows), holes


class Repeat(NamedTuple):
    estimate: ColumnMoments
    repeats: Array | np.int32
    going: Array | np.bool_
    answer: Any = None
    holes: Any = None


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
    if cellwise:
        estimate = _untruncated(problem, law_of(problem, last), estimate)
    moving = (repeats + 1 < FEWEST_REPEATS) | (_change(last, estimate) > STEADY)
    return estimate, jnp.asarray(repeats + 1), holes.any() & moving & (repeats + 1 < MAX_REPEATS)


@stage("centered", "cellwise")
def maximise(problem: Problem, last: Repeat, *, centered: bool, cellwise: bool) -> Completion:
    """Exact EM under the model's weights."""
    weights, radial = last.answer.solution.weights, last.answer.radial
    holes, tolerance = (
        last.holes | ~jnp.isfinite(problem.x),
        jnp.sqrt(jnp.finfo(weights.dtype).eps) / CONVERGED,
    )

    def step(
        state: tuple[ColumnMoments, Array, Array, Array],
    ) -> tuple[ColumnMoments, Array, Array, Array]:
        estimate, _, _, steps = state
        law = law_of(problem, estimate)
        following, rows = em_step(problem, law, holes, weights, radial, centered=centered)
        following = _untruncated(problem, law, following) if cellwise else following
        return following, rows, _change(estimate, following), steps + 1

    first = (last.estimate, problem.x, jnp.full_like(tolerance, jnp.inf), jnp.int32(0))
    estimate, rows, _, _ = loops.while_loop(
        lambda state: last.holes.any() & (state[2] > tolerance) & (state[3] < MAX_STEPS),
        step,
        first,
    )
    mean = problem.columns.centre + problem.columns.scale * estimate.mean
    return Completion(rows, mean, estimate.covariance, holes=holes, altered=last.holes.any())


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
        rows, holes = draw_rows(problem, estimate, cellwise=cellwise, elliptical=elliptical)
        answer = judge(problem._replace(x=rows))
        estimate, repeats, going = _moved_on(
            problem, estimate, repeats, answer, holes, cellwise=cellwise
        )
        return Repeat(estimate, repeats=repeats, going=going, answer=answer, holes=holes)

    unobserved = check_overlap(problem)
    start = warm_start(problem, centered=centered, cellwise=cellwise)
    first = Repeat(start, repeats=np.int32(0), going=np.True_)
    last = iterate(repeat, first, lambda last: last.going, like=problem.usable)
    return last.answer, maximise(problem, last, centered=centered, cellwise=cellwise)._replace(
        unobserved=unobserved
    )
