"""A random subsample of the rows, for work that does not need all of them."""

import jax
import jax.numpy as jnp
from jax import Array

# The fewest rows in a pilot sample, and the fewest per dimension of the outer products.
PILOT_ROWS = 8192
PILOT_ROWS_PER_DIMENSION = 2
# A pilot pays for itself only if it is at most one row in this many.
MIN_STRIDE = 8


def pilot_stride(n: int, d: int) -> int:
    """How many rows each row of the pilot sample stands for; 1 if there is no pilot."""
    stride = n // max(PILOT_ROWS, PILOT_ROWS_PER_DIMENSION * d * (d + 1) // 2)
    return stride if stride >= MIN_STRIDE else 1


def subsample(key: Array, rows: Array, stride: int) -> Array:
    """One random row from each run of `stride` rows, so that no order of the rows is special."""
    if stride == 1:
        return rows
    runs = len(rows) // stride
    grouped = rows[: runs * stride].reshape(runs, stride, *rows.shape[1:])
    picks = jax.random.randint(key, (runs,), 0, stride, jnp.int32)
    return jax.vmap(lambda run, pick: run[pick])(grouped, picks)
