"""Running a function of a table: as one traced program, or in an eager call stage by stage.

Stage by stage, the rows are padded to one of a few lengths, and a stage that the data does not call
for is never compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcov._runtime.padding import cut, is_on_host, pad
from jaxcov._runtime.programs import stage_by_stage
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage


class Outcome(NamedTuple):
    by_row: Any  # a pytree of arrays with an entry for each row, and laid out like the rows
    rest: Any  # a pytree of small arrays
    padding: int  # how many rows of NaN the function saw below the table


def is_eager(*values: object) -> bool:
    """Whether no trace is under way, and these pytrees' arrays are each on one device or none."""

    def is_elsewhere(leaf: object) -> bool:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return isinstance(leaf, jax.core.Tracer)
        return isinstance(leaf.sharding, jax.NamedSharding) or len(leaf.devices()) > 1

    probe = jax.device_put(np.float32(0))
    return not any(map(is_elsewhere, jax.tree.leaves((values, probe))))


def is_for_numpy(*arrays: Array | np.ndarray) -> bool:
    """Whether NumPy can work on these where they are, which compiles nothing."""
    return is_eager(arrays) and all(map(is_on_host, arrays))


def on_rows(*static: str) -> Callable[[Callable[..., tuple[Any, Any]]], Callable[..., Outcome]]:
    """Decorate a `function(x, beside, ...)` that only calls stages and chooses between them.

    `beside` is a pytree of arrays with an entry for each row, which are padded with zeros. The
    function returns the first two fields of an `Outcome`. It is then called with the number of rows
    first, since `x` may already have padding below them.
    """

    def decorate(function: Callable[..., tuple[Any, Any]]) -> Callable[..., Outcome]:
        whole = stage(*static)(over_rows(by_row=(True, False))(function))

        def run(n: int, x: Array, beside: Any, *arrays: Any, **options: Any) -> Outcome:
            if not is_eager(x, beside, arrays):
                by_row, rest = whole(x if len(x) == n else x[:n], beside, *arrays, **options)
                return Outcome(by_row=by_row, rest=rest, padding=0)
            rows = pad(x)
            padding = len(rows) - n
            extended = jax.tree.map(
                lambda a: np.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1)),
                jax.device_get(beside),
            )
            with stage_by_stage(rows):
                by_row, rest = function(rows, extended, *arrays, **options)
            if isinstance(x, np.ndarray):
                # JAX may read the caller's buffer in place, and the caller may then refill it.
                jax.block_until_ready((by_row, rest))
            by_row = jax.tree.map(lambda values: cut(values, n), by_row)
            return Outcome(by_row=by_row, rest=rest, padding=padding)

        return run

    return decorate
