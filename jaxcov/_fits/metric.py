"""Whitening, distances and the precision of an estimate, differentiable at any spectrum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxcov._fits.moments import Moments
from jaxcov._numerics.whitening import Frame, refine

# A row is on a singular estimate's range if it is within this many units of rounding noise.
ON_RANGE = 5.0
# Added to the squared distance of a row that is off the range, however slightly.
OFF_RANGE_DISTANCE = 1e6
# Whitened coordinates are clipped here, so that a squared distance stays finite in float32.
WHITENED_LIMIT = 1e17
# Standardised coordinates are clipped here, so that whitening them cannot overflow.
STANDARD_LIMIT = 1e25


class Metric(NamedTuple):
    frame: Frame  # whitens `moments`, and is constant under differentiation
    moments: Moments


def frame_for(moments: Moments, like: Frame, noise: Array) -> Frame:
    """A frame for a covariance that is known only as a matrix, to this `noise` in each variance."""
    location, covariance = lax.stop_gradient(moments)
    identity = jnp.eye(len(location), dtype=location.dtype)
    plain = like._replace(centre=location, transform=identity, root=identity, projector=identity)
    floor = jnp.sqrt(lax.stop_gradient(noise))
    return refine(plain, jnp.zeros_like(location), covariance, floor).frame


def whitener(metric: Metric) -> Array:
    """W with Wᵀ Σ W equal to the projector, for standardised columns.

    Its value is the frame's. Its derivatives are those of a Cholesky factor at the identity, which
    are finite where those of an eigendecomposition are not.
    """
    frame, (_, covariance) = metric
    on_range = frame.transform @ frame.projector
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    change = on_range.T @ (covariance - lax.stop_gradient(covariance)) @ on_range
    return solve_triangular(jnp.linalg.cholesky(identity + change), on_range.T, lower=True).T


def _standardise(metric: Metric, x: Array) -> Array:
    """Rows that are not finite become zero, so that they add no NaN to a gradient."""
    offsets = jnp.where(jnp.isfinite(x).all(1, keepdims=True), x - metric.moments.location, 0)
    return jnp.clip(offsets / metric.frame.scale, -STANDARD_LIMIT, STANDARD_LIMIT)


def whiten(metric: Metric, x: Array) -> Array:
    return _standardise(metric, x) @ whitener(metric)


def off_range(metric: Metric, x: Array) -> Array:
    """The part of each row that leaves the range, in units of rounding noise; zero if slight."""
    frame = metric.frame
    outside = frame.transform - frame.transform @ frame.projector
    residual = lax.stop_gradient(_standardise(metric, x)) @ outside
    # Rounding grows with the row, so a long row on the range leaves a longer residual.
    length = jnp.abs(lax.stop_gradient(whiten(metric, x))).max(1)
    leaves = jnp.abs(residual).max(1) > ON_RANGE + length
    return jnp.where(leaves[:, None], residual, 0)


def mahalanobis(metric: Metric, x: Array) -> Array:
    inside = jnp.sum(jnp.clip(whiten(metric, x), -WHITENED_LIMIT, WHITENED_LIMIT) ** 2, 1)
    outside = jnp.sum(jnp.clip(off_range(metric, x), -WHITENED_LIMIT, WHITENED_LIMIT) ** 2, 1)
    return inside + jnp.where(outside > 0, outside + OFF_RANGE_DISTANCE, 0)


def precision(metric: Metric, unit: ArrayLike) -> Array:
    """The Moore–Penrose inverse of the covariance of `unit` · x."""
    frame = metric.frame
    scale = (frame.scale * unit)[:, None]
    factor = whitener(metric) / scale
    # Eigenvalues ascend, so the null directions come first and QR keeps their span.
    shares, axes = jnp.linalg.eigh(frame.projector)
    null = frame.transform @ axes
    null = jnp.where(jnp.abs(null) > 1e-4 * jnp.abs(null).max(0), null, 0) * (scale.min() / scale)
    null = jnp.linalg.qr(null / jnp.maximum(jnp.abs(null).max(0), 1e-30))[0] * (shares < 0.5)
    factor = factor - null @ (null.T @ factor)
    return factor @ factor.T


def contributions(metric: Metric, x: Array) -> Array:
    """Each column's share of the distance, by Garthwaite and Koch's partition.

    The whitened row is rotated to correlate with the columns as much as it can, and then squared.
    """
    frame = metric.frame
    left, _, right = jnp.linalg.svd(frame.root / jnp.linalg.norm(frame.root, axis=0))
    whitened = whiten(metric, x) + off_range(metric, x)
    whitened /= jnp.maximum(jnp.abs(whitened).max(1, keepdims=True), 1e-15)
    parts = (whitened @ (left @ right)) ** 2 + 1e-30
    return parts / parts.sum(1, keepdims=True)
