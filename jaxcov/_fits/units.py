"""The origin and the unit that bring a table into the working type without losing digits."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcov._runtime.padding import room_for

# Rows that decide where a wide table is centred before it is narrowed. Any typical row would do.
CENTRING_ROWS = 1001
# Rows that are narrowed at a time, so that the float64 temporaries stay small.
NARROWING_ROWS = 1 << 14


class Units(NamedTuple):
    """The table is origin + remainder + unit · rows. The origin takes two floats to hold."""

    origin: Array | np.ndarray
    remainder: Array | np.ndarray
    unit: Array | np.ndarray
    roundoff: Array | np.ndarray | None = None  # as in `Columns`, if the type is a half one

    def precise_origin(self) -> np.ndarray:
        return np.asarray(self.origin, np.float64) + np.asarray(self.remainder, np.float64)


def loses_digits(x: Array | np.ndarray, dtype: np.dtype) -> bool:
    """Whether `x` is a host array that `dtype` cannot hold exactly."""
    return isinstance(x, np.ndarray) and not np.can_cast(x.dtype, dtype)


def narrow(x: np.ndarray, units: Units) -> np.ndarray:
    """(x − origin) / unit, subtracted before it is narrowed. Finite values stay finite.

    The result is padded, so that it need not be copied again.
    """
    dtype = units.unit.dtype
    origin, limit = units.precise_origin(), np.finfo(dtype).max
    rows = room_for(len(x), x.shape[1], dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(x), NARROWING_ROWS):
            block = x[start : start + NARROWING_ROWS]
            scaled = np.clip((block - origin) / np.asarray(units.unit), -limit, limit)
            rows[start : start + len(block)] = np.where(np.isfinite(block), scaled, np.nan)
    return rows
