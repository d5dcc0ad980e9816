"""`Filter`, the tuned default solver: its settings, and its solution from the loop's last state."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxcov._numerics.blocks import total
from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget
from jaxcov._operator.certificate import is_far_off, make_certificate
from jaxcov._runtime.branching import in_turn_on_cpu
from jaxcov._solvers.filter import normality
from jaxcov._solvers.filter.gaps import GROSS
from jaxcov._solvers.filter.loop import State, filter_rows
from jaxcov._solvers.filter.mean import filter_mean
from jaxcov._solvers.filter.rounds import Options
from jaxcov._solvers.problem import (
    MAX_ROUNDS,
    MeanProblem,
    MeanSolution,
    Problem,
    Solution,
    check_counts,
    empty_rejection,
)
from jaxcov._solvers.rejection import Rejection, gaussian_distance_test
from jaxcov._status import Finding, ambiguity, flag, larger_eps

# Rows that needed no thinning count as Gaussian up to this departure, beyond what few rows add.
GAUSSIAN_ENOUGH = 0.5
# Thinned rows that get more than this share of their weight back are no outliers.
RESTORED = 0.25
# In units of eps·ln(1/eps): a status is ambiguous if the unthinned answer would add the first to
# the thinned one's error, and the estimate has moved toward it by the second.
MATTERS, MOVED = 1.0, 0.5
# The eps that a status names is this much over the least that would do.
SPARE = 1.1
# Fewer steps than this could not rule out an eigenvalue over the threshold.
FEWEST_STEPS = 6


def conclude(problem: Problem, state: State, model: str) -> tuple[Solution, Array]:
    """The solution, and whether it takes the good rows to be Gaussian."""
    eps, rows, kept = problem.eps, total(problem.usable), total(state.blended)
    top, unthinned, blend = state.top, state.unthinned, state.blend
    is_restored = blend.share > RESTORED
    is_thinned = (blend.apart > 0) & ~is_restored
    outliers = jnp.where(is_restored, unthinned.weights, state.weights) == 0
    most = normality.departure(0 * eps, 0 * rows, rows, eps, rows)[0] + GAUSSIAN_ENOUGH
    passes = (blend.departure < most) & ~is_far_off(top.eigenvalue, top.threshold, eps)

    group_was_kept = (unthinned.needed_eps > eps) & (unthinned.needed_eps < jnp.inf) & (eps > 0)
    flagged = jnp.maximum(jnp.where(outliers, problem.usable, 0).sum(), unthinned.wanted)
    too_many = flagged > allowance(eps, rows) + STRAY_ROWS
    # Thinning takes good rows with the bad, so it may want the whole budget.
    too_many |= ~is_restored & (blend.wanted > removal_budget(eps) * rows + STRAY_ROWS)
    group_was_kept &= ~is_thinned | too_many & (top.eigenvalue > top.threshold)
    too_many |= group_was_kept & (unthinned.harm > GROSS) & ~problem.discrete

    # A gross group goes at half its share, but the status would then be TOO_MANY_OUTLIERS.
    advised = SPARE * unthinned.needed_eps * jnp.where(unthinned.harm > GROSS, 2, 1)

    unit = -xlogy(eps, eps)
    # Errors add in quadrature to the sampling error, which is about d/√n.
    matters = MATTERS * unit * (MATTERS * unit + 2 * state.whitening.rank / jnp.sqrt(kept))
    is_ambiguous = (blend.apart**2 > matters) & (blend.share * blend.apart > MOVED * unit)
    is_ambiguous &= blend.departure < normality.FAR
    is_gaussian = (is_thinned | passes | (model == "gaussian")) & (model != "general")
    # The general model does not ask whether the rows are Gaussian, so it says only what it has
    # seen.
    has_evidence = (model == "auto") | (top.eigenvalue > top.threshold) | group_was_kept
    findings = (
        flag(Finding.NOT_GAUSSIAN, ~is_gaussian & has_evidence)
        | flag(Finding.OUT_OF_STEPS, blend.cut_short > 0)
        | flag(Finding.TOO_MANY_OUTLIERS, too_many & (eps > 0))
        | flag(Finding.GROUPS, group_was_kept & ~too_many)
        | flag(Finding.AMBIGUOUS, is_ambiguous)
        | jnp.where(group_was_kept, larger_eps(advised), 0)
        | jnp.where(is_ambiguous & ~group_was_kept, ambiguity(blend.apart), 0)
    )
    columns = problem.columns
    used = jnp.where(is_restored, unthinned.regions, state.regions.used)
    regions = state.regions._replace(used=used)
    solution = Solution(
        weights=state.blended,
        whitening=state.whitening,
        certificate=make_certificate(top.eigenvalue, top.threshold, eps),
        distance_test=gaussian_distance_test(state.whitening, columns.rounding, kept),
        rejection=Rejection(columns.centre, columns.scale, regions, state.fences),
        outliers=outliers,
        findings=findings,
        products=state.products,
    )
    return solution, is_gaussian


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
    is_filter: ClassVar[bool] = True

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

    def blank(self, problem: Problem) -> tuple[Rejection, None]:
        return empty_rejection(problem, self.max_rounds), None

    @in_turn_on_cpu
    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        return filter_mean(problem, max_rounds=self.max_rounds, lanczos_steps=self.lanczos_steps)
