"""Going over a very large table in blocks, so that no temporary is as large as the table."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Whole-table operations are faster, so blocks start only where memory matters: 256 MB in float32.
LARGE = 1 << 26
BLOCKS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Deferred:
    """The rows `function(source)`, computed again in blocks each time that they are read."""

    source: Array
    function: jax.tree_util.Partial

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> Any:
        return self.source.dtype


Rows = Array | Deferred


def is_large(table: Array) -> bool:
    """With several devices the rows may be sharded, which blocks would undo, so none is large."""
    return table.size >= LARGE and jax.device_count() == 1


def map_rows(function: Callable[[Array], Array], rows: Rows) -> Array:
    """`function(rows)`, for a function that gives one number for each row."""
    if not isinstance(rows, Deferred):
        return function(rows)
    n = len(rows.source)
    size = -(-n // BLOCKS)

    # The last block is clamped to the table, and overwrites part of the one before it. Without
    # the checkpoint, the transposed loop would first compute and store all of the blocks.
    @jax.checkpoint
    def step(results: Array, start: Array) -> tuple[Array, None]:
        block = rows.function(lax.dynamic_slice_in_dim(rows.source, start, size))
        return lax.dynamic_update_slice_in_dim(results, function(block), start, 0), None

    return lax.scan(step, jnp.zeros(n, rows.dtype), size * jnp.arange(BLOCKS))[0]


def squared_norms(rows: Rows) -> Array:
    return map_rows(lambda block: jnp.sum(block**2, 1), rows)
