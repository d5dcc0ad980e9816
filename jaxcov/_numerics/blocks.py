"""Going over a very large table in blocks, so that no temporary is as large as the table."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# Whole-table operations are faster, so blocks start only where memory matters: 256 MB in float32.
LARGE = 1 << 26
BLOCKS = 32


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """`function(rows)`, for a function that treats each row on its own.

    With several devices the rows may be sharded, which a block would undo, so there are none.
    """
    if rows.size < LARGE or jax.device_count() > 1:
        return function(rows)
    size = -(-len(rows) // BLOCKS)

    # The last block is clamped to the table, and overwrites part of the one before it.
    def step(results: Array, start: Array) -> tuple[Array, None]:
        block = function(lax.dynamic_slice_in_dim(rows, start, size))
        return lax.dynamic_update_slice_in_dim(results, block, start, 0), None

    result = jax.eval_shape(function, rows)
    return lax.scan(step, jnp.zeros(result.shape, result.dtype), size * jnp.arange(BLOCKS))[0]
