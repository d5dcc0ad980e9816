"""The Gaussian model, which is the one that the solvers are written for."""

from jaxcov._models import small_groups
from jaxcov._models.answer import Answer, answer
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem, Solver


@stage("centered")
def by_law(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return answer("gaussian", solver.solve(problem, centered=centered))


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return small_groups.screened(
        problem,
        solver.is_tuned,
        lambda rest: by_law(rest, solver, centered=centered),
        centered=centered,
    )
