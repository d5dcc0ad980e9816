"""How a fit runs under vmap."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax

from jaxcov._runtime.loops import by_platform
from jaxcov._runtime.sharding import is_on_mesh

F = TypeVar("F", bound=Callable[..., Any])


def in_turn_on_cpu(function: F) -> F:
    """Under vmap on CPU, run `function` on one member after another. Keywords are static.

    In lockstep, every member takes both sides of each branch and as many steps as the slowest one
    at each level of loop, which costs four times as much. An accelerator has the width to spare,
    and a batch that is sharded over a mesh has to stay in lockstep.
    """

    @functools.wraps(function)
    def wrapper(*arrays: Any, **static: Any) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(arrays)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if not traced or any(map(is_on_mesh, leaves)):
            return function(*arrays, **static)

        @jax.jit
        def single(*leaves: Any) -> Any:
            return function(*structure.unflatten(leaves), **static)

        def batch(_: int, mapped: list[bool], *leaves: Any) -> tuple[Any, Any]:
            def member(own: list[Any]) -> Any:
                rest = iter(own)
                return single(
                    *(next(rest) if m else leaf for leaf, m in zip(leaves, mapped, strict=True))
                )

            own = [leaf for leaf, m in zip(leaves, mapped, strict=True) if m]
            result = by_platform(
                own, cpu=functools.partial(lax.map, member), accelerator=jax.vmap(member)
            )
            return result, jax.tree.map(lambda _: True, result)

        batched = jax.custom_batching.custom_vmap(single)
        batched.def_vmap(batch)
        return batched(*leaves)

    return cast(F, wrapper)
