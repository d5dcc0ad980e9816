"""Giving a fit the law of its own rows' scores, from which its p-values come."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._fits import calibration
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.scoring import deciders_of
from jaxcov._models.answer import Answer
from jaxcov._models.cells import WILD
from jaxcov._models.general.sample import searched_rows
from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime.branching import held_fixed, lazy_cond
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem, Solution
from jaxcov._status import Finding, Status


@stage()
def _good_sample(
    problem: Problem, solution: Solution, cell_scores: Array | None
) -> tuple[Array, ...]:
    """The kept rows without their plainly wrong cells. A tail that may be good counts in full."""
    is_ambiguous = Status(solution.findings).has(Finding.AMBIGUOUS)
    weights = jnp.where(is_ambiguous & (solution.weights > 0), problem.usable, solution.weights)
    if cell_scores is not None:
        is_wrong = jnp.abs(cell_scores) > WILD
        problem = problem._replace(x=jnp.where(is_wrong, jnp.nan, problem.x))
    return searched_rows(problem, weights)


def calibrated(fit: CovarianceFit, problem: Problem, answer: Answer) -> CovarianceFit:
    """With the law of the kept rows' scores, if the model has no law of its own."""
    scorer = fit._model
    assert scorer.calibration is not None

    def tabulate() -> Law:
        rule = jax.tree.map(held_fixed, deciders_of(scorer))
        sample = _good_sample(problem, answer.solution, getattr(fit, "cell_scores", None))
        return calibration.of_kept_rows(rule, *sample)

    law = lazy_cond(calibration.is_by_rows(scorer.made_by), tabulate, scorer.calibration.law)
    return fit._with(_model=scorer._replace(calibration=scorer.calibration._replace(law=law)))
