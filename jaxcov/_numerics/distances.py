"""What every model needs to know about squared distances."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._numerics.quantiles import quantile
from jaxcov._runtime.kernels import once

# The normal deviate of the upper quartile.
QUARTILE = 0.6745
# Squared distances are floored here before their logarithm: float32 resolves no less.
NEAREST = 1e-10
# A tail ends where a clean sample has this many rows beyond it on average.
ROWS_BEYOND = 0.01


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


def squared_distances(along: Array, norms: Array, centres: Array) -> Array:
    """‖y − c‖² from y · c and ‖y‖², floored where the subtraction has no digits left."""
    lengths = jnp.sum(centres**2, -1, keepdims=True)
    return jnp.maximum(norms - 2 * along + lengths, 2e-6 * lengths + NEAREST)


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
