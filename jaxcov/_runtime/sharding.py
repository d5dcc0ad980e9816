"""One code path for rows on one device, on an Auto mesh and on an Explicit mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

F = TypeVar("F", bound=Callable[..., Any])


def over_rows(*, by_row: bool | tuple[bool, ...]) -> Callable[[F], F]:
    """Let a `function(x, ...)` take rows on an Explicit mesh. Its keyword arguments are static.

    Explicit axes reject a sum over sharded rows, so they are handed to the compiler for the
    duration. A result, or each part of a tuple, comes back sharded like the rows if it is `by_row`,
    and otherwise replicated.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def run(x: Array, *arrays: Any, **static: Any) -> Any:
            sharding, call = jax.typeof(x).sharding, functools.partial(function, **static)
            if not sharding.mesh.explicit_axes:
                return call(x, *arrays)
            layout = jax.tree.map(
                lambda own: NamedSharding(sharding.mesh, jax.P(*tuple(sharding.spec)[:own])), by_row
            )
            axes = sharding.mesh.explicit_axes
            return jax.sharding.auto_axes(call, axes=axes, out_sharding=layout)(x, *arrays)

        return cast(F, run)

    return decorate


def is_on_mesh(value: ArrayLike) -> bool:
    """Whether the compiler may split this array over devices, as it cannot inside `shard_map`."""
    mesh = jax.typeof(value).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))
