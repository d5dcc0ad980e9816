"""Algorithms 3 and 4: estimators whose error is small next to ‖Σ‖₂, at any condition number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import as_switch, check_room_for_covariance, checked_arguments
from jaxcov._estimators.assemble import covariance_fit
from jaxcov._estimators.estimator import estimator
from jaxcov._fits.estimate import Estimate, matrix_rounding, whitening_for
from jaxcov._fits.moments import Moments, direct_moments, with_weight_gradient
from jaxcov._fits.precision import Units
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.tables import TableLike, names_of
from jaxcov._models import fit_model
from jaxcov._models.answer import GAUSSIAN, Answer
from jaxcov._numerics.columns import Columns
from jaxcov._numerics.row_counts import kept_share
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.certificate import certify, make_certificate
from jaxcov._operator.whitening import (
    NOISE_EPSILONS,
    column_scaling,
    fit_whitening,
    standardise,
    whiten,
)
from jaxcov._runtime import loops
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.staging import blank, select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Problem, Solution, Solver, make_problem
from jaxcov._status import FINDINGS

# S₁ holds the eigenvalues of M₀ from C1·√eps·‖M₀‖ up, and S₂ those of M₁ from C2·eps·‖M₀‖ up. The
# proof's constants, 20 and more, would leave both empty at any practical eps.
C1 = 1.0
C2 = 1.0
# A direction without variance holds only what rounding leaks into it, which is not Gaussian. Later
# runs see it under noise of this share of the largest deviation.
JITTER = 1e-3


class Subspaces(NamedTuple):
    """An orthonormal basis, in columns, and masks of the vectors that span S₁ and S₂."""

    basis: Array
    first: Array
    second: Array

    @property
    def third(self) -> Array:
        return 1 - self.first - self.second

    def block(self, matrix: Array, rows: Array, columns: Array) -> Array:
        """The paper's A[S, S'] for the subspaces with these masks."""
        return (self.basis * rows) @ self.basis.T @ matrix @ (self.basis * columns) @ self.basis.T


class Runs(NamedTuple):
    """What Algorithm 3's four runs, for M₀ to M₃, have found."""

    subspaces: Subspaces
    largest: Array  # ‖M₀‖
    weights: Array  # (4, n)
    solution: Solution  # of the first run, with the findings and products of all


def robust_covariance_additive(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    sample_weight: TableLike | None = None,
) -> CovarianceFit:
    """Algorithm 3, which aims at ‖Σ̂ − Σ‖_F ≤ O(eps·ln(1/eps))·‖Σ‖₂ at any condition number.

    The arguments are those of `robust_covariance`. The estimate is put together from four runs of
    the solver, on the subspaces of large, middling and small variance. A row's weight is its
    lowest in any run that flags it, or else that of the run on the first two subspaces, and the
    certificate is that of these weights on those subspaces.
    Variances under 10⁻⁶·‖Σ‖₂ (10⁻¹⁵ in float64) do not count toward `rank`.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8)).at[:, -1].set(0.0)
        >>> int(jaxcov.robust_covariance_additive(x.at[:100].add(50.0)).rank)
        7
    """
    return _checked(x, eps, key, assume_centered, solver, sample_weight, crude=False)


def robust_covariance_crude(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    sample_weight: TableLike | None = None,
) -> CovarianceFit:
    """Algorithm 4, which aims at ‖Σ̂ − Σ‖_F ≤ O(√eps)·‖Σ‖₂ in O(log d) rounds.

    The arguments are those of `robust_covariance`. `PrimalDual` runs its first phase alone, and
    its certificate is taken under the whitening of its last upper bound. `Filter` has no cheaper
    mode, and runs in full.
    """
    return _checked(x, eps, key, assume_centered, solver, sample_weight, crude=True)


def _checked(
    x: TableLike,
    eps: ArrayLike,
    key: Array | None,
    centered: bool,
    solver: Solver,
    sample_weight: TableLike | None,
    *,
    crude: bool,
) -> CovarianceFit:
    centered = as_switch("assume_centered", centered)
    given = checked_arguments(x, eps, key, solver, sample_weight, centered=centered, isotropic=True)
    check_room_for_covariance(given)
    return _estimate(*given, centered=centered, crude=crude).with_columns(names_of(x))


