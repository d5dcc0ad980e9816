"""A random sample of the rows, for work that does not need all of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The fewest rows in a pilot sample, and the fewest per dimension of the outer products.
PILOT_ROWS = 8192
PILOT_ROWS_PER_DIMENSION = 2
# A pilot pays for itself only if it is at most one row in this many.
MIN_STRIDE = 8


def pilot_size(n: int, d: int) -> int:
    """The rows in the pilot sample: all n, or a number that does not depend on n."""
    size = max(PILOT_ROWS, PILOT_ROWS_PER_DIMENSION * d * (d + 1) // 2)
    return size if n >= MIN_STRIDE * size else n


def subsample(key: Array, size: int, *arrays: Array) -> tuple[Array, ...]:
    """One random row from each of `size` runs of rows, so that no order of the rows is special."""
    n = len(arrays[0])
    if size == n:
        return arrays
    edges = np.arange(size + 1) * n // size
    offsets = jax.random.bits(key, (size,), jnp.uint32) % np.diff(edges).astype(np.uint32)
    picks = edges[:-1].astype(np.uint32) + offsets
    return tuple(array[picks] for array in arrays)
