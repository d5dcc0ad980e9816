"""What a model returns: a solver's solution, and which model that stands for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._solvers.problem import Solution

# The models that can have made a fit. A fit holds a position, and its file holds the name.
NAMES = ("gaussian", "elliptical", "general", "few rows")
GAUSSIAN, ELLIPTICAL, GENERAL, FEW_ROWS = range(len(NAMES))


class Answer(NamedTuple):
    solution: Solution
    model: Array  # a position in NAMES
    parts: Any = None  # a pytree of what else the estimate is made of, or zeros

    def with_findings(self, findings: Array) -> "Answer":
        return self._replace(solution=self.solution._replace(findings=findings))

    @property
    def radial(self) -> Array | float:
        """What each row's offset was scaled by. Only the elliptical model does that."""
        return 1.0 if self.parts is None else jnp.where(self.parts.any(), self.parts, 1)
