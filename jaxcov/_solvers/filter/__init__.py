"""`Filter`, the tuned default solver."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxcov._numerics.sampling import tested_size
from jaxcov._numerics.simplex import removal_budget
from jaxcov._operator.certificate import make_certificate
from jaxcov._runtime.batching import in_turn_on_cpu
from jaxcov._solvers import nulls
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.filter.law import FORMS_PER_ROUND, ByLaw, Tested
from jaxcov._solvers.filter.mean import filter_mean
from jaxcov._solvers.filter.pilots import filter_table
from jaxcov._solvers.filter.rule import Rule, S
from jaxcov._solvers.filter.state import FilterState, Plan, exceeds_eps
from jaxcov._solvers.problem import (
    MeanProblem,
    MeanSolution,
    Problem,
    Solution,
    check_counts,
)
from jaxcov._solvers.suspects import no_suspects
from jaxcov._status import Finding, flag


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

    max_rounds: int = 24
    lanczos_steps: int = 16
    starts: int | None = None
    is_tuned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_counts(1, max_rounds=self.max_rounds)
        check_counts(FORMS_PER_ROUND, lanczos_steps=self.lanczos_steps)
        check_counts(0, starts=0 if self.starts is None else self.starts)

    def solve(self, problem: Problem, *, centered: bool) -> Solution:
        return solution_by_law(problem, run(self, problem, ByLaw(self.starts), centered=centered))

    def no_trace(self, x: Array) -> None:
        return None

    @in_turn_on_cpu
    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        return filter_mean(problem, max_rounds=self.max_rounds, lanczos_steps=self.lanczos_steps)


def run(solver: Filter, problem: Problem, rule: Rule[S], *, centered: bool) -> FilterState[S]:
    """The loop under this rule, within the solver's limits."""
    plan = Plan(centered, max_rounds=solver.max_rounds, lanczos_steps=solver.lanczos_steps)
    return filter_table(problem, rule, plan=plan)


def solution_of(problem: Problem, state: FilterState[S]) -> Solution:
    """What the loop has to say under any rule."""
    weights, count, frame = state.fit
    return Solution(
        weights=weights,
        frame=frame,
        certificate=make_certificate(state.eigenvalue, state.threshold, problem.eps),
        detector=gaussian_detector(frame, no_suspects(problem.x), problem.columns.rounding, count),
        findings=flag(Finding.OUT_OF_STEPS, state.progress.cut_short),
        products=state.products,
        tested=np.int32(tested_size(problem.x)),
    )


def solution_by_law(problem: Problem, state: FilterState[Tested]) -> Solution:
    solution, tested = solution_of(problem, state), state.suspects.without_untested()
    too_many = exceeds_eps(problem, state.wanted)
    heavy = (too_many | (state.eigenvalue > state.threshold)) & (tested.width > nulls.HEAVY_WIDTH)
    # Over the budget, the tests' flags are not those of the rows.
    flags = tested.flags * (state.wanted <= removal_budget(problem.eps) * problem.usable.sum())
    return solution._replace(
        detector=solution.detector._replace(suspects=tested.suspects, flags=flags),
        findings=solution.findings
        | flag(Finding.TOO_MANY_OUTLIERS, too_many)
        | flag(Finding.HEAVY_TAILS, heavy),
    )