@stage()
def isotropic(problem: Problem) -> Columns:
    """One scale for all columns, so that rotating them keeps the problem's meaning."""
    centre, scale, rounding, *_ = problem.columns
    # The scale of a column that only bad rows move is the adversary's to choose, so it is left out.
    moved = problem.usable @ (problem.x != centre).astype(scale.dtype)
    varies = moved > removal_budget(problem.eps) * problem.usable.sum()
    # A rotated coordinate inherits the rounding noise of every column that varies.
    common = jnp.max(jnp.where(varies, scale + jnp.abs(centre) / NOISE_EPSILONS, 0))
    common = jnp.where(varies.any(), common, scale.min())
    rounding = jnp.where(varies, rounding * scale / common, 0)
    return problem.columns._replace(
        scale=jnp.full_like(scale, common), rounding=rounding, narrowing=jnp.ones_like(scale)
    )


def rotated(problem: Problem, basis: Array, gains: Array) -> Problem:
    """The standardised rows in this basis, each coordinate times its gain."""
    rows = standardise(problem.x, problem.columns) @ (basis * gains)
    rounding = jnp.linalg.norm(problem.columns.rounding[:, None] * basis * gains, axis=0)
    columns = Columns(
        centre=jnp.zeros_like(gains),
        scale=jnp.ones_like(gains),
        rounding=rounding,
        tied=jnp.zeros_like(gains),
        narrowing=jnp.ones_like(gains),
        roundoff=problem.columns.roundoff,
    )
    return problem._replace(x=rows, columns=columns)


def split(subspaces: Subspaces, matrix: Array, run: Array, largest: Array, eps: Array) -> Subspaces:
    """Find S₁ from M₀ after run 0, and S₂ from M₁ after run 1. `matrix` is in the old basis."""
    # Marking S₁ with a negative eigenvalue keeps the second rotation out of it.
    values, axes = jnp.linalg.eigh(matrix - jnp.diag(subspaces.first * largest))
    first = jnp.where(run == 0, values >= C1 * jnp.sqrt(eps) * largest, values < -largest / 2)
    second = (run == 1) & ~first & (values > C2 * eps * largest)
    found = Subspaces(
        basis=subspaces.basis @ axes, first=first.astype(eps.dtype), second=second.astype(eps.dtype)
    )
    return select(run < 2, found, subspaces)


def four_runs(problem: Problem, solver: Solver, *, centered: bool) -> Runs:
    """Algorithm 3's calls. The subspaces are masks, so one compiled solver serves all four."""
    eps, d = problem.eps, problem.x.shape[1]
    noise = jax.random.normal(jax.random.fold_in(problem.key, 4), problem.x.shape, jnp.float32)

    def solve(run: Array, subspaces: Subspaces, largest: Array) -> Solution:
        basis, first, second = subspaces
        jitter = JITTER * jnp.sqrt(largest)
        scaled = jnp.sqrt(eps) * first + eps**0.25 * second + subspaces.third
        gains = jnp.stack([jnp.ones_like(first), 1 - first, first + second, scaled])[run]
        own = rotated(problem, basis, gains)
        own = own._replace(x=own.x + gains * jitter * noise, crude=run != 2)
        # In an empty subspace all the rows are one point, which is no finding about them.
        is_empty = ~gains.any()
        found = solver.solve(own._replace(eps=jnp.where(is_empty, 0, eps)), centered=centered)
        return found._replace(
            trace=None, findings=jnp.where(is_empty, 0, found.findings & FINDINGS)
        )

    def step(run: Array, runs: Runs) -> Runs:
        solution = solve(run, runs.subspaces, runs.largest)
        matrix = solution.whitening.standard_covariance
        largest = jnp.where(run == 0, jnp.linalg.eigvalsh(matrix)[-1], runs.largest)
        summary = select(run == 0, solution, runs.solution)._replace(
            findings=runs.solution.findings | solution.findings,
            products=runs.solution.products + solution.products + 1,
        )
        subspaces = split(runs.subspaces, matrix, run, largest, eps)
        return Runs(
            subspaces=subspaces,
            largest=largest,
            weights=runs.weights.at[run].set(solution.weights),
            solution=summary,
        )

    none = jnp.zeros(d, eps.dtype)
    whole = Subspaces(basis=jnp.eye(d, dtype=eps.dtype), first=none, second=none)
    weights = jnp.zeros((4, len(problem.x)), eps.dtype)
    first = Runs(
        subspaces=whole,
        largest=jnp.zeros_like(eps),
        weights=weights,
        solution=blank(solve, jnp.int32(0), whole, eps),
    )
    return loops.fori_loop(0, 4, step, first)


