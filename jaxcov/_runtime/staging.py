"""How every stage is compiled: under jit, at full precision, whatever the caller's settings."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcov._runtime import programs
from jaxcov._runtime.loops import varying_like

P = ParamSpec("P")
R = TypeVar("R")

# Whether a stage is being traced. A stage that it calls is then part of its program.
_is_inside = contextvars.ContextVar("is_inside", default=False)


@contextlib.contextmanager
def _inside() -> Iterator[None]:
    if not _is_inside.get():
        programs.make_room()
    token = _is_inside.set(True)
    try:
        yield
    finally:
        _is_inside.reset(token)


def precise(function: Callable[P, R]) -> Callable[P, R]:
    """Trace `function` under the settings that it was written for.

    Products ask for the highest precision, since the default is bfloat16 on TPU and TF32 on recent
    GPUs. A `custom_jvp` rule is traced later, outside its caller's context, so it needs this too.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            varying_like((args, kwargs)),
            _inside(),
        ):
            return function(*args, **kwargs)

    return wrapper


def stage(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a pure function, with the named arguments static."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def alone(*args: P.args, **kwargs: P.kwargs) -> R:
            # jit keeps a trace by its arguments, so nothing may leak in from the caller.
            with varying_like(None):
                return precise(function)(*args, **kwargs)

        # Nor may a trace that is only for a CPU be taken for one that suits any device.
        for_cpu = functools.wraps(function)(lambda *args, **kwargs: alone(*args, **kwargs))
        jitted = [jax.jit(own, static_argnames=static) for own in (alone, for_cpu)]

        @functools.wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> R:
            # The options and the small constants of a call start on the host.
            with jax.transfer_guard_host_to_device("allow"):
                if _is_inside.get():
                    return jitted[programs.is_for_cpu()](*args, **kwargs)
                return cast(R, programs.call(alone, static, args, kwargs))

        return run

    return decorate


def select(condition: ArrayLike, if_true: R, if_false: R) -> R:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def blank(function: Callable[..., R], *args: Any) -> R:
    """Zeros shaped like the result of `function`, to start a loop that calls it only inside."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))
