"""Choosing by the data, so that a path that is not taken costs nothing, under vmap too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxcov._runtime import loops
from jaxcov._runtime.loops import by_platform
from jaxcov._runtime.sharding import is_on_mesh
from jaxcov._runtime.staging import blank

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])


def on_host(value: Any) -> Any:
    """A small array as NumPy if it is known now, so that deciding by it compiles nothing."""
    return value if isinstance(value, jax.core.Tracer) else jax.device_get(value)


def held_fixed(value: Any) -> Any:
    """`stop_gradient`, at no cost for a value that is not traced."""
    return jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value


def lazy_cond(condition: Any, function: Callable[[], R], otherwise: R | None) -> Any:
    """`function()` if the condition holds. Where that is known now, nothing else is compiled.

    Under a trace, None stands for zeros. The branch then sits in a loop of no step or one, because
    under vmap a `cond` takes both sides, while a loop is skipped if no member needs it.
    """
    if not isinstance(condition, jax.core.Tracer):
        return function() if on_host(condition) else otherwise

    def step(state: tuple[Any, R]) -> tuple[Any, R]:
        # Without the `cond`, the compiler could hoist the work out of the loop.
        return jnp.zeros_like(condition), loops.cond(state[0], function, lambda: state[1])

    first = (condition, blank(function) if otherwise is None else otherwise)
    return loops.while_loop(lambda state: state[0], step, first)[1]


def iterate(step: Callable[[R], R], first: R, going: Callable[[R], Any], *, like: Any) -> R:
    """Steps from `first`. Unless `like` is traced the host runs them, so each can pick its stages.

    `first` may have None where the steps will put something. Under a trace, that starts as zeros.
    """
    if not isinstance(like, jax.core.Tracer):
        while on_host(going(first)):
            first = step(first)
        return first

    def filled(part: Any, zeros: Any) -> Any:
        return zeros if part is None else part

    first = jax.tree.map(filled, first, blank(step, first), is_leaf=lambda part: part is None)
    return loops.while_loop(going, step, first)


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
