"""`PrimalDual`, the paper's solver."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.row_counts import kept_share
from jaxcov._numerics.simplex import removal_budget
from jaxcov._operator.certificate import make_certificate
from jaxcov._operator.points import vectors
from jaxcov._runtime.branching import in_turn_on_cpu
from jaxcov._solvers.primal_dual.certification import refine_until_certified, restrain
from jaxcov._solvers.primal_dual.refinement import (
    Bounding,
    Trace,
    empty_trace,
    first_state,
    refine_bound,
)
from jaxcov._solvers.primal_dual.sdp import LANCZOS_STEPS, SHARPNESS, Budget
from jaxcov._solvers.primal_dual.win_win import READMISSIONS, win_win
from jaxcov._solvers.problem import (
    MeanProblem,
    MeanSolution,
    Problem,
    Solution,
    check_counts,
    empty_rejection,
)
from jaxcov._solvers.rejection import Rejection, gaussian_distance_test, rejecting_removed_rows

# A mean is final once it is this close to ν, in squared length over the threshold.
SETTLED_MEAN = 0.005


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrimalDual:
    """The paper's solver: packing and covering SDPs inside a shrinking upper bound.

    It is here to be studied and measured against. `Filter` is faster and more accurate.

    Attributes:
        degree: The degree of the Taylor exponential. The inverse temperature grows with it.
        sketch: The number of vectors in the Johnson–Lindenstrauss sketch.
        max_steps: The most multiplicative-weights steps for one SDP, rounded up to a multiple of 4.
        tolerance: The relative duality gap at which an SDP counts as solved. It is traced.
        trace: Whether `fit.trace` records each round.
    """

    degree: int = 12
    sketch: int = 6
    max_steps: int = 48
    tolerance: Array | float = 0.05
    trace: bool = False
    is_filter: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_counts(1, degree=self.degree, sketch=self.sketch, max_steps=self.max_steps)
        if isinstance(self.tolerance, float | int) and not 0 <= self.tolerance < 1:
            raise ValueError(f"tolerance must be in [0, 1), not {self.tolerance}.")

    @classmethod
    def from_lemma(cls, error: float, shape: tuple[int, int], **options: Any) -> "PrimalDual":
        """The solver whose oracle has the relative `error` of Lemma 5.2, on a table of this shape.

        The degree reaches the lemma's inverse temperature, ln(d²)/error, and cuts the series off
        within error/8. The sketch keeps every row's score within the `error`, nine times in ten.
        It is hundreds of times as slow as the default, which needs no such accuracy.
        """
        if not 0 < error < 1:
            raise ValueError(f"error must be in (0, 1), not {error}.")
        rows, columns = shape
        check_counts(1, rows=rows, columns=columns)
        # What the series leaves out is a Poisson tail, which falls at this rate with the degree.
        rate = math.log(2 / SHARPNESS) - 1 + SHARPNESS / 2
        degree = max(2 * math.log(columns + 1) / error / SHARPNESS, math.log(8 / error) / rate)
        sketch = math.log(20 * rows) / (error**2 / 4 - error**3 / 6)
        return cls(degree=math.ceil(degree), sketch=math.ceil(sketch), **options)

    @property
    def _budget(self) -> Budget:
        return Budget(self.degree, self.sketch, self.max_steps)

    def solve(self, problem: Problem, *, centered: bool) -> Solution:
        def refine(state: Bounding) -> Bounding:
            return refine_bound(
                problem, state, self.tolerance, budget=self._budget, centered=centered
            )

        first = first_state(problem, centered=centered)
        last = refine_until_certified(problem, first, refine, centered=centered)
        last, undone = restrain(problem, last, centered=centered)
        state, whitening, eigenvalue, threshold, products, _ = last
        outcome, weights = state.outcome, state.outcome.weights
        # The last primal aims under the certificate, so it may fall short and still be certified.
        findings = jnp.where(
            ~undone & (eigenvalue > threshold), outcome.findings(self.tolerance), 0
        )
        per_step = self.sketch * (2 * self.degree + 1) + 2 * LANCZOS_STEPS
        products += state.steps * per_step + state.guesses * (2 * LANCZOS_STEPS + 3)
        products += 2 * LANCZOS_STEPS * READMISSIONS * jnp.sum(state.trace.steps > 0)
        return Solution(
            weights=weights,
            whitening=whitening,
            certificate=make_certificate(eigenvalue, threshold, problem.eps),
            distance_test=gaussian_distance_test(
                whitening, problem.columns.rounding, weights.sum()
            ),
            rejection=rejecting_removed_rows(
                empty_rejection(problem), whitening, problem.x, weights, problem.usable - weights
            ),
            outliers=kept_share(weights, problem.usable) < 0.5,
            findings=findings,
            products=(products + state.rounds + 3).astype(weights.dtype),
            trace=state.trace if self.trace else None,
        )

    def blank(self, problem: Problem) -> tuple[Rejection, Trace | None]:
        return empty_rejection(problem), empty_trace(problem.x) if self.trace else None

    @in_turn_on_cpu
    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        rows, usable, eps, key, threshold, _ = problem
        outcome = win_win(
            key,
            vectors(rows),
            usable,
            jnp.zeros_like(rows, shape=rows.shape[1:]),
            lambda _: threshold,
            self._budget,
            good=(1 - eps) * usable.sum(),
            mass=(1 - removal_budget(eps)) * usable.sum(),
            tolerance=self.tolerance,
            settle=SETTLED_MEAN,
        )
        return MeanSolution(outcome.weights, outcome.objective, outcome.findings(self.tolerance))


def _flatten(solver: PrimalDual) -> tuple[tuple[Any], tuple]:
    return (solver.tolerance,), tuple(
        (k, v) for k, v in sorted(vars(solver).items()) if k != "tolerance"
    )


def _unflatten(static: tuple, leaves: Any) -> PrimalDual:
    """Rebuild the solver unchecked, since JAX puts axes and other markers in the leaves' places."""
    solver = object.__new__(PrimalDual)
    vars(solver).update(static, tolerance=leaves[0])
    return solver


jax.tree_util.register_pytree_node(PrimalDual, _flatten, _unflatten)
