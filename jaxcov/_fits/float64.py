"""A float64 fit in a process that is set to float32: a refit, or one that was stored elsewhere.

It shows float32 like any other. JAX would narrow what it measures rows by at every transfer, so
each such number is held as a complex64: its float32 value, plus i times what that leaves out. Such
a fit has the same pytree as any other, and stacking the two kinds fills in zeros.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.running import is_eager
from jaxcov._status import is_concrete

if TYPE_CHECKING:
    from jaxcov._fits.base import Fit

F = TypeVar("F", bound="Fit")

# The fields that measure rows.
_MEASURING = ("_model", "_offset")


def is_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def is_wide(tree: object) -> bool:
    """Whether any number in this pytree has more digits than a float32."""
    types = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(tree))
    return any(dtype is not None and dtype in (np.float64, np.complex64) for dtype in types)


def paired(value: Any) -> Any:
    if not is_wide(value):
        return value
    single = value.astype(np.float32)
    return (single + 1j * np.where(np.isfinite(single), value - single, 0)).astype(np.complex64)


def widened(value: Any) -> Any:
    """A float or a pair in float64, on the host unless it is traced."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return value
    value = np.asarray(jax.device_get(value)) if is_concrete(value) else value
    whole = value.real.astype(np.float64)
    return whole + value.imag.astype(np.float64) if value.dtype == np.complex64 else whole


def unpaired(fit: F) -> F:
    """The fit with all the digits that it has, as it is stored."""
    if fit._float64 is not None:
        return fit._float64
    if not is_wide(fit._offset) or not is_concrete(fit._offset):
        return fit
    fields = {name: getattr(fit, name) for name in (*_MEASURING, "_units") if hasattr(fit, name)}
    return fit._with(**jax.tree.map(widened, fields))


def placed(host: F) -> F:
    """A fit of host arrays on the device. If that narrows it, it remembers what it was."""
    if is_enabled() or not is_wide(host._offset):
        return jax.device_put(host)
    with np.errstate(over="ignore", invalid="ignore"):
        shown = host._in_float32() if is_wide(host.location) else host
        fields = {name: getattr(host, name) for name in _MEASURING if hasattr(host, name)}
        fit = jax.device_put(dataclasses.replace(shown, **jax.tree.map(paired, fields)))
    return fit._with(_float64=host._with(status=shown.status))


def measured(
    function: Callable[..., Any], parameters: tuple, *rows: Array | np.ndarray, wide: bool = False
) -> Any:
    """`function(*parameters, *rows)`, computed in float64 if the parameters have those digits.

    The result is in the process's own type, unless it is wanted `wide` and can be NumPy.
    """
    types = {leaf.dtype for leaf in jax.tree.leaves(parameters)}
    if not is_wide(parameters) or (is_enabled() and np.dtype(np.complex64) not in types):
        return function(*parameters, *rows)
    own, is_now = jax.dtypes.canonicalize_dtype(np.float64), is_eager(parameters, rows)

    def in_float64(parameters: tuple, rows: tuple) -> Any:
        values = function(*jax.device_put(jax.tree.map(widened, parameters)), *rows)
        if wide and is_now:
            return jax.device_get(values)
        return jax.tree.map(lambda part: part.astype(own) if is_wide(part) else part, values)

    fixed = jax.tree.map(held_fixed, (parameters, rows))
    if is_now:
        with jax.enable_x64(True):
            return in_float64(*fixed)
    values = _with_x64(in_float64, *fixed)
    if not (isinstance(values, jax.Array) and values.dtype == own):
        return values
    # JAX would transpose outside that setting, so the derivatives are those of the narrowed fit.
    narrowed = jax.tree.map(lambda leaf: leaf.real, jax.device_put(parameters))
    return values + _tangent_alone(function(*narrowed, *rows).astype(own))


def _with_x64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with float64 enabled, also when a `vmap` comes to it after a `jit`."""
    leaves: list[Any]
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    traced = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]

    def call(*tracers: Array) -> Any:
        given = dict(enumerate(leaves)) | dict(zip(traced, tracers, strict=True))
        with jax.enable_x64(True):
            return function(*structure.unflatten(given.values()))

    def batch(_: int, mapped: list[bool], *tracers: Array) -> tuple[Any, Any]:
        values = _with_x64(jax.vmap(call, [0 if own else None for own in mapped]), *tracers)
        return values, jax.tree.map(lambda _: True, values)

    batchable = jax.custom_batching.custom_vmap(call)
    batchable.def_vmap(batch)
    return batchable(*(leaves[place] for place in traced))


@jax.custom_jvp
def _tangent_alone(values: Array) -> Array:
    return jnp.zeros_like(values)


_tangent_alone.defjvps(lambda tangent, *_: tangent)
