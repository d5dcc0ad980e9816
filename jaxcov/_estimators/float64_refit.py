"""Float64 for the few tables that need it, while the fit is in float32.

Two columns, such as start and end timestamps, can differ by less than float32 resolves. A
direction counts if the rows vary along it by well over the rounding of their own values. A table
is fitted again if one that counts is too narrow for float32, or if a variance is out of its range.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxcov._fits.estimate import NOTABLE
from jaxcov._fits.precision import CENTRING_ROWS, loses_digits
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.supervised import SupervisedFit
from jaxcov._numerics.conditioning import resolution
from jaxcov._operator.whitening import NOISE_EPSILONS
from jaxcov._runtime.running import is_eager
from jaxcov._status import Finding

F = TypeVar("F", bound=CovarianceFit | SupervisedFit)
SINGLE, DOUBLE = np.finfo(np.float32), np.finfo(np.float64)
# A direction counts from this many machine epsilons of float64 values on.
LEAST_EPSILONS = 100
# A float32 whitening has three digits of a direction that is this wide, next to the columns.
WELL_RESOLVED = 1000 * SINGLE.eps


def _noise(rows: np.ndarray) -> np.ndarray:
    """Each column's rounding. Values that float32 holds were rounded to it, unless whole."""
    sizes = np.abs(rows).max(0)
    with np.errstate(over="ignore"):
        is_single = (rows == rows.astype(np.float32)).all(0)
    is_whole = (rows == np.round(rows)).all(0) & (sizes <= 2 / SINGLE.eps)
    single = SINGLE.eps * (sizes + NOISE_EPSILONS * np.abs(rows - rows[0]).mean(0))
    return np.where(is_single & ~is_whole, single, LEAST_EPSILONS * DOUBLE.eps * sizes)


def _directions(offsets: np.ndarray, noise: np.ndarray) -> int:
    """How many there are along which the rows vary by more than this noise in each column."""
    spreads = np.linalg.svd(offsets / np.where(noise > 0, noise, 1), compute_uv=False)
    return int(np.sum(spreads > np.sqrt(len(offsets))))


def _needs_float64(
    x: Array | np.ndarray, fit: CovarianceFit | SupervisedFit, *, centered: bool
) -> bool:
    """Whether to fit `x` again, after this float32 `fit` of it."""
    single = np.dtype(np.float32)
    if not (loses_digits(x, single) and fit.location.dtype == single and is_eager(fit)):
        return False
    if any(device.platform == "tpu" for device in fit.rank.devices()):
        return False
    code, rank, weights = jax.device_get((fit.status.code, fit.rank, fit.weights))
    if code & Finding.OVERFLOW:
        return True
    if not code & (Finding.SINGULAR | Finding.ILL_CONDITIONED) or code & Finding.TOO_FEW_ROWS:
        return False
    kept = np.flatnonzero((weights > 0.5) & np.isfinite(x).all(1))
    d = x.shape[1]
    if len(kept) <= d + 1:
        return bool(code & Finding.ILL_CONDITIONED)
    rows = np.asarray(x[kept[:: 1 + len(kept) // (CENTRING_ROWS + 2 * d)]], np.float64)
    offsets = rows if centered else rows - rows[0]
    narrowest = WELL_RESOLVED
    if fit._uses_incomplete:
        narrowest = np.sqrt(resolution(single, d) / NOTABLE)
    resolved = _directions(offsets, narrowest * np.abs(offsets).mean(0))
    return _directions(offsets, _noise(rows)) > min(rank, resolved)


def in_enough_precision(
    estimate: Callable[[Array | np.ndarray], F], x: Array | np.ndarray, *, centered: bool
) -> F:
    """`estimate(x)`, made again in float64 if the table needs that."""
    fit = estimate(x)
    if not _needs_float64(x, fit, centered=centered):
        return fit
    with jax.enable_x64(True):
        fit = jax.device_get(estimate(np.asarray(x, np.float64)))
    return fit._on_device()
