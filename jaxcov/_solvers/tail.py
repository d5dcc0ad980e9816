"""The tail test: compare the scores with a good row's law, and scale down what is in excess."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcov._numerics.quantiles import histogram, interpolate
from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage

# The scores are counted in cells of equal width in asinh(3 · score / interquartile range). The
# cells are 0.02 standard deviations wide at the median, and reach out to 1e4.
CELLS = 512
REACH = 11.0
# Each tail has this many bins, evenly spaced in normal deviates from the quartile outward.
BINS = 12
QUARTILE = 0.6745
# The last bin ends where a clean sample has this many rows beyond it on average.
ROWS_BEYOND = 0.01
# A window of this many neighbouring bins is in excess if it is this many standard errors, and this
# factor, above its law. Were it the whole tail, far rows would make every bin look suspect.
WINDOW = 5
SIGNIFICANCE = 3.7
EXCESS = 1.15
SPARSE_ROWS = 0.5
# Within such a window, a bin is scaled down if it is this far above its own share.
BIN_EXCESS = 1.03
BIN_ERRORS = 2.0
# Rounds of matching the law to the scores that the previous round kept.
MATCHES = 4
# From this eps on, bad rows can move the quartiles by which the law is matched.
CROWDED = 0.22
# The normal deviates at which a test records whether it flags a row.
MARKS = np.linspace(-6, 6, 241)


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
    flags: Array  # 1 at each of MARKS where the factor is under one half


def last_deviate(count: Array) -> Array:
    """The normal deviate beyond which a row has no weight."""
    return -ndtri(ROWS_BEYOND / jnp.maximum(count, 1))


def _excess_factors(mass: Array, edges: Array, count: Array) -> Array:
    """The factor for each cell, given the normal deviates of the cells' edges.

    Bin 0 is the centre, and bin BINS + 1 lies beyond the last edge. Sums over bins are products
    with 0/1 matrices, which take no time to compile.
    """
    tails = ndtr(-jnp.abs(edges)).at[0].set(0).at[-1].set(0)
    inner = jnp.stack([edges[:-1], -edges[1:]])
    position = (inner - QUARTILE) / (last_deviate(count) - QUARTILE)
    bins = jnp.clip(jnp.floor(BINS * position) + 1, 0, BINS + 1)
    numbers = np.arange(BINS + 2)
    member = (bins[..., None] == numbers).astype(mass.dtype)
    # An outermost cell takes in the rest of its tail; the innermost ones are in bin 0 anyway.
    expected = count * (tails[:-1] - tails[1:]) * jnp.asarray([[1], [-1]], mass.dtype)
    seen, allowed = jnp.einsum(
        "ktc,tcb->ktb", jnp.stack([jnp.stack([mass, mass]), expected]), member
    )

    ahead = numbers[:, None] - numbers
    window = (ahead >= 0) & (ahead < WINDOW) & (numbers > 0) & (numbers[:, None] <= BINS)
    outward = jnp.asarray(window, mass.dtype)
    seen_tail, allowed_tail = seen @ outward + 1e-9, jnp.maximum(allowed @ outward, 0) + 1e-9
    # Where less than one good row is at stake, the rows beyond the last bin may vouch for the rest.
    seen_tail += jnp.where((allowed_tail < SPARSE_ROWS) & (numbers > 0), seen[:, -1:], 0)
    deviance = 2 * (seen_tail * jnp.log(seen_tail / allowed_tail) - seen_tail + allowed_tail)
    in_excess = (deviance > SIGNIFICANCE**2) & (seen_tail > EXCESS * allowed_tail)
    allowed = jnp.maximum(allowed, 0)
    overfull = seen > BIN_EXCESS * allowed + BIN_ERRORS * jnp.sqrt(allowed)
    crowded = (in_excess @ outward.T > 0) & overfull
    # A tiny weight on a far row would still dominate Ψ, so beyond the last bin it is zero.
    factors = jnp.where(crowded, allowed / jnp.maximum(seen, 1e-9), 1) * (numbers <= BINS)
    upper, lower = jnp.einsum("tcb,tb->tc", member, factors)
    return upper * lower


@stage()
def tail_test(scores: Array, weights: Array, null: Null, crowded: Array | bool = False) -> Verdict:
    """Where a bin of either tail holds significantly too much weight, scale it down.

    The rows are read twice: to count them in cells, and to look up their cell's verdict. If
    the bad rows may be so `crowded` as to hold a quartile, the first verdict takes the law as it
    is.
    """
    low, median, high = null.law.quantile(jnp.asarray([-QUARTILE, 0, QUARTILE], scores.dtype))
    unit = jnp.maximum(high - low, 1e-20)
    edges = jnp.asarray(np.sinh(np.linspace(-REACH, REACH, CELLS + 1)) / 3, scores.dtype)

    def cell_of(scores: Array) -> Array:
        warped = 3 * (scores - median) / unit
        size = jnp.minimum(jnp.abs(warped), 1e6)
        warped = jnp.sign(warped) * jnp.log(size + jnp.sqrt(1 + size**2))
        return jnp.clip((warped / REACH + 1) * (CELLS / 2), 0, CELLS - 1).astype(jnp.int32)

    cell = cell_of(scores)
    mass = histogram(cell, weights, CELLS)

    levels = jnp.asarray([0.25, 0.5, 0.75], scores.dtype)

    def match(round_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below = jnp.append(0, jnp.cumsum(mass * state[0]))
        low, middle, high = interpolate(levels * below[-1], below, edges)
        # Never narrower than the law: bad rows at the median would make both tails look heavy.
        as_it_is = crowded & (round_ == 0)
        scale = jnp.where(as_it_is, 1, jnp.clip(high - low, 1, null.stretch))
        points = median + unit * (edges - jnp.where(as_it_is, 0, null.shift * middle)) / scale
        deviates = null.lenient.deviate(points)
        factor = _excess_factors(mass, deviates, jnp.maximum(below[-1], mass.sum() / 2))
        return factor, points, jnp.where(round_ == 0, high - low, state[2])

    factor, points, width = loops.repeat(MATCHES, match, (jnp.ones_like(mass), edges, unit))
    evidence = jnp.where(factor < 1, jnp.abs(null.law.deviate((points[1:] + points[:-1]) / 2)), 0)
    # Only a tail in which rows were flagged is marked.
    upper = points[1:] > median
    hit = jnp.where(factor < 0.5, mass, 0)
    marked = (factor < 0.5) & jnp.where(upper, jnp.sum(hit * upper), jnp.sum(hit * ~upper)).astype(
        bool
    )
    marks = cell_of(null.lenient.quantile(jnp.asarray(MARKS, scores.dtype)))
    return Verdict(factor[cell], evidence[cell], width, marked[marks].astype(scores.dtype))
