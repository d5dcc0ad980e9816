"""What good rows look like, and how to put them to a solver.

A model is a function from a problem, a solver and the options to an `Answer`. To add one, write its
file, and list it here and in `answer.NAMES`.
"""

from collections.abc import Callable
from typing import Literal

from jaxcov._models import auto, elliptical, few_rows, gaussian
from jaxcov._models.answer import Answer, Options
from jaxcov._models.general import model as general
from jaxcov._solvers.problem import Problem, Solver, is_wide

ModelName = Literal["auto", "gaussian", "elliptical", "general"]
MODELS: dict[str, Callable[[Problem, Solver, Options], Answer]] = {
    "auto": auto.fit,
    "gaussian": gaussian.fit,
    "elliptical": elliptical.fit,
    "general": general.fit,
}


def fit_model(name: str, problem: Problem, solver: Solver, options: Options) -> Answer:
    """The named model's answer, unless there are too few rows for any model."""
    return (few_rows.fit if is_wide(problem.x) else MODELS[name])(problem, solver, options)
