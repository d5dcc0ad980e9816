"""Giving a fit what it takes from its own rows to rank new ones, and to give them p-values."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._fits import calibration
from jaxcov._fits.ranking import Ranking, fit_ranking
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.scoring import score_params
from jaxcov._models.answer import NAMES, Answer
from jaxcov._models.cells import WILD
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._runtime.branching import held_fixed, lazy_cond, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem, Solution

# Both come from at most twice this many rows, or else from a sample of this many.
ROWS, ROWS_PER_COLUMN = 8192, 8


def _sample(problem: Problem, *arrays: Array) -> tuple[Array, ...]:
    size = max(ROWS, ROWS_PER_COLUMN * problem.x.shape[1])
    return subsample(sample_rows(problem.key, problem.usable, problem.x.shape[1], size), 0, *arrays)


@stage()
def _ranking(problem: Problem, solution: Solution) -> Ranking:
    steps = lattice_steps(problem.columns, problem.eps)
    x, weights = _sample(problem, problem.x, solution.weights)
    return fit_ranking(x, weights, solution.frame, steps)


@stage()
def _good_sample(
    problem: Problem, solution: Solution, cell_scores: Array | None
) -> tuple[Array, ...]:
    """The rows that are no outliers, in full, without their plainly wrong cells."""
    x = problem.x
    if cell_scores is not None:
        x = jnp.where(jnp.abs(cell_scores) > WILD, jnp.nan, x)
    return _sample(problem, x, jnp.where(solution.outliers, 0, problem.usable))


def calibrated(
    fit: CovarianceFit, problem: Problem, judged: Array, answer: Answer
) -> CovarianceFit:
    """With the ranking of the `judged` rows if the model is the general one, and the law of the
    kept rows' scores if the model has no law of its own."""
    scorer, stored = fit._model, fit._model.calibration
    assert stored is not None
    ranking = lazy_cond(
        on_host(scorer.made_by) == NAMES.index("general"),
        lambda: _ranking(problem._replace(x=judged), answer.solution),
        scorer.ranking,
    )
    scorer = scorer._replace(ranking=ranking)

    def tabulate() -> Law:
        params = jax.tree.map(held_fixed, score_params(scorer))
        sample = _good_sample(problem, answer.solution, getattr(fit, "cell_scores", None))
        return calibration.of_kept_rows(params, *sample)

    law = lazy_cond(calibration.is_by_rows(scorer.made_by), tabulate, stored.law)
    return fit._with(_model=scorer._replace(calibration=stored._replace(law=law)))
