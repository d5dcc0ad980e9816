"""A random sample of the rows, for work that does not need all of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once
from jaxcov._runtime.padding import padded_length

# The seed of the key that `key=None` stands for.
DEFAULT_SEED = 0
# The fewest rows in a pilot sample, and the fewest per dimension of the outer products.
PILOT_ROWS = 8192
PILOT_ROWS_PER_DIMENSION = 2
# A pilot pays for itself only if it is at most one row in this many.
MIN_STRIDE = 8


def key_or_default(key: Array | None) -> Array:
    return jax.random.key(np.uint32(DEFAULT_SEED)) if key is None else key


def random_bits(key: Array, count: int, stream: Array | int = 0) -> Array:
    """`count` random uint32, from a counter that is mixed with each word of the key in turn.

    The mixing is MurmurHash3's last step. It takes one kernel, where `jax.random` takes ten.
    """
    bits = jnp.arange(1, count + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    for word in (jnp.uint32(stream), *jax.random.key_data(key)):
        bits += word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            bits = (bits ^ bits >> shift) * jnp.uint32(factor)
    return bits


def random_normal(bits: Array) -> Array:
    """A standard normal float32 for each of these, by Box and Muller's method on their halves."""
    radius, angle = (
        (half.astype(jnp.float32) + 0.5) / 65536 for half in (bits >> 16, bits & 65535)
    )
    return once(jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle))


def pilot_size(n: int, d: int) -> int:
    """The rows in the pilot sample: all n, or a number that does not depend on n."""
    size = max(PILOT_ROWS, PILOT_ROWS_PER_DIMENSION * d * (d + 1) // 2)
    return size if padded_length(n, d) >= MIN_STRIDE * size else n


def spread_rows(key: Array, weights: Array, size: int, stream: int = 0) -> Array:
    """One random row from each of `size` equal runs, so that no order of the rows is special.

    The runs end with the last row that has weight, so padding changes nothing.
    """
    places = jnp.arange(len(weights), dtype=jnp.uint32)
    extent = jnp.maximum(jnp.where(weights > 0, places + 1, 0).max(), size).astype(jnp.uint32)
    runs = jnp.arange(size + 1, dtype=jnp.uint32)
    longer = jnp.floor(runs.astype(jnp.float32) / size * (extent % size).astype(jnp.float32))
    edges = runs * (extent // size) + longer.astype(jnp.uint32)
    return edges[:-1] + random_bits(key, size, stream) % jnp.diff(edges)


def pilot_rows(key: Array, usable: Array, d: int) -> Array | None:
    """The rows of a pilot sample, or None if the table is too small for one."""
    size = pilot_size(len(usable), d)
    return None if size == len(usable) else spread_rows(key, usable, size)


def sample_rows(key: Array, usable: Array, d: int, size: int) -> Array | None:
    """`size` random rows, or None if that would not halve the table."""
    return spread_rows(key, usable, size) if padded_length(len(usable), d) > 2 * size else None


def first_rows(weights: Array, size: int) -> Array:
    """Where the first `size` rows with weight are, and then n. No step gathers sharded rows."""
    n = len(weights)
    places = jnp.where(weights > 0, jnp.arange(n, dtype=jnp.int32), n)

    def find(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, found, place = state
        return rows.at[found].set(place), found + 1, jnp.where(places > place, places, n).min()

    first = (jnp.full(size, n, jnp.int32), jnp.int32(0), places.min())
    return loops.while_loop(lambda state: (state[1] < size) & (state[2] < n), find, first)[0]


def subsample(rows: Array | None, turn: Array | int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays at these rows, or whole. Each `turn` moves on by one row, for a fresh sample."""
    if rows is None:
        return arrays
    picks = (rows + jnp.asarray(turn, rows.dtype)) % len(arrays[0])
    return tuple(array[picks] for array in arrays)
