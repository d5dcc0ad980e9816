"""One code path for rows on one device, on an Auto mesh and on an Explicit mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

R = TypeVar("R")


def over_rows(function: Callable[..., tuple[Any, R]], x: Array, *args: Any) -> tuple[Any, R]:
    """Call `function(x, *args)`, which returns arrays with one entry per row, and a pytree of small
    arrays.

    Explicit axes reject a sum over sharded rows, so they are handed to the compiler for the
    duration. The first result comes back sharded like the rows, and the second replicated.
    """
    sharding = jax.typeof(x).sharding
    mesh = sharding.mesh
    if not mesh.explicit_axes:
        return function(x, *args)
    by_row = NamedSharding(mesh, PartitionSpec(sharding.spec[0]))
    layout = (by_row, NamedSharding(mesh, PartitionSpec()))
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=layout)(x, *args)


def is_on_mesh(value: ArrayLike) -> bool:
    """Whether the compiler may split this array over devices, as it cannot inside `shard_map`."""
    mesh = jax.typeof(value).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))
