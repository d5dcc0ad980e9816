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
