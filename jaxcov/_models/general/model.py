"""The general model, which assumes no shape for the good rows.

It removes groups that are set apart from the rest, and rows that are too long for a table with
fourth moments. Skew, heavy tails, large groups and discrete columns are left alone. It is the
filtering loop with counts in place of a law, so its certificate is only a measurement.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._models.general.fences import Fences, fit_fences, overshoot
from jaxcov._models.general.ranking import Ranking, fit_ranking
from jaxcov._models.general.rule import ByCounts, Counted, has_enough_rows
from jaxcov._models.general.sample import searched_rows
from jaxcov._models.general.search import GROSS_GROUP
from jaxcov._models.general.sieve import no_sieve
from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.simplex import STRAY_ROWS, removal_budget, spend_budget
from jaxcov._numerics.whitening import Frame
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter, run, solution_of
from jaxcov._solvers.filter.state import FilterState, exceeds_eps
from jaxcov._solvers.problem import Problem, Solution
from jaxcov._status import Finding, flag


def conclude(problem: Problem, state: FilterState[Counted]) -> Answer:
    solution, (_, judged, left) = solution_of(problem, state), state.suspects
    too_many = exceeds_eps(problem, judged.too_long) | (left == GROSS_GROUP)
    findings = flag(Finding.GROUPS, left > 0) | flag(Finding.TOO_MANY_OUTLIERS, too_many)
    findings = solution.findings | jnp.where(has_enough_rows(problem), findings, 0)
    sieve = no_sieve(solution.frame)._replace(
        frame=judged.frame, groups=judged.groups.groups, floor=judged.floor, longest=judged.longest
    )
    return answer("general", solution._replace(findings=findings), sieve)


@stage("centered")
def by_counts(problem: Problem, solver: Filter, *, centered: bool) -> Answer:
    return conclude(problem, run(solver, problem, ByCounts(), centered=centered))


@stage()
def fence(
    problem: Problem, weights: Array, findings: Array, frame: Frame
) -> tuple[Array, Array, Fences]:
    """The weights without the rows that have a gross value, as far as the budget goes."""
    fences = fit_fences(problem.x, weights, frame, lattice_steps(problem.columns, problem.eps))
    x = problem.x if problem.drawn is None else jnp.where(problem.drawn, jnp.nan, problem.x)
    beyond = map_rows(lambda rows: overshoot(fences, frame, rows), x)
    wanted = jnp.where((beyond > 1) & has_enough_rows(problem), 0, weights)
    least = (1 - removal_budget(problem.eps)) * problem.usable.sum()
    findings |= flag(Finding.TOO_MANY_OUTLIERS, wanted.sum() + STRAY_ROWS < least)
    return (
        spend_budget(wanted, beyond, weights, jnp.maximum(weights.sum() - least, 0)),
        findings,
        fences,
    )


@stage()
def describe(
    problem: Problem, solution: Solution, traits: Array, known: Array | np.bool_
) -> tuple[Array, Ranking]:
    """The findings with the rows' `traits`, and how the rows rank. It may be `known` already that
    they are not Gaussian."""
    known |= (traits | solution.findings & int(Finding.GROUPS)) != 0
    known |= solution.certificate.eigenvalue > solution.certificate.threshold
    x, kept = searched_rows(problem, solution.weights)
    ranking = fit_ranking(x, kept, solution.frame, lattice_steps(problem.columns, problem.eps))
    return solution.findings | traits | flag(Finding.NOT_GAUSSIAN, known), ranking
