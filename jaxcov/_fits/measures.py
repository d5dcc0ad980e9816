"""Applying a measure to rows, old or new: any shape, any float type, one fit or a batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._fits.precision import Units, loses_digits, narrow
from jaxcov._numerics.blocks import map_rows
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_for_numpy, on_rows
from jaxcov._runtime.sharding import is_on_mesh
from jaxcov._runtime.staging import stage
from jaxcov._status import is_concrete

Parameters = TypeVar("Parameters")
# Given a pytree of a fit's parameters and rows in its units, a value or a vector for each row.
Measure = Callable[[Parameters, Array], Array]


def for_each_fit(function: Callable[..., Any], batch_axes: int) -> Callable[..., Any]:
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function


def measure_rows(
    measure: Measure[Parameters], parameters: Parameters, units: Units, x: Array | np.ndarray
) -> Array:
    """The measure of rows of shape (..., d), in the type of the first of the parameters."""
    if batch_axes := units.unit.ndim - 1:
        of_one_fit = functools.partial(measure_rows, measure)
        return for_each_fit(of_one_fit, batch_axes)(parameters, units, x)
    if x.ndim > 2 and isinstance(x, jax.Array) and is_on_mesh(x):
        # Axes that are sharded cannot be merged into one.
        return jax.vmap(functools.partial(measure_rows, measure, parameters, units))(x)
    d, dtype = x.shape[-1], jax.dtypes.canonicalize_dtype(jax.tree.leaves(parameters)[0].dtype)
    n = x.size // d
    rows = x.reshape(n, d) if isinstance(x, np.ndarray) else _reshaped(x, (n, d))
    is_narrowed = loses_digits(rows, dtype) and is_concrete(units.unit)
    if is_narrowed:
        rows = narrow(np.asarray(rows), jax.device_get(units))
    # Rows that are wider than the fit are narrowed once they are in its units.
    wider = isinstance(rows, jax.Array) and rows.dtype == np.float64
    rows = rows if rows.dtype == dtype or wider else rows.astype(dtype)
    pending = None if is_narrowed else units
    values = _measure(n, rows, None, parameters, pending, measure=measure).by_row
    return _reshaped(values, x.shape[:-1] + values.shape[1:])


def _reshaped(values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape and is_for_numpy(values):
        return beside(jax.device_get(values).reshape(shape), values)
    return values if values.shape == shape else values.reshape(shape)


@on_rows("measure")
@stage("measure")
def _measure(
    x: Array, _: None, parameters: Any, units: Units | None, *, measure: Measure[Any]
) -> tuple[Array, None]:
    def of_block(rows: Array) -> Array:
        if units is None:
            return measure(parameters, rows)
        origin, remainder, unit, _ = lax.stop_gradient(units)
        scaled = ((rows - origin - remainder) / unit).astype(unit.dtype)
        limit = jnp.finfo(unit.dtype).max
        # As in `narrow`, finite values stay finite.
        overflows = jnp.isinf(scaled) & jnp.isfinite(rows)
        return measure(parameters, jnp.where(overflows, jnp.sign(scaled) * limit, scaled))

    # A measure may factorise a d×d parameter, which only several times d rows repay.
    least = 2 * sum(np.size(leaf) for leaf in jax.tree.leaves(parameters))
    return map_rows(of_block, x, least), None
