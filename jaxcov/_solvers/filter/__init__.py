"""`Filter`, the tuned default solver."""

import dataclasses
from typing import ClassVar

import jax
from jax import Array

from jaxcov._runtime.batching import in_turn_on_cpu
from jaxcov._solvers.filter.conclusion import conclude
from jaxcov._solvers.filter.loop import filter_rows
from jaxcov._solvers.filter.mean import filter_mean
from jaxcov._solvers.filter.rounds import Options
from jaxcov._solvers.problem import (
    MAX_ROUNDS,
    Blank,
    MeanProblem,
    MeanSolution,
    Problem,
    Solution,
    blank_of,
    check_counts,
)

# Fewer steps than this could not rule out an eigenvalue over the threshold.
FEWEST_STEPS = 6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Filter:
    """The default solver: find where the rows look least Gaussian, and trim only what is in excess.

    Attributes:
        max_rounds: The most rounds of searching and trimming. Clean rows take one.
        lanczos_steps: The most Lanczos steps in one spectral test, at least 6.
        starts: Further random starts for the search for one non-Gaussian direction. More reach
            subtler attacks in more columns, and slow a fit that finds nothing. None takes none
            up to an `eps` of 0.12, and beyond it 256, or 64 in over 40 columns.
    """

    max_rounds: int = MAX_ROUNDS
    lanczos_steps: int = 16
    starts: int | None = None
    is_tuned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_counts(1, max_rounds=self.max_rounds)
        check_counts(FEWEST_STEPS, lanczos_steps=self.lanczos_steps)
        check_counts(0, starts=0 if self.starts is None else self.starts)

    def run(
        self, problem: Problem, *, model: str, centered: bool, is_short: bool = False
    ) -> tuple[Solution, Array]:
        """The solution under a model, and whether it takes the good rows to be Gaussian."""
        options = Options(
            model=model, centered=centered, is_short=is_short, **dataclasses.asdict(self)
        )
        return conclude(problem, filter_rows(problem, options), model)

    def solve(self, problem: Problem, *, centered: bool) -> Solution:
        return self.run(problem, model="gaussian", centered=centered)[0]

    def blank(self, problem: Problem) -> Blank:
        return blank_of(problem, forms=1, rounds=self.max_rounds)

    @in_turn_on_cpu
    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        return filter_mean(problem, max_rounds=self.max_rounds, lanczos_steps=self.lanczos_steps)
