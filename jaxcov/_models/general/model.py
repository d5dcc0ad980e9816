"""The general model, which assumes no shape for the good rows.

It removes groups that are set apart from the rest, and rows that are too long for a table with
fourth moments. Skew, heavy tails, large groups and discrete columns are left alone. It is the
filtering loop with counts in place of a law, so its certificate is only a measurement.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._models.general.ranking import fit_ranking
from jaxcov._models.general.rule import ByCounts, Counted, has_enough_rows
from jaxcov._models.general.sample import searched_rows
from jaxcov._models.general.search import GROSS_GROUP
from jaxcov._models.general.sieve import Sieve
from jaxcov._models.traits import Traits, survey
from jaxcov._numerics.columns import lattice_steps
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter, run, solution_of
from jaxcov._solvers.filter.state import FilterState, exceeds_eps
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._status import Finding, flag


def conclude(problem: Problem, state: FilterState[Counted]) -> Answer:
    solution, (_, judged, left) = solution_of(problem, state), state.suspects
    too_many = exceeds_eps(problem, judged.too_long) | (left == GROSS_GROUP)
    findings = flag(Finding.GROUPS, left > 0) | flag(Finding.TOO_MANY_OUTLIERS, too_many)
    findings = solution.findings | jnp.where(has_enough_rows(problem), findings, 0)
    steps = lattice_steps(problem.columns, problem.eps)
    x, kept = searched_rows(problem, solution.weights)
    sieve = Sieve(
        frame=judged.frame,
        groups=judged.groups.groups,
        floor=judged.floor,
        longest=judged.longest,
        ranking=fit_ranking(x, kept, solution.frame, steps),
    )
    return answer("general", solution._replace(findings=findings), sieve)


@stage("centered")
def sift(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    """The paper's solver needs a law, so the filter stands in for it."""
    loop = solver if isinstance(solver, Filter) else Filter()
    found = conclude(problem, run(loop, problem, ByCounts(), centered=centered))
    return found._replace(solution=found.solution._replace(trace=solver.no_trace(problem.x)))


@stage()
def explain(signs: Array | np.int32, solution: Solution, whole: Traits, kept: Traits) -> Array:
    """The findings, with whatever is not Gaussian about the rows."""
    uncertified = solution.certificate.eigenvalue > solution.certificate.threshold
    signs |= whole.certain | kept.plain | solution.findings & int(Finding.GROUPS)
    not_gaussian = (signs != 0) | uncertified
    hinted = jnp.where(uncertified, whole.hinted, kept.hinted & int(Finding.DISCRETE))
    return solution.findings | jnp.where(
        not_gaussian, signs | hinted | int(Finding.NOT_GAUSSIAN), 0
    )


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    found = sift(problem, solver, centered=centered)
    whole, kept = survey(problem, problem.usable), survey(problem, found.solution.weights)
    return found.with_findings(explain(np.int32(0), found.solution, whole, kept))
