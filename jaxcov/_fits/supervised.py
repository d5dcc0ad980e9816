"""What the results of a regression and of a discriminant analysis share."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxcov._fits.base import Fit
from jaxcov._fits.tables import LISTED
from jaxcov._storage.formats import Stored

# The most lines in a summary's table, and what comes before each but the first.
SHOWN, INDENT = 20, "\n" + 15 * " "


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SupervisedFit(Fit):
    """A fit of predictors with their targets or classes, whose names are its `_labels`."""

    rank: Array
    collinear: Array
    _outliers: Array
    _labels: tuple[Hashable, ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"static": True}
    )

    _uses_incomplete: ClassVar[bool] = False

    @property
    def outliers(self) -> Array:
        """(n,) booleans: the rows that were removed outright, and those that had no weight."""
        return self._outliers

    @property
    def _label_count(self) -> int:
        """How many targets or classes the arrays have."""
        raise NotImplementedError

    @property
    def _predictors(self) -> list[str]:
        return list(self.columns or (f"x{index}" for index in range(len(self.location))))

    def _summary(self) -> tuple[str, dict[str, str]]:
        names = listed(self._predictors, jax.device_get(self.collinear))
        lines = {"collinear": f"{names}: constant, or set by each other"} if names else {}
        return "", lines | super()._summary()[1]

    def __getstate__(self) -> Stored:
        return super().__getstate__() | {"labels": list(self._labels)}

    def __setstate__(self, state: Stored) -> None:
        super().__setstate__(state)
        if len(state["labels"]) != self._label_count:
            raise ValueError("its labels do not go with its arrays")
        vars(self)["_labels"] = vars(self._precise)["_labels"] = tuple(state["labels"])


def listed(names: Iterable[Hashable], chosen: Array | np.ndarray) -> str:
    """The names whose place is true in `chosen`, or the first few."""
    shown = [repr(name) for name, own in zip(names, np.ravel(chosen), strict=True) if own]
    return ", ".join(shown[:LISTED]) + f" and {len(shown) - LISTED} more" * (len(shown) > LISTED)


def in_columns(lines: list[list[str]]) -> str:
    """A table for a summary, with names on the left and numbers aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*lines[:SHOWN], strict=True)]
    shown = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in lines[:SHOWN]
    ]
    return INDENT.join(shown + [f"and {len(lines) - SHOWN} more"] * (len(lines) > SHOWN))
