"""What every result has beside its arrays: its columns' names, and a way to be stored."""

import copy
import os
from collections.abc import Iterable
from typing import Any, Self

from jaxcov._fits import naming
from jaxcov._fits.containers import as_numbers


class Persistent:
    """The names are no part of the pytree, so fits of different tables share their programs."""

    location: Any
    columns: naming.Names | None = None

    def with_columns(self, names: Iterable[str] | None) -> Self:
        """This fit, with these names as its `columns`. A fit of a data frame has its names.

        The methods match a data frame's columns to them. A JAX transformation drops them.
        """
        columns, d = None if names is None else tuple(map(str, names)), self.location.shape[-1]
        if columns is not None and (len(columns) != d or isinstance(names, str)):
            raise ValueError(f"names must be a list of {d} names, one for each column.")
        fit = copy.copy(self)
        vars(fit)["columns"] = columns
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxcov.load` reads. It holds arrays and JSON, no pickle."""
        from jaxcov._fits import storing  # it imports every result class

        storing.save(self, path)

    def _matched(self, x: Any, *, by_column: bool = False) -> Any:
        """The rows as numbers. An answer `by_column` would be misread if they were reordered."""
        chosen = naming.positions(self.columns, naming.names_of(x))
        if chosen is not None and by_column:
            raise ValueError(
                "This gives a value for each column, so x must have just the fit's columns, in "
                "their order. Pass x[list(fit.columns)]."
            )
        return as_numbers(x if chosen is None else naming.select(x, chosen))

    def __copy__(self) -> Self:
        fit = object.__new__(type(self))
        vars(fit).update(vars(self))
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        from jaxcov._fits import storing

        return storing.from_state, (storing.to_state(self),)