def combine(subspaces: Subspaces, base: Array, estimates: Array) -> Array:
    """M₁ + M₂ − M₂[S₂] + (M₃[S₁,S₃] + M₃[S₃,S₁])/√eps, projected onto the semidefinite cone.

    `estimates` are the covariances of the unscaled rows under the weights of runs 1 to 3, so the
    √eps has cancelled. The blocks tile the matrix, so they can be taken relative to `base`, which
    adds no rounding error where the runs agree.
    """
    _, first, second = subspaces
    rest, both = 1 - first, first + second
    one, two, three = estimates - base
    corner = subspaces.block(three, first, subspaces.third)
    middle = subspaces.block(two, both, both) - subspaces.block(two, second, second)
    matrix = base + subspaces.block(one, rest, rest) + middle + corner + corner.T
    values, axes = jnp.linalg.eigh(lax.stop_gradient(matrix))
    return matrix - (axes * jnp.minimum(values, 0)) @ axes.T


def additive_solution(problem: Problem, runs: Runs, *, centered: bool) -> Solution:
    """One set of weights for the four runs, its certificate, and run 0's tests."""
    x, usable, eps = problem.x, problem.usable, problem.eps
    lowest = runs.weights.min(0)
    lowest = jnp.where(lowest < usable / 2, lowest, runs.weights[2])
    weights = spend_budget(
        lowest, -kept_share(lowest, usable), usable, removal_budget(eps) * usable.sum()
    )

    basis, first, second = runs.subspaces
    inner = rotated(problem, basis, first + second)
    inner_whitening, _ = fit_whitening(
        inner.x, weights, column_scaling(inner.columns), centered=centered
    )
    whitened = whiten(inner.x, inner_whitening)
    ritz, threshold = certify(problem.key, whitened, weights, inner_whitening, centered=centered)

    centre, scale = problem.columns.centre, problem.columns.scale
    test = runs.solution.distance_test
    whitening = test.whitening._replace(centre=centre + scale * test.whitening.centre, scale=scale)
    return runs.solution._replace(
        weights=weights,
        whitening=fit_whitening(x, weights, whitening, centered=centered)[0],
        certificate=make_certificate(ritz.values[0], threshold, eps),
        distance_test=test._replace(whitening=whitening),
        rejection=runs.solution.rejection._replace(centre=centre, scale=scale),
        outliers=kept_share(weights, usable) < 0.5,
    )


@stage("centered")
def crude_model(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    solution = solver.solve(problem._replace(crude=np.True_), centered=centered)
    return Answer(solution, jnp.int32(GAUSSIAN))


@stage("centered")
def additive_model(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    runs = four_runs(problem, solver, centered=centered)
    solution = additive_solution(problem, runs, centered=centered)
    solution = solution._replace(trace=solver.blank(problem)[1])
    return Answer(solution, jnp.int32(GAUSSIAN), parts=(runs.subspaces, runs.weights[1:]))


@estimator("centered", "crude")
def _estimate(
    x: Array,
    sample_weight: Array | None,
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    *,
    centered: bool,
    crude: bool,
) -> CovarianceFit:
    problem = make_problem(held_fixed(x), eps, key, held_fixed(sample_weight), centered=centered)
    problem = problem._replace(columns=isotropic(problem))
    found = fit_model(
        problem, solver, model=crude_model if crude else additive_model, centered=centered
    )
    return _finish(x, sample_weight, problem, found, units, centered=centered, crude=crude)


@stage("centered", "crude")
def _finish(
    x: Array,
    sample_weight: Array | None,
    problem: Problem,
    found: Answer,
    units: Units,
    *,
    centered: bool,
    crude: bool,
) -> CovarianceFit:
    def moments_of(weights: Array) -> Moments:
        weights = with_weight_gradient(weights, sample_weight)
        return direct_moments(x, weights, columns=problem.columns, centered=centered)

    weights = found.solution.weights
    moments = moments_of(weights)
    if found.parts is not None:
        subspaces, by_run = found.parts
        # With too few rows there were no runs, and every block comes from the one set of weights.
        by_run = jnp.where(by_run.any(), jnp.where(weights > 0, by_run, 0), weights)
        estimates = jnp.stack([moments_of(run).covariance for run in by_run])
        moments = Moments(moments.location, combine(subspaces, moments.covariance, estimates))
    if not crude:
        found = found._replace(solution=found.solution._replace(trace=None))

    largest = jnp.linalg.eigvalsh(lax.stop_gradient(moments.covariance))[-1]
    noise = matrix_rounding(x.dtype, 1) * jnp.maximum(largest, 0)
    whitening = whitening_for(moments, column_scaling(problem.columns), noise)
    return covariance_fit(problem, found, Estimate(whitening, moments), units, centered=centered)
