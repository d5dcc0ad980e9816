"""A scale on which a skewed column's centre is Gaussian: the log of the distance from a bound.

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

# The quantiles that are read. Those from the short side to all but the last on the long side are
# matched, since errors are mostly there.
LEVELS = np.array([NormalDist().cdf(deviate) for deviate in np.linspace(-2, 2, 9)])
DEVIATES = np.linspace(-2, 1.5, 8)
# The g that are tried.
SKEWS = np.linspace(1e-3, 2, 81)
# The logarithm ends this many standard deviations out on the short side.
STRAIGHT_FROM = 3.0
# A smaller g than SLIGHT is as likely to come from errors on one side. Sampling noise gives a
# Gaussian column less than NOISE over the root of its rows.
SLIGHT, NOISE = 0.2, 5.0
# A column whose lattice is this coarse has no quantiles to speak of.
COARSE = 0.5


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


def fit_unskewing(quantiles: Array) -> Unskewing:
    """From standardised columns' quantiles at the LEVELS."""
    fit, misfit = (jnp.asarray(part, quantiles.dtype) for part in _regressions())
    sides = np.array([1, -1], "f4")[:, None, None]
    quantiles = jnp.stack([quantiles, -quantiles[::-1]])[:, : len(DEVIATES)]
    centres, scales = jnp.einsum("gpq,sqd->psgd", fit, quantiles)
    errors = jnp.sum(jnp.einsum("gpq,sqd->psgd", misfit, quantiles) ** 2, 0)
    errors = once(jnp.where(scales > 1e-3, errors / jnp.maximum(scales, 1e-3) ** 2, jnp.inf))
    best = (errors == errors.min((0, 1))) & (errors < jnp.inf)
    skews = jnp.asarray(SKEWS, scales.dtype)[:, None] * sides
    centre, scale, skew = (
        jnp.where(best, part, -jnp.inf).max((0, 1)) for part in (centres * sides, scales, skews)
    )
    wanted = scale > 0
    return Unskewing(
        jnp.where(wanted, centre, 0), jnp.where(wanted, scale, 1), jnp.where(wanted, skew, 0)
    )


def is_significant(found: Unskewing, count: Array, steps: Array) -> Array:
    """Whether each column, of so many rows and with these lattice `steps`, is really skewed."""
    least = jnp.maximum(SLIGHT, NOISE / jnp.sqrt(jnp.maximum(count, 1)))
    return (jnp.abs(found.skew) > least) & (steps < COARSE)
