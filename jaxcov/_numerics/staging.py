"""How every stage is compiled: under jit, with float32 products at full precision."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp

P = ParamSpec("P")
R = TypeVar("R")


def precise(function: Callable[P, R]) -> Callable[P, R]:
    """Ask for the highest precision in every product that `function` traces.

    The default is bfloat16 on TPU and TF32 on recent GPUs. A `custom_jvp` rule is traced later,
    outside its caller's context, so it needs this decorator too.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


def stage(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a pure function, with the named arguments static."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        return cast(Callable[P, R], jax.jit(precise(function), static_argnames=static))

    return decorate


def select(condition: jax.Array | bool, if_true: R, if_false: R) -> R:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def blank(function: Callable[..., R], *args: Any) -> R:
    """Zeros shaped like the result of `function`, to start a loop that calls it only inside."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def on_host(value: Any) -> Any:
    """A small array as NumPy if it is known now, so that deciding by it compiles nothing."""
    return value if isinstance(value, jax.core.Tracer) else jax.device_get(value)


def maybe(condition: Any, function: Callable[[], R], otherwise: R | None) -> Any:
    """`function()` if the condition holds. Where that is known now, nothing else is compiled.

    Under a trace, None stands for zeros. The branch then sits in a loop of no step or one, because
    under vmap a `cond` takes both sides, while a loop is skipped if no member needs it.
    """
    if not isinstance(condition, jax.core.Tracer):
        return function() if on_host(condition) else otherwise

    def step(state: tuple[Any, R]) -> tuple[Any, R]:
        return jnp.zeros_like(condition), jax.lax.cond(state[0], function, lambda: state[1])

    first = (condition, blank(function) if otherwise is None else otherwise)
    return jax.lax.while_loop(lambda state: state[0], step, first)[1]


def held_fixed(value: jax.Array) -> jax.Array:
    """`stop_gradient`, at no cost for a value that is not traced."""
    return jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
