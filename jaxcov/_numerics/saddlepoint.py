"""The laws of quadratic scores of Gaussian rows, as tables from score to normal deviate.

Each table is the saddlepoint approximation z = r + log(u / r) / r (Barndorff-Nielsen's r*) on a
grid of tilts, so no root is ever solved for. Unlike a moment fit, its relative error stays
bounded in both tails, also for an indefinite form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcov._numerics.distances import QUARTILE
from jaxcov._numerics.quantiles import interpolate
from jaxcov._numerics.spectra import spectrum
from jaxcov._runtime.kernels import spread, together

# Tilts in units of one standard deviation: dense where bins lie, then sparse out to where only
# the order of the evidence matters. The gap around zero avoids the 0/0 in r*.
_TILTS = np.concatenate([np.geomspace(0.25, 40, 28), np.geomspace(60, 1e6, 12)])
# The length of every law, so that a fit has one shape whatever made it.
KNOTS = 2 * len(_TILTS)


class Law(NamedTuple):
    """P(score ≤ points[k]) = Φ(deviates[k]), both increasing."""

    points: Array
    deviates: Array

    def quantile(self, deviate: Array) -> Array:
        return interpolate(deviate, self.deviates, self.points)

    def deviate(self, score: Array) -> Array:
        return interpolate(score, self.points, self.deviates)

    @property
    def quartiles(self) -> Array:
        return self.quantile(jnp.asarray([-QUARTILE, 0, QUARTILE], self.points.dtype))


def _tilts(like: Array) -> Array:
    return jnp.asarray(np.concatenate([-_TILTS[::-1], _TILTS]), like.dtype)


def _law(points: Array, deviance: Array, pivot: Array) -> Law:
    r = jnp.sqrt(jnp.maximum(deviance, 1e-6))
    deviates = jnp.sign(_tilts(points)) * (r + jnp.log(jnp.maximum(jnp.abs(pivot), 1e-6) / r) / r)
    return Law(*together(points, deviates))


def quadratic_law(matrix: Array, vector: Array) -> Law:
    """The law of gᵀ A g + 2 bᵀ g for a standard normal g, where A is the symmetric `matrix`."""
    eigenvalues, counts, masses = spectrum(matrix, vector)
    variance = jnp.sum(2 * counts * eigenvalues**2 + 4 * masses)
    deviation = jnp.sqrt(jnp.maximum(variance, 1e-20))
    raw = _tilts(eigenvalues)[:, None] / deviation
    # Bend the grid so that it approaches the cumulant function's poles and never crosses them.
    room = 1 + 2 * jnp.maximum(raw * eigenvalues, 0).max(1, keepdims=True)
    tilt = raw / room
    inflation = room / jnp.maximum(room - 2 * raw * eigenvalues, jnp.minimum(1, room))
    growth = 2 * tilt * eigenvalues * inflation
    shift = 4 * (jnp.sqrt(masses) * tilt * inflation) ** 2
    points = counts * eigenvalues * inflation + 2 * masses * tilt * inflation * (1 + inflation)
    log_inflation = jnp.where(growth > -0.5, jnp.log1p(growth), jnp.log(inflation))
    deviance = counts * (growth - log_inflation) + shift
    curvature = counts * growth**2 / 2 + shift * inflation
    return _law(points.sum(1), deviance.sum(1), jnp.sqrt(curvature.sum(1)))


def log_distance_law(rank: Array, offset: Array) -> Law:
    """The law of log ‖g − c‖² in `rank` dimensions, where ‖c‖² is `offset`."""
    rank, offset = (spread(value, _tilts(rank)) for value in (rank, offset))
    log_inflation = jnp.arcsinh(_tilts(rank) * jnp.sqrt(2 / (rank + 2 * offset)))
    inflation, growth = jnp.exp(log_inflation), jnp.expm1(log_inflation)
    deviance = rank * (growth - log_inflation) + offset * growth**2
    pivot = growth * jnp.sqrt(rank / 2 + offset * inflation)
    return _law(log_inflation + jnp.log(rank + offset * inflation), deviance, pivot)


def log_ratio_law(upper: Array, lower: Array) -> Law:
    """The law of log(χ²_upper / χ²_lower), that of a row's distance from the other rows."""
    upper, lower = (spread(value, _tilts(upper)) for value in (upper, lower))
    shift = 2 * jnp.arcsinh(_tilts(upper) * jnp.sqrt(0.5 / upper + 0.5 / lower))
    share = upper / (upper + lower)
    growth = share * jnp.expm1(shift)
    deviance = (upper + lower) * jnp.log1p(growth) - upper * shift
    pivot = jnp.expm1(shift) / (1 + growth) * jnp.sqrt(upper * (1 - share) / 2)
    return _law(jnp.log(upper / lower) + shift, deviance, pivot)


def trimmed_variance(level: Array) -> Array:
    """The share of a Gaussian's variance that the `level` of its mass nearest the mean holds."""
    cut = ndtri((1 + jnp.minimum(level, 1 - 1e-6)) / 2)
    return level - cut * jnp.exp(-(cut**2) / 2) * (2 / np.pi) ** 0.5
