"""Columns' names, and matching new rows to a fit by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

Names = tuple[str, ...]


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
    """Those of a data frame or an Arrow table, or the index of one of a frame's rows."""
    if hasattr(type(x), "column_names"):
        return tuple(map(str, x.column_names))
    if hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    return tuple(map(str, x.index)) if hasattr(x, "iloc") else None


def column_name(x: Any, index: int) -> str:
    names = names_of(x)
    return str(index) if names is None else repr(names[index])


def positions(fitted: Names | None, given: Names | None) -> list[int] | None:
    """Where each of the fit's columns is among the given ones, or None if they are in place.

    Columns that are only renamed are in place, so long as no name has moved.
    """
    if fitted is None or given is None:
        return None
    moved = any(
        ours != theirs and (ours in given or theirs in fitted)
        for ours, theirs in zip(fitted, given, strict=False)
    )
    if len(fitted) == len(given) and not moved:
        return None
    for name in fitted:
        if name not in given:
            raise ValueError(f"x has no column {name!r}, which the fit was made with.")
        if given.count(name) > 1 or fitted.count(name) > 1:
            raise ValueError(f"Columns cannot be matched by name, as several are called {name!r}.")
    return [given.index(name) for name in fitted]


def select(x: Any, chosen: list[int]) -> Any:
    """These columns of a pandas, Polars or Arrow table, or these cells of a pandas row."""
    if hasattr(x, "iloc"):
        return x.iloc[:, chosen] if x.ndim == 2 else x.iloc[chosen]
    return x.select(chosen) if hasattr(type(x), "column_names") else x[:, chosen]
