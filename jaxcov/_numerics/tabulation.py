"""A score's law as a table of a sample's quantiles, with a tail beyond it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime.staging import stage

KNOTS = 33
# Beyond this deviate the tail thins only as a logarithm, so that far rows keep their order.
FARTHEST = 6.0
# A score this close under a knot ties with it.
TIE = 1e-4


def tabulate(scores: Array, weights: Array) -> Law:
    """For a new score, drawn like these, out to the level that their weight resolves."""
    weights = jnp.where(jnp.isfinite(scores), weights, 0)
    scores, weights = lax.sort((jnp.where(weights > 0, scores, jnp.inf), weights))
    count = jnp.maximum(weights.sum(), 2)
    deviates = -ndtri(1 / (count + 1)) * np.linspace(-1, 1, KNOTS, dtype=scores.dtype)
    scores = jnp.minimum(scores, jnp.where(weights > 0, scores, -jnp.inf).max())
    # The upper tail's weight is summed from its own end, where it has its digits.
    beyond = jnp.cumsum(weights[::-1])
    return Law(jnp.interp(ndtr(-deviates) * (count + 1), beyond, scores[::-1]), deviates)


def _slope(law: Law) -> Array:
    return law.deviates[-1] / jnp.maximum(law.points[-1] - law.points[KNOTS // 2], 1e-2)


def deviate(law: Law, scores: Array) -> Array:
    """Beyond the table it rises as it did from the median on. A tie counts as exceeded."""
    scores = scores - TIE
    beyond = jnp.maximum(scores - law.points[-1], 0) + jnp.minimum(scores - law.points[0], 0)
    return law.deviate(scores) + _slope(law) * beyond


def p_values(law: Law, scores: Array) -> Array:
    deviates = deviate(law, scores)
    return ndtr(-jnp.minimum(deviates, FARTHEST + jnp.log1p(jnp.maximum(deviates - FARTHEST, 0))))


@stage()
def score_at(law: Law, rate: ArrayLike) -> Array:
    """The score whose p-value is `rate`."""
    deviates = -ndtri(jnp.asarray(rate, law.points.dtype))
    deviates = jnp.where(deviates > FARTHEST, FARTHEST + jnp.expm1(deviates - FARTHEST), deviates)
    beyond = deviates - jnp.clip(deviates, law.deviates[0], law.deviates[-1])
    return law.quantile(deviates) + beyond / _slope(law) + TIE
