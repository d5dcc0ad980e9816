"""The one way in for rows: from whatever holds a table to an array of real numbers.

What is missing becomes NaN, times become seconds, and columns are matched to a fit by name.
"""

import datetime
import itertools
import numbers
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxcov._numerics.row_counts import LIGHTEST
from jaxcov._runtime.running import is_for_numpy
from jaxcov._status import is_concrete

# An array, a table of pandas, polars, Arrow or xarray, or nested sequences of numbers.
TableLike = ArrayLike | Sequence[Any]

_EPOCH, _SECOND = np.datetime64(0, "s"), np.timedelta64(1, "s")
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
Names = tuple[str, ...]
# The most names in a message.
LISTED = 5


def as_numbers(x: object) -> Array | np.ndarray:
    """`x` as an array of any shape. Durations become seconds, and dates seconds since 1970."""
    if not isinstance(x, jax.Array):
        x = _host_array(x)
    elif jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize > 2 and is_for_numpy(x):
        # The host centres wide integers before it narrows them.
        x = x if x.committed else jax.device_get(x)
    if not any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"x must hold real numbers, but its dtype is {x.dtype}.")
    return x


def as_matrix(x: object) -> Array | np.ndarray:
    """`as_numbers`, for a table that has rows and columns."""
    x = as_numbers(x)
    if x.ndim != 2:
        hint = {1: " For one column, pass x[:, None].", 3: " For a batch of tables, use jax.vmap."}
        raise ValueError(
            f"x must have shape (rows, columns), but its shape is {x.shape}.{hint.get(x.ndim, '')}"
        )
    if 0 in x.shape:
        raise ValueError(f"x is empty: its shape is {x.shape}.")
    return x


def matched(x: object, columns: Names | None, *, in_order: bool = False) -> Array | np.ndarray:
    """`as_numbers`, with a table's columns picked by name. With `in_order`, none may move."""
    chosen = positions(columns, names_of(x))
    if chosen is not None and in_order:
        raise ValueError(
            "This gives a value for each column, so x must have just the fit's columns, in "
            "their order. Pass x[list(fit.columns)]."
        )
    return as_numbers(x if chosen is None else select_columns(x, chosen))


def as_scalar(
    name: str, value: object, dtype: np.dtype, rule: str, holds: Callable[[float], object]
) -> Array | np.ndarray:
    """`value` as a scalar of this type. It is checked if it is concrete."""
    if not isinstance(value, numbers.Real | jax.Array | np.ndarray) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if getattr(value, "ndim", 0) != 0:
        raise ValueError(f"{name} must be a scalar; for several values, use jax.vmap.")
    if isinstance(value, jax.Array) and not is_concrete(value):
        return value.astype(jax.dtypes.canonicalize_dtype(dtype))
    number = float(jax.device_get(value))
    if not holds(number):
        raise ValueError(f"{name} must be {rule}, not {number:g}.")
    return np.asarray(number, dtype)


def weights_as_given(values: TableLike | None, rows: int) -> Array | np.ndarray | None:
    """The sample weights. If they are concrete they are checked, and come as NumPy float64."""
    if values is None:
        return None
    try:
        values = as_numbers(values)
    except (TypeError, ValueError) as error:
        raise TypeError("sample_weight must hold one real number for each row.") from error
    if values.shape != (rows,):
        raise ValueError(
            f"sample_weight must have shape ({rows},), one for each row, not {values.shape}."
        )
    if not is_concrete(values) or not getattr(values, "is_fully_addressable", True):
        return values
    known = np.asarray(jax.device_get(values), np.float64)
    wrong = np.flatnonzero(~(np.isfinite(known) & (known >= 0)))
    if len(wrong):
        raise ValueError(
            f"sample_weight must be finite and at least 0, but at index {wrong[0]} it is "
            f"{known[wrong[0]]:g}."
        )
    return known


def as_weights(values: TableLike | None, rows: int, dtype: np.dtype) -> Array | np.ndarray | None:
    """The same in this type, with 1 as the largest if that is known."""
    known = weights_as_given(values, rows)
    if not isinstance(known, np.ndarray):
        return None if known is None else known.astype(dtype)
    if not known.any():
        raise ValueError("sample_weight is zero for every row.")
    return np.where(known > 0, np.maximum(known / known.max(), LIGHTEST), 0).astype(dtype)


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


def _columns(x: Any) -> list[Any] | None:
    """A data frame's columns if their types may differ, since one conversion would misread them."""
    kind = type(x)
    if hasattr(kind, "data_vars"):
        if len({variable.dims for variable in x.data_vars.values()}) > 1:
            raise ValueError("x must be a Dataset whose variables all have the same dimensions.")
        return list(x.data_vars.values())
    if hasattr(kind, "get_columns"):
        return x.get_columns()
    if hasattr(kind, "column_names"):
        return x.columns
    if hasattr(kind, "iloc") and x.ndim == 2:
        types = set(x.dtypes)
        is_plain = len(types) == 1 and isinstance(types.pop(), np.dtype)
        return None if is_plain else [column for _, column in x.items()]
    return None


