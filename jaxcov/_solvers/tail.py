"""The tail test: compare the scores with a good row's law, and scale down what is in excess."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxcov._numerics.distances import QUARTILE, last_deviate
from jaxcov._numerics.quantiles import asinh, cumulative, histogram, interpolate
from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once, take
from jaxcov._runtime.staging import stage

# The scores are counted in cells of equal width in asinh(3 · score / interquartile range). The
# cells are 0.02 standard deviations wide at the median, and reach out to 1e4.
CELLS = 512
REACH = 11.0
# Each tail has this many bins, evenly spaced in normal deviates from the quartile outward.
BINS = 12
# A window of this many neighbouring bins is in excess if it is this many standard errors, and this
# factor, above its law. Were it the whole tail, far rows would make every bin look suspect.
WINDOW = 5
SIGNIFICANCE = 3.7
EXCESS = 1.15
# Within such a window, a bin is scaled down if it is this many standard errors above its own share.
BIN_ERRORS = 2.0
# Rounds of matching the law to the scores that the previous round kept. They end sooner once under
# this much weight changes.
MATCHES, SETTLED = 4, 0.5
# From this eps on, bad rows can move the quartiles by which the law is matched.
CROWDED = 0.22
# The normal deviates at which a test records whether it flags a row.
MARKS = np.linspace(-6, 6, 241)


class Null(NamedTuple):
    """What a good row's score may be."""

    quartiles: Array  # (3,) of the model
    lenient: Law  # the model, with its tails widened for what it leaves out
    shift: Array  # 1 to match the law's location to the scores, 0 to trust it
    stretch: Array  # the most that the law may be widened to match the scores' quartiles


class TailVerdict(NamedTuple):
    factor: Array  # what each row's weight is to be multiplied by
    evidence: Array  # how many standard deviations out a row is, where its factor is below 1
    width: Array  # the scores' interquartile range over the law's
    flags: (
        Array  # 1 at each of MARKS that lies in a crowded stretch, whose factor is under one half
    )


def _excess_factors(mass: Array, deviates: Array, rows: Array) -> Array:
    """The factor for each cell, given the normal deviates of the cells' edges.

    A bin may hold its share of all the `rows`, since those that were taken may come from others.
    Bin 0 is the centre, and bins ±(BINS + 1) lie beyond the last deviate. Sums over bins are
    products with 0/1 matrices, which take no time to compile.
    """
    numbers, last = np.arange(-BINS - 1, BINS + 2), last_deviate(rows)
    outward = jnp.maximum(deviates[:-1], 0) + jnp.minimum(deviates[1:], 0)
    bins = jnp.floor(BINS * (jnp.abs(outward) - QUARTILE) / (last - QUARTILE)) + 1
    bins = once(jnp.sign(outward) * jnp.clip(bins, 0, BINS + 1))
    # An outermost cell takes in the rest of its tail; the innermost ones are in bin 0 anyway.
    tails = once(
        jnp.where(np.arange(CELLS + 1) % CELLS > 0, erfc(jnp.abs(deviates) / 2**0.5) / 2, 0)
    )
    expected = rows * jnp.sign(bins) * (tails[:-1] - tails[1:])
    by_bin = jnp.stack([mass, expected]) @ (bins[:, None] == numbers).astype(mass.dtype)

    ahead = np.sign(numbers) * (numbers[:, None] - numbers)
    inside = (ahead >= 0) & (ahead < WINDOW) & (numbers != 0) & (abs(numbers) <= BINS)[:, None]
    seen, allowed = jnp.maximum(by_bin, 0)
    seen_window, allowed_window = jnp.maximum(by_bin @ jnp.asarray(inside, mass.dtype), 0) + 1e-9
    ratio = seen_window / allowed_window
    deviance = 2 * allowed_window * (ratio * jnp.log(ratio) - ratio + 1)
    in_excess = (deviance > SIGNIFICANCE**2) & (ratio > EXCESS)
    overfull = seen > allowed + BIN_ERRORS * jnp.sqrt(allowed)
    crowded = jnp.any(inside & in_excess, 1) & overfull
    # A tiny weight on a far row would still dominate Ψ, so beyond the last bin it is zero.
    factors = jnp.where(crowded, allowed / jnp.maximum(seen, 1e-9), 1) * (abs(numbers) <= BINS)
    return take(factors, bins + BINS + 1)


class _Match(NamedTuple):
    factor: Array  # of each cell
    deviates: Array  # of the cells' edges
    width: Array
    number: Array
    going: Array


@stage()
def tail_test(
    scores: Array, weights: Array, null: Null, rows: Array, crowded: Array | bool = False
) -> TailVerdict:
    """Where a bin of either tail holds significantly too much weight, scale it down.

    The rows are read twice: to count them in cells, and to look up their cell's verdict. Rows
    further out than any of so many good `rows` get no weight. If the bad rows may be so `crowded`
    as to hold a quartile, the first verdict takes the law as it is.
    """
    low, median, high = null.quartiles
    unit = jnp.maximum(high - low, 1e-20)
    lopsided = (low + high - 2 * median) / unit
    edges = jnp.asarray(np.sinh(np.linspace(-REACH, REACH, CELLS + 1)) / 3, scores.dtype)
    levels = jnp.asarray([0.25, 0.75], scores.dtype)

    def cell_of(scores: Array) -> Array:
        position = asinh(3 * (scores - median) / unit) / REACH
        return once(jnp.clip((position + 1) * (CELLS / 2), 0, CELLS - 1)).astype(jnp.int32)

    cell = cell_of(scores)
    mass = histogram(cell, weights, CELLS)

    def match(earlier: _Match) -> _Match:
        number, below = earlier.number, cumulative(mass * earlier.factor)
        low, high = interpolate(levels * below[-1], below, edges)
        # Never narrower than the law: bad rows at the median would make both tails look heavy.
        scale = jnp.clip(high - low, 1, null.stretch)
        # The median would jump across a hole in the middle, so the quartiles place the law.
        middle = (low + high - scale * lopsided) / 2
        matched = jnp.where(crowded & (number == 0), edges, (edges - null.shift * middle) / scale)
        deviates = null.lenient.deviate(once(median + unit * matched))
        factor = _excess_factors(mass, deviates, rows)
        moved = (jnp.abs(factor - earlier.factor) @ mass > SETTLED) | crowded & (number == 0)
        width = jnp.where(number == 0, high - low, earlier.width)
        return _Match(factor, deviates, width, number + 1, going=moved & (number + 1 < MATCHES))

    first = _Match(jnp.ones_like(mass), edges, unit, number=jnp.int32(0), going=jnp.bool_(True))
    found = loops.while_loop(lambda last: last.going, match, first)
    evidence = jnp.where(found.factor < 1, jnp.abs(found.deviates[1:] + found.deviates[:-1]) / 2, 0)
    marks = take(found.factor, cell_of(null.lenient.quantile(jnp.asarray(MARKS, scores.dtype))))
    return TailVerdict(
        factor=take(found.factor, cell),
        evidence=take(evidence, cell),
        width=found.width,
        flags=once(((marks > 0) & (marks < 0.5)).astype(scores.dtype)),
    )
