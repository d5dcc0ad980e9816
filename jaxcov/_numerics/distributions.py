"""The distributions of squared distances, and any score's as a table of normal deviates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxcov._numerics.quantiles import interpolate, quantile
from jaxcov._runtime.kernels import broadcast_like, once, together
from jaxcov._runtime.staging import stage

# The normal deviate of the upper quartile.
QUARTILE = 0.6745
# Squared distances are floored here before their logarithm: float32 resolves no less.
NEAREST = 1e-10
# A tail ends where a clean sample has this many rows beyond it on average.
ROWS_BEYOND = 0.01
# Tilts in units of one standard deviation: dense where rows lie, then sparse out to where only
# the order of the scores matters. The gap around zero avoids the 0/0 in the saddlepoint formula.
_TILTS = np.concatenate([np.geomspace(0.25, 40, 28), np.geomspace(60, 1e6, 12)])
# The length of every table of distances, so that a fit has one shape whatever made it.
DISTANCE_KNOTS = 2 * len(_TILTS)
# From so many rows on, Hotelling's T² is χ² to float32's resolution of a quantile.
_COUNTLESS = 1e6
# The length of a table of a sample's quantiles.
SAMPLE_KNOTS = 33
# Beyond this deviate the tail thins only as a logarithm, so that far rows keep their order.
FARTHEST = 6.0
# A score this close under a knot ties with it.
TIE = 1e-4


def upper_deviate(share: Array) -> Array:
    """The normal deviate with this share beyond it, of at most one half.

    Hastings's formula (Abramowitz and Stegun 26.2.23) is within 0.0005 of `ndtri`, and compiles in
    a fifth of its time.
    """
    t = jnp.sqrt(-2 * jnp.log(share))
    upper = 2.515517 + t * (0.802853 + t * 0.010328)
    return once(t - upper / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))))


def last_deviate(count: Array) -> Array:
    """The normal deviate that a clean sample of this size is unlikely to reach."""
    return upper_deviate(ROWS_BEYOND / jnp.maximum(count, 1))


def chi_squared(freedom: Array, deviate: ArrayLike) -> Array:
    """The quantile of χ² at a normal deviate, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * jnp.maximum(freedom, 1))
    return once(freedom * jnp.maximum(1 - variance + deviate * jnp.sqrt(variance), 0) ** 3)


def chi_squared_deviate(freedom: Array, value: Array) -> Array:
    """The inverse of `chi_squared`."""
    variance = 2 / (9 * freedom)
    return (jnp.cbrt(value / freedom) - 1 + variance) / jnp.sqrt(variance)


def left_out_factor(norms: Array, weights: Array, count: Array) -> Array:
    """How much longer each row's squared distance would be, had it had no part in the whitening.

    A row pulls the whitening toward itself, which matters when there are few rows per column.
    `weights`, `count` in all, are those that the whitening came from.
    """
    return 1 / jnp.maximum(1 - weights * (2 + norms) / (count + 1), 1e-3)


def trim_by_length(
    norms: Array, weights: Array, left_out: ArrayLike, slack: ArrayLike = 1
) -> Array:
    """The weights without this share of longest rows, but for those within `slack` of the rest."""
    return jnp.where(norms <= slack * quantile(norms, weights, 1 - left_out), weights, 0)


def median_and_spread(values: Array, weights: Array, bits: int = 64) -> tuple[Array, Array]:
    """The median, and the median deviation from it, scaled to be a Gaussian's deviation."""
    median = quantile(values, weights, 0.5, bits=bits)
    return median, quantile(jnp.abs(values - median), weights, 0.5, bits=bits) / QUARTILE


def log_distance_scale(logs: Array, weights: Array, freedom: ArrayLike) -> tuple[Array, Array]:
    """The same for log squared distances, and no narrower than a χ²'s, whatever few rows say."""
    median, spread = median_and_spread(logs, weights)
    return median, jnp.maximum(spread, jnp.sqrt(2 / jnp.maximum(freedom, 1)).astype(logs.dtype))


def trimmed_variance(level: Array) -> Array:
    """The share of a Gaussian's variance that the `level` of its mass nearest the mean holds."""
    cut = ndtri((1 + jnp.minimum(level, 1 - 1e-6)) / 2)
    return level - cut * jnp.exp(-(cut**2) / 2) * (2 / np.pi) ** 0.5


