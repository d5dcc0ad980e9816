"""Two readings of one table: by the Gaussian law, and by counts. How far may the second prevail?"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxcov._models.answer import Answer
from jaxcov._numerics.simplex import STRAY_ROWS
from jaxcov._numerics.whitening import Frame
from jaxcov._solvers.problem import Solution
from jaxcov._status import Finding, ambiguity, flag

# In units of eps·ln(1/eps): how much error the estimate may add to the Gaussian answer's, where the
# rows look natural, and where they also fit one of Student's laws, which is harder to forge.
LEEWAY, STUDENT_LEEWAY = 2.0, 4.0
# If one reading would add this much to the other's, the two are said to differ.
MATTERS = 1.0


class Verdict(NamedTuple):
    """What a run by law says of its own assumption."""

    refuted: Array | np.bool_ = np.False_  # no Gaussian is within eps of the rows
    natural: Array | np.bool_ = np.False_  # what it removed or kept looks like a table's own shape
    student: Array | np.bool_ = np.False_  # and all the rows' lengths fit one of Student's laws


def distance(by_law: Frame, by_counts: Frame) -> Array:
    """The second covariance's error against the first, on the first's range."""
    factor = by_counts.projector @ by_counts.root @ by_law.transform @ by_law.projector
    return jnp.linalg.norm(factor.T @ factor - by_law.projector)


def weigh(by_law: Solution, verdict: Verdict, by_counts: Answer, eps: Array) -> Answer:
    """The general model's answer, with weights on the way from the law's to its own."""
    counted, unit = by_counts.solution, -xlogy(eps, eps)
    apart = distance(by_law.frame, counted.frame)
    noise = by_law.frame.rank / jnp.sqrt(by_law.detector.kept)

    def adding(units: Array | float) -> Array:
        """The step that adds so much to the sampling error, since the two add in quadrature."""
        return jnp.sqrt(units * unit * (units * unit + 2 * noise))

    step = adding(jnp.where(verdict.student, STUDENT_LEEWAY, LEEWAY).astype(unit.dtype))
    share = jnp.where(apart > step, step / apart, 1)
    share = jnp.where(verdict.refuted, 1, jnp.where(verdict.natural, share, 0))
    differ = verdict.natural & ~verdict.refuted & (apart > adding(MATTERS)) & (eps > 0)
    findings = counted.findings | jnp.where(differ, ambiguity(apart), 0)
    findings |= flag(Finding.HEAVY_TAILS, verdict.student)
    findings |= jnp.where(share < 1, by_law.findings & int(Finding.OUT_OF_STEPS), 0)
    weights = counted.weights + (1 - share) * (by_law.weights - counted.weights)
    overruled = jnp.sum((2 * by_law.weights < weights) & (share >= 0.5))
    return by_counts._replace(
        solution=counted._replace(
            weights=weights,
            detector=by_law.detector,
            findings=findings,
            trace=by_law.trace,
            products=by_law.products + counted.products,
        ),
        sieve=by_counts.sieve._replace(with_law=~verdict.refuted & (overruled <= STRAY_ROWS)),
    )