def _column(x: object, index: int, column: Any) -> Array | np.ndarray:
    # Arrow would give a null among encoded values some other value.
    values = getattr(getattr(column, "type", None), "value_type", None)
    is_encoded = values is not None and hasattr(column.type, "index_type")
    try:
        return as_numbers(column.cast(values) if is_encoded else column)
    except TypeError as error:
        held = getattr(error, "held", None) or f"values of type {np.asarray(column).dtype}"
        raise _NotNumberError(column_name(x, index), held) from None


class _NotNumberError(TypeError):
    def __init__(self, column: str, held: str) -> None:
        super().__init__(column, held)
        self.column, self.held = column, held

    def __str__(self) -> str:
        return f"x must hold real numbers, but column {self.column} holds {self.held}."


def _host_array(x: object) -> Array | np.ndarray:
    if columns := _columns(x):
        return np.stack([_column(x, index, column) for index, column in enumerate(columns)], -1)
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
            raise _NotNumberError(column_name(x, index[-1]), repr(value))
        values[index] = number
    return values


@dataclass(frozen=True)
class NamedRows:
    """An array that passes for a data frame, so that a fit and its errors name the columns."""

    values: np.ndarray
    columns: Sequence[str]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


def with_names(values: np.ndarray, columns: Sequence[str] | None) -> NamedRows | np.ndarray:
    return values if columns is None else NamedRows(values, columns)


def names_of(x: Any) -> Names | None:
    """The column names of a data frame or of one of its rows, or else None."""
    if hasattr(type(x), "data_vars"):
        return tuple(map(str, x.data_vars))
    if hasattr(type(x), "isel"):
        is_labelled = x.ndim > 0 and x.dims[-1] in x.coords
        return tuple(map(str, x[x.dims[-1]].values)) if is_labelled else None
    if hasattr(type(x), "column_names"):
        return tuple(map(str, x.column_names))
    if hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    return tuple(map(str, x.index)) if hasattr(x, "iloc") else None


def column_name(x: Any, index: int) -> str:
    names = names_of(x)
    return str(index) if names is None else repr(names[index])


def outside_the_package() -> int:
    """The `stacklevel` at which the caller's warning points to its user's code."""
    frames = traceback.walk_stack(sys._getframe(1))
    inside = (frame.f_globals.get("__name__", "").startswith("jaxcov.") for frame, _ in frames)
    return 1 + len(list(itertools.takewhile(bool, inside)))


def _warn_of_changes(fitted: Names, given: Names) -> None:
    changes = [
        f"{theirs!r} in place of {ours!r}"
        for ours, theirs in zip(fitted, given, strict=True)
        if ours != theirs
    ]
    # A data frame without names has numbers.
    if changes and tuple(map(str, range(len(given)))) not in (fitted, given):
        more = f", and {len(changes) - LISTED} more" if len(changes) > LISTED else ""
        warnings.warn(
            f"x has {', '.join(changes[:LISTED])}{more}, and is read by position. If that is "
            "meant, pass an array, or rename the fit's columns by with_columns.",
            stacklevel=outside_the_package(),
        )


def positions(fitted: Names | None, given: Names | None) -> list[int] | None:
    """Where each of the fit's columns is among the given ones, or None if they are in place.

    Columns that may only be renamed are in place, with a warning, so long as no name has moved.
    """
    if fitted is None or given is None:
        return None
    moved = any(
        ours != theirs and (ours in given or theirs in fitted)
        for ours, theirs in zip(fitted, given, strict=False)
    )
    if len(fitted) == len(given) and not moved:
        _warn_of_changes(fitted, given)
        return None
    for name in fitted:
        if name not in given:
            raise ValueError(f"x has no column {name!r}, which the fit was made with.")
        if given.count(name) > 1 or fitted.count(name) > 1:
            raise ValueError(f"Columns cannot be matched by name, as several are called {name!r}.")
    return [given.index(name) for name in fitted]


def select_columns(x: Any, chosen: list[int]) -> Any:
    """These columns of a data frame, or these cells of its row."""
    if hasattr(type(x), "data_vars"):
        names = list(x.data_vars)
        return x[[names[index] for index in chosen]]
    if hasattr(type(x), "isel"):
        return x[..., chosen]
    if hasattr(x, "iloc"):
        return x.iloc[:, chosen] if x.ndim == 2 else x.iloc[chosen]
    return x.select(chosen) if hasattr(type(x), "column_names") else x[:, chosen]
