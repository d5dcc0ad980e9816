"""Three ways to hold the whitened rows, and the three things that are computed from them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Whole-table operations are faster, so blocks start only where memory matters: 256 MB in float32.
LARGE = 1 << 26
BLOCKS = 128
# From this many columns on, two panels take a fifth less time than one table. Narrower products
# lose as much in efficiency as they save in work. The cut is a multiple of the widest SIMD vector.
WIDE = 64
LANES = 16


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Panels:
    """The rows cut into two groups of columns, so that a symmetric product can skip a quarter."""

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.left), self.left.shape[1] + self.right.shape[1]

    @property
    def dtype(self) -> Any:
        return self.left.dtype


Rows = Array | Deferred | Panels


def product_in_panels(table: Array, matrix: Array) -> Array | Panels:
    """`table @ matrix`, in panels if it is wide enough to gain by them."""
    d = matrix.shape[1]
    if d < WIDE:
        return table @ matrix
    cut = LANES * round(0.4 * d / LANES)
    return Panels(table @ matrix[:, :cut], table @ matrix[:, cut:])


def is_large(table: Array) -> bool:
    """With several devices the rows may be sharded, which blocks would undo, so none is large."""
    return table.size >= LARGE and jax.device_count() == 1


def _map_rows(function: Callable[[Array], Array], rows: Array | Deferred) -> Array:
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
    if isinstance(rows, Panels):
        return squared_norms(rows.left) + squared_norms(rows.right)
    return _map_rows(lambda block: jnp.sum(block**2, 1), rows)


def inner_products(rows: Rows, vector: Array) -> Array:
    if isinstance(rows, Panels):
        cut = rows.left.shape[1]
        return rows.left @ vector[:cut] + rows.right @ vector[cut:]
    return _map_rows(lambda block: block @ vector, rows)


def quadratic_values(rows: Rows, matrix: Array, vector: Array) -> Array:
    """y A yᵀ + b yᵀ for each row y, where A is the symmetric `matrix` and b is `vector`."""
    if isinstance(rows, Panels):
        cut = rows.left.shape[1]
        images = rows.left @ matrix[:cut, :cut] + rows.right @ (2 * matrix[cut:, :cut])
        on_right = quadratic_values(rows.right, matrix[cut:, cut:], vector[cut:])
        return jnp.sum((images + vector[:cut]) * rows.left, 1) + on_right
    return _map_rows(lambda block: jnp.sum((block @ matrix + vector) * block, 1), rows)
