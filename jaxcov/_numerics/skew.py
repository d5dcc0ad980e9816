"""A scale on which a skewed column's centre is Gaussian: the logarithm of its distance from a bound.

It is the inverse of Tukey's g-transform, x = centre + scale · (exp(g·z) − 1) / g. As in Raymaekers
and Rousseeuw (2021) it is fitted to the centre alone, and is continued as a straight line on the
short side, so that every value has an image. Unlike a power, it does not care where zero is.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime.kernels import once

# The quantiles that are matched, from the short side to the long one, and the g that are tried.
DEVIATES = np.linspace(-1.9, 1.3, 17)
SKEWS = np.linspace(1e-3, 2, 81)
# The logarithm ends this many standard deviations out on the short side.
STRAIGHT_FROM = 3.0


class Unskewing(NamedTuple):
    """For each column."""

    centre: Array
    scale: Array  # the slope of x in z at the centre
    skew: Array  # g, which is 0 for a column that is only standardised

    def _bend(self) -> tuple[Array, Array, Array]:
        size = jnp.maximum(jnp.abs(self.skew), 1e-6)
        return (
            jnp.where(self.skew < 0, -1, 1).astype(size.dtype),
            size,
            jnp.exp(-STRAIGHT_FROM * size),
        )

    def forward(self, x: Array) -> Array:
        side, size, slope = self._bend()
        values = side * jnp.clip((x - self.centre) / self.scale, -1e12, 1e12)
        curved = jnp.maximum(values, jnp.expm1(-STRAIGHT_FROM * size) / size)
        return side * (jnp.log1p(size * curved) / size + (values - curved) / slope)

    def backward(self, z: Array) -> Array:
        side, size, slope = self._bend()
        curved = jnp.maximum(side * z, -STRAIGHT_FROM)
        values = jnp.expm1(jnp.minimum(size * curved, 40)) / size + (side * z - curved) * slope
        return self.centre + self.scale * side * values


def _regressions() -> tuple[np.ndarray, np.ndarray]:
    """For each g, the maps from quantiles to the centre and scale, and to the misfits in z."""
    slopes = np.exp(SKEWS[:, None] * DEVIATES)
    design = np.stack([1 / slopes, (1 - 1 / slopes) / SKEWS[:, None]], -1)
    fit = np.linalg.pinv(design) / slopes[:, None]
    return fit, np.eye(len(DEVIATES)) / slopes[:, None] - design @ fit


def levels() -> np.ndarray:
    """(2, quantiles): for a long upper side, and for a long lower one."""
    upward = np.array([NormalDist().cdf(deviate) for deviate in DEVIATES])
    return np.stack([upward, 1 - upward])


def fit_unskewing(quantiles: Array, least: Array | float) -> Unskewing:
    """From standardised columns' (2, quantiles, d) at the `levels`. Under `least`, g is taken as 0."""
    fit, misfit = (jnp.asarray(part, quantiles.dtype) for part in _regressions())
    sides = np.array([1, -1], "f4")[:, None, None]
    quantiles *= sides
    centres, scales = jnp.einsum("gpq,sqd->psgd", fit, quantiles)
    errors = jnp.sum(jnp.einsum("gpq,sqd->psgd", misfit, quantiles) ** 2, 0)
    errors = once(jnp.where(scales > 1e-3, errors / jnp.maximum(scales, 1e-3) ** 2, jnp.inf))
    best = (errors == errors.min((0, 1))) & (errors < jnp.inf)
    skews = jnp.asarray(SKEWS, scales.dtype)[:, None] * sides
    centre, scale, skew = (
        jnp.where(best, part, -jnp.inf).max((0, 1)) for part in (centres * sides, scales, skews)
    )
    wanted = (jnp.abs(skew) > least) & (scale > 0)
    return Unskewing(
        jnp.where(wanted, centre, 0), jnp.where(wanted, scale, 1), jnp.where(wanted, skew, 0)
    )
