"""Heavy tails: make the rows Gaussian, and let either solver filter them as usual.

After whitening, a row's direction is uniform under every elliptical distribution, and independent
of its length. Giving each row the χ quantile of its length's rank therefore makes good rows
Gaussian, with no randomness, and leaves Gaussian rows as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxcov._models.answer import ELLIPTICAL, Answer
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import (
    DISTANCE_KNOTS,
    NEAREST,
    Distribution,
    last_deviate,
    log_hotelling,
)
from jaxcov._numerics.quantiles import cumulative, histogram, quantile
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.whitening import Whitening, refit, whiten
from jaxcov._runtime import loops
from jaxcov._runtime.staging import blank, stage
from jaxcov._solvers.problem import Problem, Solution, Solver, without
from jaxcov._solvers.rejection import radial_factors
from jaxcov._solvers.start import trimmed_start

# Ranks are counted in cells of asinh(4 · log of squared length over its median).
CELLS = 512
REACH = 6.0
# No row is stretched by more than this, or rounding noise near the centre would become signal.
MAX_STRETCH = 30.0
# Fixed-point steps for the shape before each filtering, and the most filterings.
SHAPE_STEPS = 3
MAX_REPEATS = 5
# The filtering is repeated until it changes less than this share of the weight.
STEADY = 0.004


@stage()
def radial_map(whitened: Array, weights: Array, rank: Array) -> tuple[Distribution, Array]:
    """From a log squared length to the log of the factor that makes it Gaussian, and keeps the
    median's. Also the rows' log squared lengths."""
    lengths = jnp.log(jnp.sum(whitened**2, 1) + NEAREST)
    middle = quantile(lengths, weights, 0.5)
    position = jnp.clip((jnp.arcsinh(4 * (lengths - middle)) / REACH + 1) / 2, 0, 1 - 1e-6) * CELLS
    ranks = cumulative(histogram(position.astype(jnp.int32), weights, CELLS))
    distribution = log_hotelling(rank)
    gaussian = distribution.quantile(
        ndtri(jnp.clip((ranks + 0.5) / (total(weights) + 1), 1e-7, 1 - 1e-7))
    )
    knots = jnp.asarray(np.sinh(np.linspace(-REACH, REACH, CELLS + 1)) / 4, middle.dtype)
    change = gaussian - distribution.quantile(jnp.zeros_like(rank)) - knots
    return Distribution(
        middle + knots, jnp.minimum(change / 2, np.log(MAX_STRETCH).item())
    ), lengths


def heaviest_tail(middle: Array) -> Distribution:
    """The distribution of log squared lengths under Student's t with two degrees of freedom.

    That is the heaviest tail with a chance of a covariance, so a row beyond it is an outlier.
    """
    deviates = jnp.asarray(np.linspace(-14, 14, DISTANCE_KNOTS), middle.dtype)
    rise = np.log(0.5) - log_ndtr(-jnp.abs(deviates))
    return Distribution(middle + jnp.sign(deviates) * rise.astype(middle.dtype), deviates)


class _Shape(NamedTuple):
    whitening: Whitening  # under which the lengths were taken
    refined: Whitening  # whitens the rows as `rescaling` has moved them
    rescaling: Distribution
    factors: Array
    lengths: Array


class _Repeat(NamedTuple):
    solution: Solution
    factors: Array
    change: Array
    repeats: Array


@stage("centered")
def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    """The solution for the rescaled rows, and the factor that each row's offset was scaled by."""
    x, usable, eps = problem.x, problem.usable, problem.eps
    budget = removal_budget(eps) * usable.sum()

    def repeat(weights: Array, whitening: Whitening, products: Array, repeats: Array) -> _Repeat:
        def reshape(_: Array, last: _Shape) -> _Shape:
            whitened = whiten(x, last.refined)
            rescaling, lengths = radial_map(whitened, weights, last.refined.rank)
            factors = radial_factors(rescaling, whitened)
            refined = refit(last.refined, whitened * factors[:, None], weights, centered=centered)
            return _Shape(last.refined, refined.whitening, rescaling, factors, lengths)

        knots = jnp.zeros(CELLS + 1, x.dtype)
        shape = _Shape(
            whitening, whitening, Distribution(knots, knots), factors=usable, lengths=usable
        )
        shape = loops.fori_loop(0, SHAPE_STEPS + 1, reshape, shape)
        centre, factors, lengths = shape.whitening.centre, shape.factors, shape.lengths
        distribution = heaviest_tail(quantile(lengths, weights, 0.5))
        gross = lengths > distribution.quantile(last_deviate(usable.sum()))
        rest = spend_budget(jnp.where(gross, 0, usable), lengths, usable, budget / 2)
        rescaled = without(problem, jnp.where(rest > 0, 0, usable))
        offsets = jnp.where(rescaled.usable[:, None] > 0, x - centre, 0)
        rescaled = rescaled._replace(x=centre + factors[:, None] * offsets)
        solution = solver.solve(rescaled, centered=centered)
        solution = solution._replace(
            distance_test=solution.distance_test._replace(
                whitening=shape.whitening, distribution=distribution
            ),
            rejection=solution.rejection._replace(rescaling=shape.rescaling),
            products=products + solution.products + 2 * (SHAPE_STEPS + 1),
        )
        change = jnp.abs(solution.weights - weights).sum() / total(usable)
        return _Repeat(solution, factors, change, repeats + 1)

    weights, whitening, products = trimmed_start(problem, centered=centered)
    products = products.astype(x.dtype)
    first = blank(repeat, weights, whitening, products, jnp.int32(0))
    first = first._replace(solution=first.solution._replace(weights=usable, whitening=whitening))
    last = loops.while_loop(
        lambda state: (state.repeats < 2) | (state.change > STEADY) & (state.repeats < MAX_REPEATS),
        lambda state: repeat(*state.solution[:2], state.solution.products, state.repeats),
        first._replace(solution=first.solution._replace(products=products)),
    )
    return Answer(last.solution, jnp.int32(ELLIPTICAL), parts=last.factors)
