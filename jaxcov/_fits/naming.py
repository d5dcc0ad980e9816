"""Columns' names, and matching new rows to a fit by them."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

Names = tuple[str, ...]
# The most names in a message.
LISTED = 5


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
    """Those of a frame of any library, or the labels of one of its rows."""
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
    # A frame without names has numbers.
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


def select(x: Any, chosen: list[int]) -> Any:
    """These columns of a frame, or these cells of its row."""
    if hasattr(type(x), "data_vars"):
        names = list(x.data_vars)
        return x[[names[index] for index in chosen]]
    if hasattr(type(x), "isel"):
        return x[..., chosen]
    if hasattr(x, "iloc"):
        return x.iloc[:, chosen] if x.ndim == 2 else x.iloc[chosen]
    return x.select(chosen) if hasattr(type(x), "column_names") else x[:, chosen]