class Distribution(NamedTuple):
    """P(score ≤ points[k]) = Φ(deviates[k]), both increasing."""

    points: Array
    deviates: Array

    def quantile(self, deviate: Array) -> Array:
        return interpolate(deviate, self.deviates, self.points)

    def deviate(self, score: Array) -> Array:
        return interpolate(score, self.points, self.deviates)


def log_hotelling(rank: Array, count: Array | float = _COUNTLESS) -> Distribution:
    """The distribution of a Gaussian row's log squared distance from `count` other rows.

    That is a ratio of two χ². The table is its saddlepoint approximation z = r + log(u / r) / r
    (Barndorff-Nielsen's r*) on a grid of tilts, so no root is ever solved for, and its relative
    error stays bounded in both tails.
    """
    tilts = jnp.asarray(np.concatenate([-_TILTS[::-1], _TILTS]), rank.dtype)
    upper, count = (
        broadcast_like(jnp.asarray(value, rank.dtype), tilts) for value in (rank, count)
    )
    upper = jnp.maximum(upper, 1)
    lower = jnp.maximum(count - upper - 0.5, 0.5)
    shift = 2 * jnp.arcsinh(tilts * jnp.sqrt(0.5 / upper + 0.5 / lower))
    share = upper / (upper + lower)
    growth = share * jnp.expm1(shift)
    r = jnp.sqrt(jnp.maximum((upper + lower) * jnp.log1p(growth) - upper * shift, 1e-6))
    u = jnp.abs(jnp.expm1(shift)) / (1 + growth) * jnp.sqrt(upper * (1 - share) / 2)
    deviates = jnp.sign(tilts) * (r + jnp.log(jnp.maximum(u, 1e-6) / r) / r)
    return Distribution(*together(jnp.log(upper / lower * (count + 1)) + shift, deviates))


def tabulate(scores: Array, weights: Array) -> Distribution:
    """The distribution of a new score, drawn like these, as far out as they resolve it."""
    weights = jnp.where(jnp.isfinite(scores), weights, 0)
    scores, weights = lax.sort((jnp.where(weights > 0, scores, jnp.inf), weights))
    count = jnp.maximum(weights.sum(), 2)
    deviates = -ndtri(1 / (count + 1)) * np.linspace(-1, 1, SAMPLE_KNOTS, dtype=scores.dtype)
    scores = jnp.minimum(scores, jnp.where(weights > 0, scores, -jnp.inf).max())
    # The upper tail's weight is summed from its own end, where it has its digits.
    beyond = jnp.cumsum(weights[::-1])
    return Distribution(jnp.interp(ndtr(-deviates) * (count + 1), beyond, scores[::-1]), deviates)


def _slope(distribution: Distribution) -> Array:
    return distribution.deviates[-1] / jnp.maximum(
        distribution.points[-1] - distribution.points[SAMPLE_KNOTS // 2], 1e-2
    )


def extrapolated_deviate(distribution: Distribution, scores: Array) -> Array:
    """The scores' normal deviates. Beyond the table they rise as they did from the median on.

    A tie counts as exceeded.
    """
    scores = scores - TIE
    beyond = jnp.maximum(scores - distribution.points[-1], 0) + jnp.minimum(
        scores - distribution.points[0], 0
    )
    return distribution.deviate(scores) + _slope(distribution) * beyond


def p_value_of(distribution: Distribution, scores: Array) -> Array:
    deviates = extrapolated_deviate(distribution, scores)
    return ndtr(-jnp.minimum(deviates, FARTHEST + jnp.log1p(jnp.maximum(deviates - FARTHEST, 0))))


@stage()
def score_at(distribution: Distribution, rate: ArrayLike) -> Array:
    """The score whose p-value is `rate`."""
    deviates = -ndtri(jnp.asarray(rate, distribution.points.dtype))
    deviates = jnp.where(deviates > FARTHEST, FARTHEST + jnp.expm1(deviates - FARTHEST), deviates)
    beyond = deviates - jnp.clip(deviates, distribution.deviates[0], distribution.deviates[-1])
    return distribution.quantile(deviates) + beyond / _slope(distribution) + TIE
