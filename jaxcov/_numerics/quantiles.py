"""Weighted quantiles and interpolation without sorting.

Sorting is slow on CPU and gathers sharded rows. Counting needs one scalar per column.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage

SLOT_BITS = 12
SLOTS = 1 << SLOT_BITS
# The bits that one pass of a search finds on an accelerator, with 31 comparisons for each value.
BITS_PER_LAUNCH = 5


def _binades(dtype: np.dtype) -> np.ndarray:
    """One power of two for each run of floats that share a sign and an exponent, in order."""
    info = jnp.finfo(dtype)
    powers = np.ldexp(1.0, np.arange(info.minexp, info.maxexp))
    return np.concatenate([-powers[::-1], np.zeros(4), powers]).astype(dtype)


@stage("bits")
def quantile(values: Array, weights: Array, level: ArrayLike, *, bits: int | None = None) -> Array:
    """The smallest value with at least `level` of the weight at or below it, along axis 0.

    The search runs over the float's sign and exponent and then over its mantissa, so it is exact
    whatever the values' range. With `bits`, only that many digits of the mantissa are found and the
    result is rounded down. A pass finds one bit on CPU, and several where passes cost launches.
    """
    info, dtype = jnp.finfo(values.dtype), values.dtype
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    target = jnp.maximum(level * weights.sum(0), info.tiny)
    binades = jnp.asarray(_binades(dtype))

    def decode(binade: Array, fraction: Array) -> Array:
        power = binades[binade.astype(jnp.int32)]
        return power * jnp.where(power < 0, 2 - fraction, 1 + fraction)

    def search(per_pass: int) -> Array:
        # Each pass tries the multiples of a stride, in binades or else in fractions of one.
        strides = [(2.0**bit, 0.0, top - bit) for top, bit in _spans(info.nexp + 1, 0, per_pass)]
        lowest = -(info.nmant if bits is None else bits)
        strides += [(0.0, 2.0**bit, top - bit) for top, bit in _spans(0, lowest, per_pass)]
        multiples = jnp.arange(1, 1 << per_pass, dtype=dtype).reshape(-1, *[1] * (values.ndim - 1))

        def narrow(found: tuple[Array, Array], stride: Array) -> tuple[tuple[Array, Array], None]:
            trials = decode(found[0] + multiples * stride[0], found[1] + multiples * stride[1])
            below = jax.vmap(lambda trial: jnp.where(values < trial, weights, 0).sum(0))(trials)
            taken = jnp.sum((below < target) & (multiples < 2 ** stride[2]), 0, dtype)
            return (found[0] + taken * stride[0], found[1] + taken * stride[1]), None

        first = jnp.zeros(values.shape[1:], dtype)
        return decode(*loops.scan(narrow, (first, first), jnp.asarray(strides, dtype))[0])

    value = loops.by_platform(cpu=lambda: search(1), accelerator=lambda: search(BITS_PER_LAUNCH))
    return jnp.where(weights.sum(0) > 0, value, 0)


def _spans(top: int, bottom: int, width: int) -> list[tuple[int, int]]:
    return [(high, max(high - width, bottom)) for high in range(top, bottom, -width)]


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` for short tables, whose knots may repeat."""
    # The run of knots is found first and then the knot, which takes few comparisons in all.
    run = math.isqrt(len(knots) - 1) + 1
    table = jnp.pad(knots, (0, -len(knots) % run), constant_values=jnp.inf).reshape(-1, run)
    which = (table[1:, 0] < x[..., None]).sum(-1, jnp.int32)
    index = jnp.clip(
        which * run + (table[which] < x[..., None]).sum(-1, jnp.int32), 1, len(knots) - 1
    )
    left, right = knots[index - 1], knots[index]
    share = jnp.clip((x - left) / jnp.maximum(right - left, jnp.finfo(x.dtype).tiny), 0, 1)
    return values[index - 1] + share * (values[index] - values[index - 1])


def histogram(cell: Array, weights: Array, cells: int) -> Array:
    """The total weight in each cell."""
    return jax.ops.segment_sum(weights, cell, cells)


def largest(values: Array, count: int) -> Array:
    """Where the `count` largest values are. `lax.top_k` would sort them all on CPU."""

    def take(values: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(values)
        return values.at[best].set(-jnp.inf), best

    return loops.scan(take, values, length=count)[1]


def hash_rows(integers: Array) -> Array:
    """A slot under SLOTS for each row of uint32 values, by multiplicative hashing."""
    odd = np.random.default_rng(0).integers(1 << 32, size=integers.shape[1], dtype=np.uint32) | 1
    return (jnp.sum(integers * odd, 1, jnp.uint32) >> (32 - SLOT_BITS)).astype(jnp.int32)
