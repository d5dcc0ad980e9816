"""The general model, which assumes no shape for the good rows.

It removes groups that are set apart from the rest, and rows that are too long for a table with
fourth moments. Skew, heavy tails, large groups and discrete columns are left alone. It is the
filtering loop with counts in place of a law, so its certificate is only a measurement.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._models.general.fences import fit_fences, overshoot
from jaxcov._models.general.ranking import fit_ranking
from jaxcov._models.general.rule import ByCounts, Counted, has_enough_rows
from jaxcov._models.general.sample import searched_rows
from jaxcov._models.general.search import GROSS_GROUP
from jaxcov._models.general.sieve import no_sieve
from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter, run, solution_of
from jaxcov._solvers.filter.state import FilterState, exceeds_eps
from jaxcov._solvers.problem import Problem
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
def finish(
    problem: Problem, found: Answer, traits: Array, not_gaussian: Array | np.bool_
) -> Answer:
    """Remove the rows with a gross value, rank the others, and name their `traits`."""
    solution, usable = found.solution, problem.usable
    steps = lattice_steps(problem.columns, problem.eps)
    x, kept = searched_rows(problem, solution.weights)
    fences = fit_fences(x, kept, found.sieve.frame, steps, solution.detector.kept)
    beyond = map_rows(lambda rows: overshoot(fences, found.sieve.frame, rows), problem.x)
    weights = spend_budget(
        jnp.where((beyond > 1) & has_enough_rows(problem), 0, solution.weights),
        jnp.where(solution.weights < usable, 0, -1 / jnp.maximum(beyond, 1)),
        usable,
        removal_budget(problem.eps) * usable.sum(),
    )

    not_gaussian |= (traits | solution.findings & int(Finding.GROUPS)) != 0
    not_gaussian |= solution.certificate.eigenvalue > solution.certificate.threshold
    findings = solution.findings | traits | flag(Finding.NOT_GAUSSIAN, not_gaussian)
    return found._replace(
        solution=solution._replace(weights=weights, findings=findings),
        sieve=found.sieve._replace(
            ranking=fit_ranking(x, kept, solution.frame, steps), fences=fences
        ),
    )
