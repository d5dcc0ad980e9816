"""Weighted quantiles and interpolation without sorting.

Sorting is slow on CPU and gathers sharded rows. Counting needs one scalar per column.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._numerics.staging import stage

SLOT_BITS = 12
SLOTS = 1 << SLOT_BITS


@stage("bits")
def quantile(values: Array, weights: Array, level: ArrayLike, *, bits: int | None = None) -> Array:
    """The smallest value with at least `level` of the weight at or below it, along axis 0.

    Bisection runs over the bits of the float, so it is exact whatever the values' range. With
    `bits`, only that many digits of the mantissa are found and the result is rounded down.
    """
    info = jnp.finfo(values.dtype)
    unsigned = jnp.dtype(f"uint{info.bits}")
    sign = jnp.asarray(1 << (info.bits - 1), unsigned)
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    target = jnp.maximum(level * weights.sum(0), info.tiny)

    def decode(rank: Array) -> Array:
        return lax.bitcast_convert_type(jnp.where(rank >= sign, rank - sign, ~rank), values.dtype)

    def fix_bit(index: Array, rank: Array) -> Array:
        trial = rank | (sign >> jnp.asarray(index, unsigned))
        below = jnp.where(values < decode(trial), weights, 0).sum(0)
        return jnp.where(below < target, trial, rank)

    steps = info.bits if bits is None else 1 + info.nexp + bits
    value = decode(lax.fori_loop(0, steps, fix_bit, jnp.zeros(values.shape[1:], unsigned)))
    # Subnormals compare equal to zero, and with no weight the search ends on a NaN.
    return jnp.where(jnp.abs(value) >= info.tiny, value, 0)


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` for short tables, whose knots may repeat."""
    index = jnp.clip((knots < x[..., None]).sum(-1), 1, len(knots) - 1)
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

    return lax.scan(take, values, length=count)[1]


def hash_rows(integers: Array) -> Array:
    """A slot under SLOTS for each row of uint32 values, by multiplicative hashing."""
    odd = np.random.default_rng(0).integers(1 << 32, size=integers.shape[1], dtype=np.uint32) | 1
    return (jnp.sum(integers * odd, 1, jnp.uint32) >> (32 - SLOT_BITS)).astype(jnp.int32)
