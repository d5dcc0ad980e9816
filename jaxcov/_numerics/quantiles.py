"""Weighted quantiles by counting: exact ones by bisection, and close ones from histograms.

Sorting is slow on CPU and gathers sharded rows. Counts add up over blocks and over devices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once, take
from jaxcov._runtime.staging import stage

SLOT_BITS = 12
SLOTS = 1 << SLOT_BITS
# The bits that one pass of a search finds on an accelerator, with 31 comparisons for each value.
BITS_PER_LAUNCH = 5
# A histogram's bins come in runs of this many, the most that XLA sums in one kernel on CPU.
RUN = 32
# A value t falls in the bin that the leading bits of the float 1 + 3|t| name. So bins are 0.02
# wide at zero, 3 to 6% of t wide further out, and end at 1365.
OCTAVES, MANTISSA_BITS, SLOPE = 12, 4, 3.0
HALF = OCTAVES << MANTISSA_BITS
ALL_BINS = 2 * HALF
_SHIFT, _ONE = 23 - MANTISSA_BITS, 127 << MANTISSA_BITS
_UPPER = (((np.arange(HALF + 1, dtype=np.int32) + _ONE) << _SHIFT).view(np.float32) - 1) / SLOPE
BORDERS = np.concatenate([-_UPPER[:0:-1], _UPPER])


def _binades(dtype: np.dtype) -> np.ndarray:
    """One power of two for each run of floats that share a sign and an exponent, in order."""
    info = jnp.finfo(dtype)
    powers = np.ldexp(1.0, np.arange(info.minexp, info.maxexp))
    return np.concatenate([-powers[::-1], np.zeros(4), powers]).astype(dtype)


@stage()
def quantile(values: Array, weights: Array, level: ArrayLike, bits: ArrayLike = 64) -> Array:
    """The smallest value with at least `level` of the weight at or below it, along axis 0.

    The search runs over the float's sign and exponent and then over its mantissa, so it is exact
    whatever the values' range. With `bits`, only that many digits of the mantissa are found and the
    result is rounded down. A pass finds one bit on CPU, and several where passes cost launches.
    A NaN has no weight.
    """
    info, dtype = jnp.finfo(values.dtype), values.dtype
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    # Sums along the last axis are the quickest.
    values, weights = jnp.moveaxis(values, 0, -1), jnp.moveaxis(weights, 0, -1)
    mass, binades = jnp.where(jnp.isnan(values), 0, weights).sum(-1), jnp.asarray(_binades(dtype))
    place, fixed = np.dtype(f"uint{info.bits}").type, jnp.maximum(info.nmant - bits, 0)

    def decode(position: Array) -> Array:
        """The float at this position in the order of all floats."""
        power = take(binades, position >> info.nmant)
        fraction = (position & place((1 << info.nmant) - 1)).astype(dtype) * info.eps
        value = power * jnp.where(power < 0, 2 - fraction, 1 + fraction)
        # The last negative number would begin a run of subnormal ones, which count as zero.
        return once(
            jnp.where(position == place(len(binades) // 2 - 2 << info.nmant), -info.tiny, value)
        )

    def search(per_pass: int) -> Array:
        def narrow(number: Array, position: Array) -> Array:
            """Try the multiples of a stride, and move on by as many as have too little below."""
            shift = jnp.maximum(info.bits - per_pass * (number + 1), 0).astype(place)

            def falls_short(multiple: Array | int) -> Array:
                further = position + (multiple << shift)
                below = jnp.where(values < decode(further)[..., None], weights, 0).sum(-1)
                is_short = below < jnp.maximum(level * mass, info.tiny)
                # A last pass with bits to spare can go round, from the largest float to the least.
                return (is_short & (further > position) if per_pass > 1 else is_short).astype(place)

            multiples = jnp.arange(1, 1 << per_pass, dtype=place)
            taken = (
                falls_short(1) if per_pass == 1 else jax.vmap(falls_short)(multiples).sum(0, place)
            )
            return position + (taken << shift)

        passes = -(-(info.bits - fixed) // per_pass)
        return loops.fori_loop(0, passes, narrow, jnp.zeros(values.shape[:-1], place))

    position = loops.by_platform(cpu=lambda: search(1), accelerator=lambda: search(BITS_PER_LAUNCH))
    return once(
        jnp.where(mass > 0, decode(position >> fixed.astype(place) << fixed.astype(place)), 0)
    )


def quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    """(levels, d): several for each column, to three digits. The weights are by row or by cell."""
    levels = jnp.asarray(levels, values.dtype)
    return loops.each(lambda level: quantile(values, weights, level, bits=10), levels)


@stage()
def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` for short tables, whose knots may repeat."""
    last = len(knots) - 2

    def halve(number: Array, index: Array) -> Array:
        stride = (1 << last.bit_length() - 1) >> jnp.asarray(number, jnp.uint32)
        further = jnp.minimum(index + stride, last)
        return jnp.where(take(knots, further) <= x, further, index)

    index = loops.repeat(last.bit_length(), halve, jnp.zeros(x.shape, jnp.uint32))
    widths = jnp.maximum(knots[1:] - knots[:-1], jnp.finfo(x.dtype).tiny)
    share = jnp.clip((x - take(knots, index)) / take(widths, index), 0, 1)
    return once((1 - share) * take(values, index) + share * take(values[1:], index))


