"""Float64 for the few tables that need it, while JAX is set to float32.

A job's start and end can differ by less than float32 resolves of their spread, and then the fit is
singular though the table is not. Such a table is fitted again in float64. The result shows float32
like any other, and keeps what it measures rows by as NumPy float64.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcov._fits.units import CENTRING_ROWS
from jaxcov._runtime.running import is_plain_call
from jaxcov._status import Finding

if TYPE_CHECKING:
    from jaxcov._fits.base import Fit
    from jaxcov._fits.results import CovarianceFit

F = TypeVar("F", bound="Fit")

# A direction is real if the rows vary along it by this many of their own roundoffs.
LEAST_ROUNDOFFS = 100


def hides_a_direction(x: Array | np.ndarray, fit: "CovarianceFit", *, centered: bool) -> bool:
    """Whether the kept rows of this host table span more than the fit's rank."""
    if not (isinstance(x, np.ndarray) and fit.location.dtype == np.float32 and is_plain_call(fit)):
        return False
    if np.can_cast(x.dtype, np.float32) or any(d.platform == "tpu" for d in fit.rank.devices()):
        return False
    code, rank = jax.device_get((fit.status.code, fit.rank))
    if not code & Finding.SINGULAR or code & Finding.TOO_FEW_ROWS:
        return False
    kept = np.flatnonzero(jax.device_get(fit.weights) > 0.5)
    rows = x[kept[:: 1 + len(kept) // (CENTRING_ROWS + 2 * x.shape[1])]].astype(np.float64)
    rows = rows[np.isfinite(rows).all(1)]
    with np.errstate(over="ignore"):
        if len(rows) <= rank + 1 or np.array_equal(rows, rows.astype(np.float32)):
            return False
    sizes = np.abs(rows).max(0)
    offsets = (rows if centered else rows - rows[0]) / np.where(sizes > 0, sizes, 1)
    spreads = np.linalg.svd(offsets, compute_uv=False) / np.sqrt(rows.size)
    return bool(np.sum(spreads > LEAST_ROUNDOFFS * np.finfo(np.float64).eps) > rank)


def placed(fit: F) -> F:
    """A fit of host arrays moved to the device, but for private fields that would narrow."""
    narrows = fit.location.dtype != jax.dtypes.canonicalize_dtype(fit.location.dtype)
    is_float64 = narrows or fit._offset.dtype != fit.location.dtype
    names = [f.name for f in dataclasses.fields(fit) if not (is_float64 and f.name[0] == "_")]
    return dataclasses.replace(fit, **{name: jax.device_put(getattr(fit, name)) for name in names})


def fitted_in_float64(fit: Callable[[], F]) -> F:
    with jax.enable_x64(True):
        found = jax.device_get(fit())
    return placed(found)


def measured(function: Callable[..., Array], parameters: tuple, *rows: Array | np.ndarray) -> Array:
    """`function(*parameters, *rows)`, in the type of the fit's `parameters` if possible."""
    if jax.config.values["jax_enable_x64"] or jax.tree.leaves(parameters)[0].dtype != np.float64:
        return function(*parameters, *rows)
    if not is_plain_call(parameters, rows):
        return function(*jax.device_put(parameters), *rows)
    with jax.enable_x64(True):
        values = jax.device_get(function(*jax.device_put(parameters), *rows))
    return jax.device_put(values)
