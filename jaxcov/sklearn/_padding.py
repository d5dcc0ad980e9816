"""Few array shapes, so that folds and classes of different sizes share a compiled program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcov import CovarianceFit, Status

# Fewer rows than this are fitted in milliseconds, whatever their number.
_FEWEST_ROWS = 512
# From this many rows on, padding adds at most an eighth instead of doubling them.
_MANY_ROWS = 16_384


def padded(x: np.ndarray) -> np.ndarray:
    """`x` with rows of NaN below it, which the estimator ignores."""
    power = max(_FEWEST_ROWS, 1 << (len(x) - 1).bit_length())
    step = power if power <= _MANY_ROWS else power // 16
    return np.pad(x, ((0, -len(x) % step), (0, 0)), constant_values=np.nan)


def on_rows(method: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """A method of the fit, on any number of rows."""
    return np.array(method(padded(x)), np.float64)[: len(x)]


def without_padding(fit: CovarianceFit, x: np.ndarray) -> CovarianceFit:
    """A fit of `padded(x)` as a fit of `x`."""
    incomplete = np.count_nonzero(~np.isfinite(x).all(axis=1))
    code = int(fit.status) & ~(0 if incomplete else int(Status.NONFINITE_ROWS))
    return dataclasses.replace(
        fit,
        weights=jax.device_put(np.asarray(fit.weights)[: len(x)]),
        nonfinite_rows=jax.device_put(np.int32(incomplete)),
        status=Status(jax.device_put(np.int32(code))),
    )
