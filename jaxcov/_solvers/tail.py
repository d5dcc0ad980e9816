"""The tail test: compare the scores with a good row's law, and scale down what is in excess."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri, xlogy

from jaxcov._numerics.quantiles import histogram, interpolate
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.staging import stage

# The scores are counted in cells of equal width in asinh(3 · score / interquartile range). The
# cells are 0.02 standard deviations wide at the median, and reach out to 1e4.
CELLS = 512
REACH = 11.0
# Each tail has this many bins, evenly spaced in normal deviates from the quartile outward.
BINS = 12
QUARTILE = 0.6745
# The last bin ends where a clean sample has this many rows beyond it on average.
ROWS_BEYOND = 0.01
# A tail is in excess if it is this many standard errors, and this factor, above its law.
SIGNIFICANCE = 3.7
EXCESS = 1.15
# Within such a tail, a bin is scaled down if it is this factor and one standard error above.
BIN_EXCESS = 1.1
# Rounds of matching the law to the scores that the previous round kept.
MATCHES = 4


class Null(NamedTuple):
    """What a good row's score may be."""

    law: Law  # the model
    lenient: Law  # the model, with its tails widened for what it leaves out
    shift: Array  # 1 to match the law's location to the scores, 0 to trust it
    stretch: Array  # the most that the law may be widened to match the scores' quartiles


class Verdict(NamedTuple):
    factor: Array  # what each row's weight is to be multiplied by
    evidence: Array  # how many standard deviations out a row is, where its factor is below 1
    width: Array  # the scores' interquartile range over the law's


def last_deviate(count: Array) -> Array:
    """The normal deviate beyond which a row has no weight."""
    return -ndtri(ROWS_BEYOND / jnp.maximum(count, 1))


def _excess_factors(mass: Array, edges: Array, count: Array) -> Array:
    """The factor for each cell of an upper tail, given the normal deviates of the cells' edges."""
    beyond = ndtr(-edges[:-1])
    expected = count * (beyond - jnp.append(beyond[1:], 0))
    position = (edges[:-1] - QUARTILE) / (last_deviate(count) - QUARTILE)
    bins = jnp.clip(jnp.floor(BINS * position) + 1, 0, BINS + 1).astype(jnp.int32)
    seen, allowed = histogram(bins, jnp.stack([mass, expected], 1), BINS + 2).T

    seen_tail, allowed_tail = (lax.cumsum(v, reverse=True) + 1e-9 for v in (seen, allowed))
    deviance = 2 * (xlogy(seen_tail, seen_tail / allowed_tail) - seen_tail + allowed_tail)
    in_excess = (deviance > SIGNIFICANCE**2) & (seen_tail > EXCESS * allowed_tail)
    in_excess = lax.cummax(in_excess.at[0].set(False).astype(jnp.int32)) > 0
    crowded = in_excess & (seen > BIN_EXCESS * allowed + jnp.sqrt(allowed))
    # A tiny weight on a far row would still dominate Ψ, so beyond the last bin it is zero.
    return jnp.where(crowded, allowed / jnp.maximum(seen, 1e-9), 1).at[-1].set(0)[bins]


@stage()
def tail_test(scores: Array, weights: Array, null: Null) -> Verdict:
    """Where a bin of either tail holds significantly too much weight, scale it down.

    The rows are read twice: to count them in cells, and to look up their cell's verdict.
    """
    low, median, high = null.law.quantile(jnp.asarray([-QUARTILE, 0, QUARTILE], scores.dtype))
    unit = jnp.maximum(high - low, 1e-20)
    edges = jnp.asarray(np.sinh(np.linspace(-REACH, REACH, CELLS + 1)) / 3, scores.dtype)
    warped = 3 * (scores - median) / unit
    size = jnp.minimum(jnp.abs(warped), 1e6)
    warped = jnp.sign(warped) * jnp.log(size + jnp.sqrt(1 + size**2))
    cell = jnp.clip((warped / REACH + 1) * (CELLS / 2), 0, CELLS - 1).astype(jnp.int32)
    mass = histogram(cell, weights, CELLS)

    def quartiles(mass: Array) -> Array:
        levels = mass.sum() * jnp.asarray([0.25, 0.5, 0.75], scores.dtype)
        return interpolate(levels, jnp.append(0, jnp.cumsum(mass)), edges)

    def match(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = mass * state[0]
        low, middle, high = quartiles(kept)
        # Never narrower than the law: bad rows at the median would make both tails look heavy.
        scale = jnp.clip(high - low, 1, null.stretch)
        points = median + unit * (edges - null.shift * middle) / scale
        deviates = null.lenient.deviate(points)
        count = jnp.maximum(kept.sum(), mass.sum() / 2)
        upper = _excess_factors(mass, deviates, count)
        lower = _excess_factors(mass[::-1], -deviates[::-1], count)[::-1]
        return upper * lower, points

    factor, points = lax.fori_loop(0, MATCHES, match, (jnp.ones_like(mass), edges))
    evidence = jnp.where(factor < 1, jnp.abs(null.law.deviate((points[1:] + points[:-1]) / 2)), 0)
    low, _, high = quartiles(mass)
    return Verdict(factor[cell], evidence[cell], high - low)
