"""The general model, which assumes no shape for the good rows.

It removes groups that are set apart from the rest, and rows that are too long for a table with
fourth moments. Skew, heavy tails, large groups and discrete columns are left alone. There is no law
to hold the rows to, so it calls neither solver, and its certificate is only a measurement.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._models.general.ranking import fit_ranking
from jaxcov._models.general.scene import searched_rows
from jaxcov._models.general.settle import settle
from jaxcov._models.traits import Traits, survey
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.simplex import STRAY_ROWS, allowance
from jaxcov._numerics.whitening import whiten_in_blocks
from jaxcov._operator.certificate import make_certificate, spectral_test
from jaxcov._operator.frames import fit_frame
from jaxcov._operator.points import unit_form
from jaxcov._runtime.staging import stage
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solution, Solver
from jaxcov._solvers.suspects import no_suspects
from jaxcov._status import Finding, flag

# With fewer rows per column, any of them is far from the others, and only the rule for few rows can
# judge them.
ROWS_PER_COLUMN = 2
# The spectral test is as strict as the filter's, and stops as soon as it has plainly failed.
LANCZOS_STEPS, MISS, RESIDUAL = 16, 0.02, 0.05


@stage("centered")
def _sift(problem: Problem, lumpiness: Array, solver: Solver, *, centered: bool) -> Answer:
    x, usable, eps = problem.x, problem.usable, problem.eps
    d = x.shape[1]
    steps = lattice_steps(problem.columns, eps)
    enough = usable.sum() > ROWS_PER_COLUMN * jnp.sum(problem.columns.tied < 1) + SPARE_ROWS
    last = settle(
        problem._replace(eps=jnp.where(enough, eps, 0)), steps, lumpiness, centered=centered
    )

    weights = last.weights
    frame, products = fit_frame(x, weights, last.frame, centered=centered)
    start = jax.random.normal(problem.key, (d + 1, d + 1), jnp.float32).astype(x.dtype)
    ritz, threshold = spectral_test(
        whiten_in_blocks(x, frame),
        weights,
        frame.onto_range,
        frame,
        unit_form(start, centered=centered),
        MISS,
        RESIDUAL,
        centered=centered,
        steps=LANCZOS_STEPS,
    )
    sample, kept = searched_rows(problem, weights)
    too_many = last.too_many | (last.wanted > allowance(eps, usable.sum()) + STRAY_ROWS)
    findings = flag(Finding.GROUPS, enough & last.left) | flag(
        Finding.TOO_MANY_OUTLIERS, enough & too_many
    )
    solution = Solution(
        weights=weights,
        frame=frame,
        certificate=make_certificate(ritz.values[0], threshold, eps),
        detector=gaussian_detector(frame, no_suspects(x), problem.columns.rounding, weights.sum()),
        findings=findings,
        products=(products + 2 * last.passes + 2 * ritz.steps + 1).astype(x.dtype),
        trace=solver.no_trace(x),
    )
    sieve = last.sieve._replace(ranking=fit_ranking(sample, kept, frame, steps))
    return answer("general", solution, sieve)


@stage()
def _explain(signs: Array, solution: Solution, whole: Traits, kept: Traits) -> Array:
    """The findings, with whatever is not Gaussian about the rows."""
    uncertified = solution.certificate.eigenvalue > solution.certificate.threshold
    signs |= whole.certain | kept.plain | solution.findings & int(Finding.GROUPS)
    not_gaussian = (signs != 0) | uncertified
    hinted = jnp.where(uncertified, whole.hinted, kept.hinted & int(Finding.DISCRETE))
    return solution.findings | jnp.where(
        not_gaussian, signs | hinted | int(Finding.NOT_GAUSSIAN), 0
    )


def fit_after(
    signs: Any, traits: Traits, problem: Problem, solver: Solver, *, centered: bool
) -> Answer:
    """The answer, given a survey of all the rows and further `signs` that they are not Gaussian."""
    found = _sift(problem, traits.lumpiness, solver, centered=centered)
    findings = _explain(signs, found.solution, traits, survey(problem, found.solution.weights))
    return found._replace(solution=found.solution._replace(findings=findings))


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return fit_after(
        np.int32(0), survey(problem, problem.usable), problem, solver, centered=centered
    )
