"""The default: the Gaussian model where the rows bear it out, and the general one elsewhere.

The Gaussian model goes first, because it also sees attacks that set no group apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import gaussian
from jaxcov._models.answer import Answer
from jaxcov._models.general import model as general
from jaxcov._models.traits import Traits, survey
from jaxcov._runtime.branching import lazy_cond, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._status import Finding, Status, flag

# Clean Gaussian rows miss the certificate now and then, but not by this factor.
NEAR_MISS = 1.15
NOTICED = Finding.HEAVY_TAILS | Finding.GROUPS


@stage()
def signs_against(problem: Problem, solution: Solution, kept: Traits) -> Array:
    """The findings by which the Gaussian model's own answer tells against it; zero for none."""
    status, certificate = Status(solution.findings), solution.certificate
    removed = 1 - solution.weights.sum() / jnp.maximum(problem.usable.sum(), 1)
    # A solver that was stopped early has shown nothing about the rows.
    cut_short = status.has(Finding.OUT_OF_STEPS) & (removed <= problem.eps)
    failed = (certificate.eigenvalue > NEAR_MISS * certificate.threshold) | (kept.plain != 0)
    failed = failed & ~cut_short | status.has(Finding.TOO_MANY_OUTLIERS | NOTICED)
    return flag(Finding.NOT_GAUSSIAN, failed) | solution.findings & int(NOTICED)


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    def try_gaussian() -> tuple[Answer, Array]:
        answer = gaussian.fit(problem._replace(tentative=np.True_), solver, centered=centered)
        kept = survey(problem, answer.solution.weights)
        return answer, signs_against(problem, answer.solution, kept)

    traits = survey(problem, problem.usable)
    certain = on_host(traits.certain)
    first, against = lazy_cond(certain == 0, try_gaussian, None) or (None, 0)
    signs = certain | on_host(against)
    return lazy_cond(
        signs != 0,
        lambda: general.fit_after(signs, traits, problem, solver, centered=centered),
        first,
    )
