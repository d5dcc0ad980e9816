"""`Filter`, the tuned default solver."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxcov._numerics.sampling import tested_size
from jaxcov._operator.certificate import make_certificate
from jaxcov._runtime.batching import in_turn_on_cpu
from jaxcov._solvers import nulls
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.filter.judge import wants_too_much
from jaxcov._solvers.filter.mean import filter_mean
from jaxcov._solvers.filter.pilots import run_pilots
from jaxcov._solvers.filter.rounds import FORMS_PER_ROUND, run_rounds
from jaxcov._solvers.filter.state import Plan, draw_noise, first_state
from jaxcov._solvers.problem import (
    MeanProblem,
    MeanSolution,
    Problem,
    Solution,
    check_counts,
)
from jaxcov._status import Finding, flag

# The chance that a spectral test stops before it sees an eigenvalue 10% over the threshold. With a
# pilot there are two tests, the second started from the first's Ritz vector, and steps are dear.
MISS = 0.02
MISS_IN_PILOT = 0.3
MISS_AFTER_PILOT = 0.3
# A pilot's whitening is far noisier than this, and all the rows are judged after it.
SETTLED_IN_PILOT = 0.2
RESIDUAL_IN_PILOT, RESIDUAL_AFTER_PILOT = 0.06, 0.08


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
        plan = Plan(
            centered, self.max_rounds, self.lanczos_steps, MISS, thorough=True, starts=self.starts
        )
        noise = draw_noise(problem)
        if problem.sampled is None:
            state = first_state(problem)
        else:
            state = run_pilots(
                problem,
                noise,
                plan._replace(
                    miss=MISS_IN_PILOT, settled=SETTLED_IN_PILOT, residual=RESIDUAL_IN_PILOT
                ),
            )
            plan = plan._replace(
                miss=MISS_AFTER_PILOT, thorough=False, residual=RESIDUAL_AFTER_PILOT
            )
        state = run_rounds(problem, state, noise, plan)
        judgement, count, frame = state.fit

        too_many = wants_too_much(problem, judgement)
        failed = too_many | (state.eigenvalue > state.threshold)
        findings = (
            flag(Finding.OUT_OF_STEPS, ~state.done)
            | flag(Finding.TOO_MANY_OUTLIERS, too_many)
            | flag(Finding.HEAVY_TAILS, failed & (judgement.width > nulls.HEAVY_WIDTH))
        )
        detector = gaussian_detector(frame, judgement.suspects, problem.columns.rounding, count)
        return Solution(
            weights=judgement.weights,
            frame=frame,
            certificate=make_certificate(state.eigenvalue, state.threshold, problem.eps),
            detector=detector._replace(flags=judgement.flags),
            findings=findings,
            products=state.products,
            tested=np.int32(tested_size(problem.x)),
        )

    def no_trace(self, x: Array) -> None:
        return None

    @in_turn_on_cpu
    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        return filter_mean(problem, max_rounds=self.max_rounds, lanczos_steps=self.lanczos_steps)
