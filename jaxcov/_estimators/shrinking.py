"""Shrinking an estimate toward its diagonal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits.estimate import Estimate, matrix_rounding, whitening_for
from jaxcov._numerics.blocks import map_rows, total
from jaxcov._runtime.staging import select

# The least automatic shrinkage of a singular estimate, which gives it full rank.
LEAST = 1e-3


def automatic_shrinkage(estimate: Estimate, rows: Array, weights: Array) -> Array:
    """The correlations' summed sampling variance over their summed squares, which minimises the
    expected squared error (Ledoit and Wolf 2004; Schäfer and Strimmer 2005 for this target)."""
    whitening, (location, covariance), *_ = lax.stop_gradient(estimate)
    variance = jnp.diag(covariance)
    gain = jnp.where(variance > 0, lax.rsqrt(jnp.where(variance > 0, variance, 1)), 0)
    squares = jnp.sum((covariance * jnp.outer(gain, gain)) ** 2) - jnp.sum(variance > 0)

    def cross_terms(rows: Array) -> Array:
        standard = ((rows - location) / whitening.scale * gain) ** 2
        return standard.sum(1) ** 2 - jnp.sum(standard**2, 1)

    shares = weights / total(weights)
    spread = jnp.sum(
        jnp.where(shares > 0, shares * map_rows(cross_terms, lax.stop_gradient(rows)), 0)
    )
    count = 1 / jnp.maximum(jnp.sum(shares**2), 1e-20)
    # The estimate's variances have Bessel's factor, which `spread` lacks.
    noise = (spread * (count / jnp.maximum(count - 1, 1)) ** 2 - squares) / jnp.maximum(
        count - 1, 1
    )
    chosen = jnp.where(count > 2.5, noise / jnp.maximum(squares, 1e-20), 1)
    return jnp.clip(chosen, jnp.where(whitening.rank < jnp.sum(variance > 0), LEAST, 0), 1).astype(
        gain.dtype
    )


def shrink(
    estimate: Estimate, shrinkage: Array, toward: Array | None = None
) -> tuple[Estimate, Array]:
    """(1 − shrinkage)·Σ̂ + shrinkage·diag(Σ̂), and its multiplicative error against Σ̂.

    `toward` are other variances to stand for that diagonal.
    """
    whitening, moments, *_ = estimate
    variance = jnp.diag(moments.covariance) if toward is None else toward
    change = shrinkage * (jnp.diag(variance) - moments.covariance)
    shrunk = moments._replace(covariance=moments.covariance + change)
    moved = jnp.linalg.norm(lax.stop_gradient(whitening.transform.T @ change @ whitening.transform))
    widened = whitening_for(
        shrunk, whitening, matrix_rounding(variance.dtype, 1) * jnp.diag(shrunk.covariance)
    )
    return Estimate(select(shrinkage > 0, widened, whitening), shrunk), moved