def histogram(index: Array, weights: Array, bins: int) -> Array:
    """The total weight in each bin."""

    def add(amounts: Array) -> Array:
        empty = jnp.zeros(bins, amounts.dtype)
        return empty.at[index.astype(jnp.uint32)].add(amounts, mode="promise_in_bounds")

    def add_integers() -> Array:
        """A GPU adds in any order, so a sum of floats would not repeat."""
        _, exponent = jnp.frexp(weights.sum().astype(jnp.float32) + 1e-20)
        unit = jnp.ldexp(jnp.float32(1), exponent - 30).astype(weights.dtype)
        return unit * add(jnp.ceil(weights / unit).astype(jnp.int32)).astype(weights.dtype)

    return loops.by_platform(cpu=lambda: add(weights), accelerator=add_integers)


def cumulative(mass: Array) -> Array:
    """The weight before each bin and after the last, in two kernels where `cumsum` takes seven."""
    runs = mass.reshape(-1, RUN)
    within = runs @ jnp.asarray(np.tri(RUN).T, mass.dtype)
    earlier = jnp.where(np.tri(len(runs), k=-1, dtype=bool), within[:, -1], 0).sum(1, keepdims=True)
    return jnp.pad((earlier + within).ravel(), (1, 0))


def hash_rows(integers: Array) -> Array:
    """A slot under SLOTS for each row of uint32 values, by multiplicative hashing."""
    odd = np.random.default_rng(0).integers(1 << 32, size=integers.shape[1], dtype=np.uint32) | 1
    return jnp.sum(integers * odd, 1, jnp.uint32) >> (32 - SLOT_BITS)


def bin_of(values: Array) -> Array:
    size = (1 + SLOPE * jnp.abs(values)).astype(jnp.float32)
    steps = jnp.clip((lax.bitcast_convert_type(size, jnp.int32) >> _SHIFT) - _ONE, 0, HALF - 1)
    return jnp.where(values > 0, HALF + steps, HALF - 1 - steps)


def count(values: Array, weights: Array) -> Array:
    """(ALL_BINS,) the weight in each bin, for (n,) values."""
    return histogram(bin_of(values), weights, ALL_BINS)


class Tails(NamedTuple):
    """The upper tails of k scores, and of their negatives. Both arrays are (2, k, ALL_BINS)."""

    mass: Array  # the weight in each bin
    beyond: Array  # the weight in that bin and all above it

    def quantiles(self, weights: Array) -> Array:
        """(levels, 2, k) the values that have each of these `weights` beyond them."""
        widths = jnp.asarray(np.diff(BORDERS), self.mass.dtype)
        passed = (self.beyond - weights[:, None, None, None]) / (self.mass + 1e-9)
        return (jnp.clip(passed, 0, 1) - (np.arange(ALL_BINS) < HALF)) @ widths

    def past(self, values: Array, first: int = 0) -> tuple[Array, Array]:
        """The bins' borders just above (2, scores, j) values, and the exact weight beyond those.

        The values are for the scores from the `first` on.
        """
        bins = jnp.minimum(bin_of(values) + 1, ALL_BINS - 1)
        tails = np.arange(self.mass.size // ALL_BINS, dtype=np.int32).reshape(2, -1, 1)
        slots = bins + ALL_BINS * tails[:, first : first + values.shape[1]]
        borders = jnp.asarray(BORDERS, self.mass.dtype)
        return once(take(borders, bins)), once(take(self.beyond.ravel(), slots))

    def weight_beyond(self, values: Array, first: int, smear: Array) -> Array:
        """The weight beyond (scores, j) values, with each bin's spread evenly over its own
        width and `smear`."""
        borders, smear = jnp.asarray(BORDERS, self.mass.dtype), smear[..., None]
        passed = (borders[1:] + smear / 2 - values[..., None]) / (jnp.diff(borders) + smear)
        return jnp.sum(self.mass[0, first : first + len(values), None] * jnp.clip(passed, 0, 1), -1)


def both_tails(mass: Array) -> Tails:
    """The sums run from the far end, where a single row must not be lost to rounding."""
    mass = once(jnp.stack([mass, mass[:, ::-1]]))
    within = mass.reshape(-1, RUN) @ jnp.asarray(np.tri(RUN), mass.dtype)
    within = within.reshape(-1, ALL_BINS // RUN, RUN)
    is_later = np.tri(ALL_BINS // RUN, k=-1, dtype=bool).T
    later = jnp.where(is_later, within[:, None, :, 0], 0).sum(-1, keepdims=True)
    return Tails(mass, (within + later).reshape(mass.shape))
