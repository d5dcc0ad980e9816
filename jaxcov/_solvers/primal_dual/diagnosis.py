"""What the SDPs do not say: along which directions the bad rows lie, and if the tails are heavy."""

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.distances import last_deviate
from jaxcov._numerics.whitening import Frame, whiten
from jaxcov._operator.certificate import certify
from jaxcov._solvers import nulls
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.suspects import Suspects, no_suspects

# Directions kept for the outlier scores.
FORMS = 8


def diagnose(problem: Problem, frame: Frame, *, centered: bool) -> tuple[Suspects, Array]:
    """The directions in which all the rows, bad ones too, vary too much; and whether their lengths
    are heavy-tailed."""
    whitened, count = whiten(problem.x, frame), jnp.maximum(problem.usable.sum(), 1)
    scores, law = nulls.new_norms(whitened, count, nulls.geometry(frame, problem.columns.rounding))
    last = last_deviate(count)
    near = problem.usable * (scores < law.quantile(last))
    ritz, threshold = certify(problem.key, whitened, near, frame, centered=centered)
    size = jnp.sum(ritz.values[:FORMS] > threshold, dtype=jnp.int32)
    strongest_last = ritz.vectors[size - 1 - jnp.arange(FORMS)]
    suspects = no_suspects(whitened, FORMS)
    suspects = suspects._replace(forms=suspects.forms.extend(strongest_last, size))
    return suspects, nulls.has_heavy_tails(whitened, problem.usable, frame.rank)
