"""From the loop's last state to a solution and its findings."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxcov._numerics.blocks import total
from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget
from jaxcov._operator.certificate import is_far_off, make_certificate
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.filter import normality
from jaxcov._solvers.filter.gaps import GROSS
from jaxcov._solvers.filter.loop import State
from jaxcov._solvers.problem import Problem, Solution
from jaxcov._solvers.rejection import Rejection
from jaxcov._solvers.suspects import no_suspects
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


def conclude(problem: Problem, state: State, model: str) -> tuple[Solution, Array]:
    """The solution, and whether it takes the good rows to be Gaussian."""
    eps, rows, kept = problem.eps, total(problem.usable), total(state.blended)
    top, unthinned, outcome = state.top, state.unthinned, state.outcome
    is_restored = outcome.share > RESTORED
    is_thinned = (outcome.apart > 0) & ~is_restored
    outliers = jnp.where(is_restored, unthinned.weights, state.weights) == 0
    usual = normality.departure(0 * eps, 0 * rows, rows, eps, rows)[0] + GAUSSIAN_ENOUGH
    passes = (outcome.departure < usual) & ~is_far_off(top.eigenvalue, top.threshold, eps)

    is_left = (unthinned.needed_eps > eps) & (unthinned.needed_eps < jnp.inf) & (eps > 0)
    flagged = jnp.maximum(jnp.where(outliers, problem.usable, 0).sum(), unthinned.wanted)
    too_many = flagged > allowance(eps, rows) + STRAY_ROWS
    # Thinning takes good rows with the bad, so it may want the whole budget.
    too_many |= ~is_restored & (outcome.wanted > removal_budget(eps) * rows + STRAY_ROWS)
    is_left &= ~is_thinned | too_many & (top.eigenvalue > top.threshold)
    too_many |= is_left & (unthinned.harm > GROSS) & ~problem.discrete

    # Half its share would do to remove a gross group, but would leave too many outliers for eps.
    enough = SPARE * unthinned.needed_eps * jnp.where(unthinned.harm > GROSS, 2, 1)

    unit = -xlogy(eps, eps)
    # Errors add in quadrature to the sampling error, which is about d/√n.
    matters = MATTERS * unit * (MATTERS * unit + 2 * state.frame.rank / jnp.sqrt(kept))
    is_ambiguous = (outcome.apart**2 > matters) & (outcome.share * outcome.apart > MOVED * unit)
    is_ambiguous &= outcome.departure < normality.FAR
    findings = (
        flag(Finding.OUT_OF_STEPS, outcome.cut_short > 0)
        | flag(Finding.TOO_MANY_OUTLIERS, too_many & (eps > 0))
        | flag(Finding.GROUPS, is_left & ~too_many)
        | flag(Finding.AMBIGUOUS, is_ambiguous)
        | jnp.where(is_left, larger_eps(enough), 0)
        | jnp.where(is_ambiguous & ~is_left, ambiguity(outcome.apart), 0)
    )
    columns = problem.columns
    used = jnp.where(is_restored, unthinned.regions, state.regions.used)
    regions = state.regions._replace(used=used)
    solution = Solution(
        weights=state.blended,
        frame=state.frame,
        certificate=make_certificate(top.eigenvalue, top.threshold, eps),
        detector=gaussian_detector(state.frame, no_suspects(problem.x, 1), columns.rounding, kept),
        rejection=Rejection(columns.centre, columns.scale, regions, state.fences),
        outliers=outliers,
        findings=findings,
        products=state.products,
    )
    return solution, (is_thinned | passes | (model == "gaussian")) & (model != "general")
