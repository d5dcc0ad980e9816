"""The Gaussian model, which is the one that the solvers are written for."""

from jaxcov._models.answer import Answer, Options, answer
from jaxcov._numerics.staging import stage
from jaxcov._solvers.problem import Problem, Solver


@stage("options")
def fit(problem: Problem, solver: Solver, options: Options) -> Answer:
    solution = solver.solve(problem, centered=options.centered, progress=options.progress)
    return answer("gaussian", solution)
