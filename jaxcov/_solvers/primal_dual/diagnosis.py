"""What the SDPs do not say: along which directions the bad rows lie, and if the tails are heavy."""

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.whitening import Frame, whiten
from jaxcov._operator.certificate import certify
from jaxcov._solvers import nulls
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.suspects import Suspects, no_suspects
from jaxcov._solvers.tail import tail_test

# Directions kept for the outlier scores.
FORMS = 8


def diagnose(problem: Problem, frame: Frame, *, centered: bool) -> tuple[Suspects, Array]:
    """The directions in which all the rows, bad ones too, vary too much; and whether their lengths
    are heavy-tailed."""
    whitened, count = whiten(problem.x, frame), jnp.maximum(problem.usable.sum(), 1)
    null = nulls.norm_null(count, nulls.geometry(frame, problem.columns.rounding))
    scores = nulls.norm_scores(jnp.sum(whitened**2, 1), jnp.zeros_like(problem.usable), count)
    near = problem.usable * nulls.within_reach(scores, null, count)
    ritz, threshold = certify(problem.key, whitened, near, frame, centered=centered)
    size = jnp.sum(ritz.values[:FORMS] > threshold, dtype=jnp.int32)
    strongest_last = ritz.vectors[size - 1 - jnp.arange(FORMS)]
    suspects = no_suspects(whitened)
    suspects = suspects._replace(forms=suspects.forms.extend(strongest_last, size))
    return suspects, tail_test(scores, problem.usable, null).width > nulls.HEAVY_WIDTH
