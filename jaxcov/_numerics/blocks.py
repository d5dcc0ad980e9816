"""Rows that are held whole or taken in blocks, and what is computed from them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcov._runtime import loops
from jaxcov._runtime.kernels import take
from jaxcov._runtime.padding import LARGE
from jaxcov._runtime.sharding import is_on_mesh
from jaxcov._runtime.staging import blank

R = TypeVar("R")

# A block of this many values stays in a CPU's cache. An accelerator would be left waiting for so
# many small ones, and takes blocks only to save memory.
BLOCK = 1 << 20
ACCELERATOR_BLOCK = 1 << 25
MAX_BLOCKS = 128
# Scattered rows are gathered this many at a time.
FEW_ROWS = 1024
# XLA vectorises a kernel on several cores only if its rows divide evenly among them.
EVEN_SPLIT = 64
# The values in the widest SIMD vector.
LANES = 16


def _unchanged(block: R) -> R:
    return block


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """The rows `function(source) @ matrix`, a block at a time, so no temporary is table-sized."""

    source: Array
    function: Callable[[Array], Array] = Partial(_unchanged)  # noqa: RUF009 (a pytree)
    matrix: Array | None = None  # square
    least: int = dataclasses.field(default=0, metadata={"static": True})  # values in a block

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> Any:
        return self.source.dtype

    def _height(self, block: int) -> int:
        n, d = self.shape
        height = -(-n // min(-(-n * d // max(block, self.least)), MAX_BLOCKS))
        return min(height + -height % EVEN_SPLIT, n) if height > LANES * EVEN_SPLIT else height

    def read(self, start: Array | int, height: int) -> Array:
        """The block from row `start` on. The last is moved up to end with the table."""
        return self.made_of(lax.dynamic_slice_in_dim(self.source, start, height))

    def made_of(self, source: Array) -> Array:
        block = self.function(source)
        return block if self.matrix is None else block @ self.matrix

    def fold(self, step: Callable[[Array, int, R], R], first: R) -> R:
        """Run `step(start, height, state)` for each block, of the size that suits the device."""

        def run(block: int) -> Callable[[R], R]:
            height = self._height(block)
            count = -(-self.shape[0] // height)
            return lambda first: loops.fori_loop(
                0, count, lambda i, state: step(i * height, height, state), first
            )

        return loops.by_platform(first, cpu=run(BLOCK), accelerator=run(ACCELERATOR_BLOCK))

    def like(self, function: Callable[[Array], R]) -> R:
        """The shapes of `function` of one block."""
        return jax.eval_shape(lambda: function(self.read(0, self._height(BLOCK))))

    def map(self, function: Callable[[Array], R], into: R | None = None) -> R:
        """`function` of each block, joined along the rows. It may overwrite an earlier result."""

        def step(start: Array, height: int, results: R) -> R:
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(write, results, function(self.read(start, height)))

        def room_for(part: jax.ShapeDtypeStruct) -> Array:
            return jnp.zeros((self.shape[0], *part.shape[1:]), part.dtype)

        return self.fold(
            step, jax.tree.map(room_for, self.like(function)) if into is None else into
        )

    def stored(self, spare: Any = None) -> "Blocks":
        """The same rows computed once and kept, in the memory of `spare` if there is one."""
        return Blocks(self.map(_unchanged, None if spare is None else spare.source))


Rows = Array | Blocks


def is_long(table: Array) -> bool:
    """Whether to take the table a block at a time. Slicing sharded rows would gather them."""
    return table.size > 2 * BLOCK and not is_on_mesh(table)


def is_large(table: Array) -> bool:
    """Whether to keep no copy of the table."""
    return table.size >= LARGE and not is_on_mesh(table)


def map_rows(function: Callable[[Any], Array], table: Array, least: int = 0) -> Array:
    """`function`, which takes each row by itself, with no temporary as long as a long table.

    What it prepares is prepared again for each block, so it may ask for `least` values in one.
    """
    in_blocks = is_long(table) and table.size > least
    return Blocks(table, least=least).map(function) if in_blocks else function(table)


def total(weights: Array) -> Array:
    """The sum of the weights, kept away from zero."""
    return jnp.maximum(weights.sum(), 1e-6)


def sum_over_rows(function: Callable[[Array, Array], Array], rows: Rows, weights: Array) -> Array:
    """`function(rows, weights)`, a weighted sum over the rows, with each block read once."""
    if not isinstance(rows, Blocks):
        return function(rows, weights)

    def add(start: Array, height: int, earlier: Array) -> Array:
        own = lax.dynamic_slice_in_dim(weights, start, height)
        counted_before = jnp.arange(height) < start + height - len(weights)
        return earlier + function(rows.read(start, height), jnp.where(counted_before, 0, own))

    part = rows.like(lambda block: function(block, weights[: block.shape[0]]))
    return rows.fold(add, jnp.zeros(part.shape, part.dtype))


def sum_over_few_rows(
    function: Callable[[Array, Array], Array], rows: Blocks, weights: Array
) -> Array:
    """`sum_over_rows` that reads only the rows with weight."""
    n, height = len(weights), min(FEW_ROWS, len(weights))
    places = jnp.nonzero(weights, size=n + -n % height, fill_value=n)[0].reshape(-1, height)

    def of_block(number: Array | int) -> Array:
        block = rows.made_of(take(rows.source, jnp.minimum(places[number], n - 1)))
        return function(block, weights.at[places[number]].get(mode="fill", fill_value=0))

    count = jnp.sum(places[:, 0] < n)
    return loops.fori_loop(0, count, lambda i, sums: sums + of_block(i), blank(of_block, 0))


def row_sums(table: Array) -> Array:
    """For rows that are shorter than a SIMD vector, a product is three times as quick as a sum."""
    return table @ jnp.ones_like(table[0]) if table.shape[1] < LANES else table.sum(1)


def quadratic_values(rows: Rows, matrix: Array, vector: Array) -> Array:
    """y A yᵀ + b yᵀ for each row y, where A is `matrix` and b is `vector`."""
    if isinstance(rows, Blocks):
        return rows.map(lambda block: quadratic_values(block, matrix, vector))
    return row_sums((rows @ matrix + vector) * rows)
