"""A random sample of the rows, for work that does not need all of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The seed of the key that `key=None` stands for.
DEFAULT_SEED = 0
# The fewest rows in a pilot sample, and the fewest per dimension of the outer products.
PILOT_ROWS = 8192
PILOT_ROWS_PER_DIMENSION = 2
# A pilot pays for itself only if it is at most one row in this many.
MIN_STRIDE = 8


def key_or_default(key: Array | None) -> Array:
    return jax.random.key(DEFAULT_SEED) if key is None else key


def pilot_size(n: int, d: int) -> int:
    """The rows in the pilot sample: all n, or a number that does not depend on n."""
    size = max(PILOT_ROWS, PILOT_ROWS_PER_DIMENSION * d * (d + 1) // 2)
    return size if n >= MIN_STRIDE * size else n


def spread_rows(key: Array, n: int, size: int) -> Array:
    """One random row from each of `size` equal runs, so that no order of the rows is special."""
    edges = np.arange(size + 1) * n // size
    offsets = jax.random.bits(key, (size,), jnp.uint32) % np.diff(edges).astype(np.uint32)
    return offsets + edges[:-1].astype(np.uint32)


def pilot_rows(key: Array, n: int, d: int) -> Array | None:
    """The rows of a pilot sample, or None if the table is too small for one."""
    size = pilot_size(n, d)
    return None if size == n else spread_rows(key, n, size)


def sample_of(key: Array, size: int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays at `size` random rows, or whole if that would not halve them."""
    n = len(arrays[0])
    return subsample(spread_rows(key, n, size) if n > 2 * size else None, 0, *arrays)


def subsample(rows: Array | None, turn: Array | int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays at these rows, or whole. Each `turn` moves on by one row, for a fresh sample."""
    if rows is None:
        return arrays
    picks = (rows + jnp.asarray(turn, rows.dtype)) % len(arrays[0])
    return tuple(array[picks] for array in arrays)
