"""The estimator's options, as the flags give them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypedDict

import jaxcov

if TYPE_CHECKING:
    from jax import Array

    from jaxcov._cli.files.tables import Table
    from jaxcov._models import ModelName

# From about this many columns, the d² rows that the covariance's own tests need are seldom there.
MANY_COLUMNS = 50
# Leaving out incomplete rows matters once it loses this share of the rows that hold anything.
NOTABLE_LOSS = 0.03


class SharedKeywords(TypedDict):
    """The options that every estimator takes."""

    key: "Array | None"
    model: "ModelName"
    solver: "jaxcov.Filter | jaxcov.PrimalDual"


@dataclass(frozen=True, kw_only=True)
class Settings:
    eps: float
    solver: str
    seed: int | None
    model: "ModelName" = "auto"
    # These three are None where the table's shape decides.
    shrinkage: float | Literal["auto"] | None = None
    wide: bool | None = None
    rank: int | None = None
    assume_centered: bool = False
    # Without it, every row is judged, and those with missing cells are fitted if they are many.
    incomplete: Literal["drop", "use"] | None = None
    cells: bool = False
    weights: str | None = None  # a column's name
    by: str | None = None  # likewise

    @property
    def uses_incomplete(self) -> bool:
        return self.incomplete == "use"

    @property
    def allows_components(self) -> bool:
        """Components and poison scores are for whole rows of equal weight, about their own mean."""
        return not (self.uses_incomplete or self.weights or self.assume_centered)

    @property
    def uses_components(self) -> bool:
        return bool(self.wide) and self.allows_components

    def for_table(self, table: "Table") -> "Settings":
        """These settings, with the choices that were left to the table's shape."""
        complete, some = (int(table.usable_rows(uses_incomplete=h).sum()) for h in (False, True))
        d, wide, shrinkage, incomplete = (
            len(table.columns),
            self.wide,
            self.shrinkage,
            self.incomplete,
        )

        def is_wide(n: int) -> bool:
            return self.rank is not None or n <= d or (d >= MANY_COLUMNS and n < d * d)

        if incomplete is None:
            # Components need whole rows, and are worth more than a few rows with missing cells.
            most_lost = 1 if wide or self.rank else 0.5 if is_wide(some) else NOTABLE_LOSS
            incomplete = "use" if complete < max((1 - most_lost) * some, 2) else "drop"
        if wide is None:
            wide = is_wide(some if incomplete == "use" else complete)
        if shrinkage is None:
            shrinkage = "auto" if wide else 0.0
        return replace(self, wide=wide, shrinkage=shrinkage, incomplete=incomplete)

    def keywords(self) -> SharedKeywords:
        import jax

        return SharedKeywords(
            key=None if self.seed is None else jax.random.PRNGKey(self.seed),
            model=self.model,
            solver=jaxcov.Filter() if self.solver == "filter" else jaxcov.PrimalDual(),
        )


def as_flag(name: str, value: str | float | None = None) -> str:
    """One of the library's options, as it is typed on the command line."""
    return f"--{name}" if value is None else f"--{name} {value}"
