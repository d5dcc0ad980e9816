"""The weighted moments as differentiable functions of the rows and of the sample weights.

The share of its weight that each row kept is held fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcov._numerics.blocks import total
from jaxcov._numerics.columns import Columns
from jaxcov._operator.whitening import Whitening, mean_and_covariance, rounding_noise
from jaxcov._runtime.kernels import diagonal, sum_and_squares
from jaxcov._runtime.staging import precise


class Moments(NamedTuple):
    location: Array
    covariance: Array  # of x / scale


class Weighting(NamedTuple):
    """location = Σ first_i x_i, and covariance = Σ second_i (x_i − location)(x_i − location)ᵀ."""

    first: Array
    second: Array
    scale: Array


def bessel_factor(weights: Array, *, centered: bool) -> Array:
    """n / (n − 1) for weighted rows, as in `np.cov(aweights=...)`; 1 if the mean is known."""
    weight, squares = sum_and_squares(weights)
    spare = 1 - squares / jnp.maximum(weight, 1e-6) ** 2
    return jnp.ones_like(spare) if centered else 1 / jnp.where(spare > 1e-6, spare, 1)


@jax.custom_jvp
def _attach(x: Array, weighting: Weighting, known: Moments) -> Moments:
    """`known`, which the solver has already paid for, with the derivatives of its formula."""
    return known


@precise
def _attach_jvp(
    primals: tuple[Array, Weighting, Moments], tangents: tuple[Array, Weighting, Moments]
) -> tuple[Moments, Moments]:
    x, (first, second, scale), _ = primals
    moments, kept = _attach(*primals), second[:, None] > 0
    offsets = jnp.where(kept, x - moments.location, 0) / scale
    weighted = second[:, None] * offsets
    drift, half = jnp.zeros_like(scale), jnp.zeros_like(moments.covariance)
    if not isinstance(tangents[0], SymbolicZero):
        motion = jnp.where(kept, tangents[0], 0)
        drift, half = first @ motion, weighted.T @ motion / scale
    if not isinstance(tangents[1].first, SymbolicZero):
        drift += tangents[1].first @ offsets * scale
    if not isinstance(tangents[1].second, SymbolicZero):
        half += (tangents[1].second[:, None] * offsets).T @ offsets / 2
    half -= jnp.outer(weighted.sum(0), drift / scale)
    return moments, Moments(drift, half + half.T)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def with_weight_gradient(weights: Array, sample_weight: Array | None) -> Array:
    """Attach the gradient with respect to `sample_weight`. Each weight is a fixed share of it."""
    if sample_weight is None:
        return weights
    given = jnp.where(weights > 0, sample_weight, 1)
    return weights * (given / lax.stop_gradient(given))


def whitening_moments(whitening: Whitening, bessel: Array) -> Moments:
    """The moments that `whitening` was fitted to, with Bessel's factor."""
    covariance = whitening.standard_covariance
    # A constant column has a variance of exactly zero, whatever rounding left in the whitening.
    deviation = jnp.sqrt(diagonal(covariance))
    varies = deviation > 0.5 * rounding_noise(whitening, deviation)
    covariance = jnp.where(jnp.outer(varies, varies), bessel * (covariance + covariance.T) / 2, 0)
    return Moments(whitening.centre, covariance)


def moving_like(known: Moments, formula: Moments) -> Moments:
    """The `known` values, with the derivatives of a `formula` for them."""
    known, fixed = lax.stop_gradient((known, formula))
    return jax.tree.map(lambda value, a, b: value + (a - b), known, formula, fixed)


def weighted_moments(
    x: Array, weights: Array, whitening: Whitening, *, centered: bool, radial: Array | float = 1.0
) -> Moments:
    """The moments that `whitening` was fitted to, with each row's offset scaled by `radial`."""
    bessel = bessel_factor(weights, centered=centered)
    first = jnp.zeros_like(weights) if centered else weights * radial / total(weights * radial)
    weighting = Weighting(
        first=first, second=bessel * weights * radial**2 / total(weights), scale=whitening.scale
    )
    return _attach(x, weighting, whitening_moments(whitening, bessel))


def direct_moments(x: Array, weights: Array, *, columns: Columns, centered: bool) -> Moments:
    """The weighted moments by their formula, with Bessel's factor."""
    rows = jnp.where(weights[:, None] > 0, x - columns.centre, 0) / columns.scale
    mean, covariance = mean_and_covariance(rows, weights, centered=centered)
    location = columns.centre + mean * columns.scale
    return Moments(location, bessel_factor(weights, centered=centered) * covariance)
