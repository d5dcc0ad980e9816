"""The estimator's options, as the flags give them."""

from dataclasses import dataclass
from typing import Any, Literal

import jaxcov


@dataclass(frozen=True, kw_only=True)
class Settings:
    eps: float
    solver: str
    seed: int | None
    model: str = "auto"
    # These three are None where the table's shape decides.
    shrinkage: float | Literal["auto"] | None = None
    wide: bool | None = None
    rank: int | None = None
    assume_centered: bool = False
    incomplete: Literal["drop", "use"] = "drop"
    cells: bool = False
    weights: str | None = None  # a column's name

    def options(self) -> dict[str, Any]:
        """The keywords that `robust_covariance` and `robust_covariance_cellwise` share."""
        import jax

        return {
            "key": None if self.seed is None else jax.random.PRNGKey(self.seed),
            "shrinkage": self.shrinkage or 0.0,
            "assume_centered": self.assume_centered,
            "model": self.model,
            "solver": jaxcov.Filter() if self.solver == "filter" else jaxcov.PrimalDual(),
        }
