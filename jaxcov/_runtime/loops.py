"""`lax`'s control flow, for use inside `jax.shard_map` too.

There a value's type says over which mesh axes it varies, and a loop that starts from a constant is
refused. These versions mark whatever they carry as varying like the stage's arguments.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcov._runtime.programs import is_for_cpu

R = TypeVar("R")

_axes: contextvars.ContextVar[frozenset] = contextvars.ContextVar("axes", default=frozenset())


def _axes_of(value: Any) -> frozenset:
    traced = isinstance(value, jax.core.Tracer)
    return jax.typeof(value).manual_axis_type.varying if traced else frozenset()


@contextlib.contextmanager
def varying_like(values: Any) -> Iterator[None]:
    """Add the axes of these values to those that loops vary over. None starts afresh."""
    known = frozenset() if values is None else _axes.get()
    token = _axes.set(known.union(*map(_axes_of, jax.tree.leaves(values))))
    try:
        yield
    finally:
        _axes.reset(token)


def varying(tree: R) -> R:
    def cast(value: Any) -> Any:
        missing = tuple(_axes.get() - _axes_of(value))
        return lax.pcast(value, missing, to="varying") if missing else value

    return jax.tree.map(cast, tree) if _axes.get() else tree


def _marked(function: Callable[..., R]) -> Callable[..., R]:
    return (lambda *args: varying(function(*args))) if _axes.get() else function


def _whole(result: R) -> R:
    """Tell XLA to hoist nothing out of this loop: each hoisted piece is a kernel to compile."""
    return set_xla_metadata(result, _xla_disable_loop_instr_hoisting=True)


def while_loop(going: Callable[[R], Any], step: Callable[[R], R], first: R) -> R:
    return _whole(lax.while_loop(going, _marked(step), varying(first)))


def fori_loop(start: Any, end: Any, step: Callable[[Any, R], R], first: R) -> R:
    return _whole(lax.fori_loop(start, end, _marked(step), varying(first)))


def scan(
    step: Callable[[R, Any], tuple[R, Any]], first: R, *inputs: Any, **options: Any
) -> tuple[R, Any]:
    return lax.scan(_marked(step), varying(first), *inputs, **options)


def cond(condition: Any, if_true: Callable[..., R], if_false: Callable[..., R], *args: Any) -> R:
    return lax.cond(condition, _marked(if_true), _marked(if_false), *args)


def switch(index: Any, branches: Sequence[Callable[..., R]], *args: Any) -> R:
    return lax.switch(index, [_marked(branch) for branch in branches], *args)


def by_platform(*args: Any, cpu: Callable[..., R], accelerator: Callable[..., R]) -> R:
    """One of two ways to the same result, chosen when the program is lowered, or else now."""
    if is_for_cpu():
        return _marked(cpu)(*args)
    return lax.platform_dependent(*args, cpu=_marked(cpu), default=_marked(accelerator))


def each(function: Callable[[R], Array], items: R) -> Array:
    """`vmap`, but in turn on CPU, where it then shares its kernels with a single call's."""

    def in_turn(items: R) -> Array:
        return _whole(scan(lambda _, item: (None, function(item)), None, items)[1])

    return by_platform(items, cpu=in_turn, accelerator=jax.vmap(function))


def repeat(times: int, step: Callable[[Any, R], R], first: R) -> R:
    """A few cheap steps: a loop on CPU, where it compiles faster, and written out elsewhere."""

    def run(unroll: bool) -> Callable[[R], R]:
        return lambda first: _whole(lax.fori_loop(0, times, marked, first, unroll=unroll))

    marked = _marked(step)
    return by_platform(varying(first), cpu=run(False), accelerator=run(True))
