"""More digits than float32 has. A number that needs them is held as two float32: its nearest value,
and the remainder.

That is how a table's origin is held, so that timestamps keep their variance. It is also how a
float64 fit lives in a process that is set to float32, with the same pytree as any other fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._numerics.columns import QUARTER
from jaxcov._numerics.sampling import DEFAULT_SEED
from jaxcov._runtime.padding import room_for
from jaxcov._runtime.running import is_eager

# Rows that decide where a table is centred before it is narrowed. Any typical row would do.
CENTRING_ROWS = 1001
# Values that are narrowed at a time, so that the float64 temporaries stay in a CPU's cache.
NARROWED_AT_ONCE = 1 << 16


def value_and_remainder(exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two float32 arrays whose sum has 48 bits of `exact`."""
    with np.errstate(over="ignore", invalid="ignore"):
        value = exact.astype(np.float32)
        return value, np.where(np.isfinite(value), exact - value, 0).astype(np.float32)


def is_float64(tree: object) -> bool:
    """Whether any array in this pytree is."""
    return any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(tree))


def loses_digits(x: Array | np.ndarray, dtype: np.dtype) -> bool:
    """Whether `x` is a host array that `dtype` cannot hold exactly."""
    return isinstance(x, np.ndarray) and not np.can_cast(x.dtype, dtype)


def in_own_precision(function: Callable[..., Any], parameters: tuple, *rows: Any) -> Any:
    """`function(*parameters, *rows)`, in float64 if the parameters have it.

    That result is then NumPy. Under a trace the rows have float32's digits, and the parameters are
    rounded to match.
    """
    if jax.config.values["jax_enable_x64"] or not is_float64(parameters):
        return function(*parameters, *rows)
    if not is_eager(rows):
        # Left to JAX, the rounded copies would be cached, and come back in the next eager call.
        single = jax.tree.map(
            lambda a: value_and_remainder(a)[0] if is_float64(a) else a, parameters
        )
        return function(*single, *rows)
    with jax.enable_x64(True):
        return jax.device_get(function(*parameters, *rows))


class Units(NamedTuple):
    """The table is origin + remainder + unit · u, and a fit's other parts describe the rows u."""

    origin: Array | np.ndarray
    remainder: Array | np.ndarray
    unit: Array | np.ndarray
    roundoff: Array | np.ndarray | None = None  # as in `Columns`, if the type is a half one

    def precise_origin(self) -> np.ndarray:
        return np.asarray(self.origin, np.float64) + np.asarray(self.remainder, np.float64)

    def restore(self, rows: Any) -> Any:
        """From u to the table's own units."""
        return self.origin + (self.remainder + rows * self.unit)


def choose_units(x: np.ndarray, *, centered: bool, isotropic: bool) -> Units:
    """Medians and spreads of a sample, or of all rows if its median is not in their middle half."""
    usable = np.flatnonzero(np.isfinite(x).any(1))
    if len(usable) > CENTRING_ROWS:
        rows = np.random.default_rng(DEFAULT_SEED).choice(usable, CENTRING_ROWS, replace=False)
        units = _median_and_spread(x[rows], centered, isotropic)
        origin = units.precise_origin()
        sides = [np.count_nonzero(side, 0) for side in (x < origin, x > origin)]
        if centered or np.max(sides) <= (1 - QUARTER) * len(usable):
            return units
    return _median_and_spread(x[usable], centered, isotropic)


def _median_and_spread(rows: np.ndarray, centered: bool, isotropic: bool) -> Units:
    sample = rows.astype(np.float64) if len(rows) else np.zeros((1, rows.shape[1]))
    # Each column goes by the values that it has, and by zero if it has none here.
    sample[~np.isfinite(sample)] = np.nan
    sample[0, np.isnan(sample).all(0)] = 0
    info = np.finfo(np.float32)
    middle = np.nanquantile(sample, 0.5, axis=0, method="lower") * (not centered)
    middle = np.clip(middle, -info.max, info.max)
    spread = np.nanquantile(np.abs(sample - middle), 0.5, axis=0, method="higher")
    spread = np.full_like(spread, spread.max()) if isotropic else spread
    # A power of two, so that scaling rounds nothing.
    exponent = np.clip(np.frexp(spread)[1], info.minexp + 2, info.maxexp - 2)
    return Units(*value_and_remainder(middle), unit=np.ldexp(1.0, exponent).astype(np.float32))


def narrow(x: np.ndarray, units: Units) -> np.ndarray:
    """(x − origin) / unit, subtracted before it is narrowed. Finite values stay finite.

    The result is padded, so that it need not be copied again.
    """
    dtype = jax.dtypes.canonicalize_dtype(units.unit.dtype)
    origin, limit = units.precise_origin(), np.finfo(dtype).max
    rows, height = room_for(len(x), x.shape[1], dtype), -(-NARROWED_AT_ONCE // x.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(x), height):
            block = x[start : start + height]
            scaled = np.clip((block - origin) / np.asarray(units.unit), -limit, limit)
            rows[start : start + len(block)] = np.where(np.isfinite(block), scaled, np.nan)
    return rows


def overflows(values: ArrayLike, *, squares: bool = False) -> np.ndarray:
    """Which values float32 cannot hold. Among `squares`, those that would vanish count too."""
    sizes, limits = np.abs(values), np.finfo(np.float32)
    return (sizes > limits.max) | (squares & (sizes > 0) & (sizes < limits.tiny))
