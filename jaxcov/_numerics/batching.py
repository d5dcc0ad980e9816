"""How a solver runs under vmap."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def in_turn_on_cpu(function: F) -> F:
    """Under vmap on CPU, run `function` on one member after another. Keywords are static.

    In lockstep, every member takes both sides of each branch and as many steps as the slowest one
    at each level of loop, which costs four times as much. An accelerator has the width to spare,
    and a batch that is sharded over a mesh has to stay in lockstep.
    """

    @functools.wraps(function)
    def wrapper(*arrays: Any, **static: Any) -> Any:
        bound = functools.partial(function, **static)
        on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(arrays))
        if on_mesh or jax.default_backend() != "cpu" or static.get("progress") is not None:
            return bound(*arrays)
        return jax.custom_batching.sequential_vmap(bound)(*arrays)

    return cast(F, wrapper)
