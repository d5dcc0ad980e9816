"""From whatever holds a table to an array of real numbers, with NaN for what is missing."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcov._fits.naming import column_name

# An array, a data frame, an Arrow table, or nested sequences of numbers.
TableLike = ArrayLike | Sequence[Any]

_EPOCH, _SECOND = np.datetime64(0, "s"), np.timedelta64(1, "s")
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_numbers(x: object) -> Array | np.ndarray:
    """`x` as an array of any shape. Durations become seconds, and dates seconds since 1970."""
    if not isinstance(x, jax.Array):
        x = _host_array(x)
    if not any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"x must hold real numbers, but its dtype is {x.dtype}.")
    return x


def _seconds(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] in ("Y", "M"):
        raise TypeError("x holds durations in months or years, which have no length in seconds.")
    return (times if times.dtype.kind == "m" else times - _EPOCH) / _SECOND


def _number(value: Any) -> float | None:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.timestamp()
    if isinstance(value, _TIMES):
        kind = "m8" if isinstance(value, datetime.timedelta | np.timedelta64) else "M8"
        exact = value.to_numpy() if hasattr(value, "to_numpy") else np.array(value, kind)
        return float(_seconds(exact))
    is_real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
    return float(value) if is_real else None


def _host_array(x: object) -> Array | np.ndarray:
    if isinstance(x, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(x)
        values = as_numbers(np.where(masked, np.nan, x.data) if x.dtype == object else x.data)
        return np.where(masked, np.nan, values)
    if isinstance(x, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in x):
        x = [as_numbers(row) for row in x]
    try:
        array = np.asarray(x)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(x)
    except ValueError as error:
        raise ValueError("x must be a table whose rows all have the same length.") from error
    if array.dtype.kind in "mM":
        return _seconds(array)
    if array.dtype != object:
        return array
    if array.ndim == 0:
        raise TypeError(f"x must be a dense array of numbers, not a {type(x).__name__}.")
    values = np.empty(array.shape)
    for index, value in np.ndenumerate(array):
        if (number := _number(value)) is None:
            column = column_name(x, index[-1])
            raise TypeError(f"x must hold real numbers, but column {column} holds {value!r}.")
        values[index] = number
    return values
