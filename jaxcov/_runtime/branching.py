"""Choosing between stages by the data, so that a path that is not taken costs nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcov._runtime import loops
from jaxcov._runtime.staging import blank

R = TypeVar("R")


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


def until(done: Callable[[R], Any], step: Callable[[R], R], first: R, *, like: Any) -> R:
    """Steps from `first`, on the host unless `like` is traced.

    `first` may have None where the steps will put something. Under a trace, that starts as zeros.
    """
    if not isinstance(like, jax.core.Tracer):
        while not on_host(done(first)):
            first = step(first)
        return first

    def filled(part: Any, zeros: Any) -> Any:
        return zeros if part is None else part

    first = jax.tree.map(filled, first, blank(step, first), is_leaf=lambda part: part is None)
    return loops.while_loop(lambda last: ~done(last), step, first)


def iterate(
    step: Callable[..., R], first: tuple, carried: Callable[[R], tuple], going: Callable[[R], Any]
) -> R:
    """`step(*first)`, and then `step(*carried(last))` for as long as `going(last)`.

    On values that are known now the host runs the loop, so each step can choose its stages.
    """
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(first)):
        last = step(*first)
        while on_host(going(last)):
            last = step(*carried(last))
        return last

    def advance(state: tuple[tuple, R, Any]) -> tuple[tuple, R, Any]:
        last = step(*state[0])
        return carried(last), last, going(last)

    return loops.while_loop(
        lambda state: state[2], advance, (first, blank(step, *first), jnp.bool_(True))
    )[1]
