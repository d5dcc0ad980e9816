"""The distributions of a Gaussian row's norm, a quadratic form, and its distance to a point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import Rows, inner_products, quadratic_values, total
from jaxcov._numerics.distances import NEAREST, QUARTILE, chi_squared, squared_distances
from jaxcov._numerics.quantiles import quantiles
from jaxcov._numerics.saddlepoint import (
    KNOTS,
    Law,
    log_distance_law,
    log_ratio_law,
    quadratic_law,
)
from jaxcov._numerics.whitening import Frame
from jaxcov._runtime.kernels import once, spread, take, times

# A form's tails are moved out by this share of its interquartile range, plus as much again for
# every standard error of the median. Its law can have a sharp edge, as χ²₁ has at zero.
SLACK = 0.04
SLACK_ERRORS = 2.5
# Removing rows near a point pushes the whitening away from it, so the law expects fewer rows
# there and the hole sustains itself. This much slack, in normal deviates, lets it close again.
CLUSTER_SLACK = 0.4
# A small ball holds at most this many times more lattice points, per axis, than its volume says.
LATTICE_CROWDING = 2.0
# The log norms are called heavy-tailed when they are this much wider than Gaussian rows'.
HEAVY_WIDTH = 1.15


class Geometry(NamedTuple):
    """What the tests need to know about the whitening."""

    projector: Array
    rank: Array
    lattice: Array  # row j is column j's rounding step, as a whitened vector

    @property
    def steps(self) -> Array:
        return jnp.linalg.norm(self.lattice, axis=1)


def geometry(frame: Frame, rounding: Array) -> Geometry:
    lattice = rounding[:, None] * (frame.transform @ frame.projector)
    return Geometry(frame.projector, jnp.maximum(frame.rank, 1), lattice)


def allow_rounding(law: Law, shape: Geometry) -> Law:
    """Widen the law of a log squared distance for values that are rounded, and so coincide."""
    ranks = range(1, len(shape.lattice) + 1)
    sides = [math.pi**0.5 * math.exp(-math.lgamma(rank / 2 + 1) / rank) for rank in ranks]
    radius = jnp.exp(law.points / 2)
    # The side of a cube with the ball's volume.
    side = radius * take(jnp.asarray(sides, radius.dtype), shape.rank - 1)
    crowding = jnp.log(jnp.maximum(LATTICE_CROWDING * shape.steps / side[:, None], 1)).sum(1)
    lower = -jnp.sqrt(jnp.maximum(law.deviates**2 - 2 * crowding, 0))
    outward = 2 * jnp.log(1 + jnp.linalg.norm(shape.steps) / (2 * shape.rank * radius))
    is_upper = law.deviates > 0
    deviates = jnp.where(is_upper, law.deviates, lower)
    # Inside one lattice cell the probability stops falling, and must not seem to rise again.
    deviates = jnp.where(np.tri(KNOTS, dtype=bool), deviates, -jnp.inf).max(1)
    return Law(once(law.points + jnp.where(is_upper, outward, 0)), deviates)


def norm_law(count: Array, shape: Geometry) -> Law:
    """Of a row's log squared distance under the whitening of `count` other rows."""
    law = log_ratio_law(shape.rank, jnp.maximum(count - shape.rank - 0.5, 0.5))
    return law._replace(points=law.points + jnp.log(spread(count, law.points) + 1))


def new_norms(whitened: Array, count: Array, shape: Geometry) -> tuple[Array, Law]:
    """The log squared distances of rows that had no part in the whitening, and their law."""
    scores = jnp.log(jnp.sum(whitened**2, 1) + NEAREST)
    return scores, allow_rounding(norm_law(count, shape), shape)


def has_heavy_tails(whitened: Array, weights: Array, rank: Array) -> Array:
    """Whether the quartiles of the rows' log lengths lie further apart than Gaussian rows' do."""
    low, high = quantiles(jnp.sum(whitened**2, 1) + NEAREST, weights, np.array([0.25, 0.75]))
    usual_low, usual_high = chi_squared(rank, jnp.asarray([-QUARTILE, QUARTILE], rank.dtype))
    # A quartile's sampling error adds about this much.
    width = HEAVY_WIDTH + 2 / jnp.sqrt(total(weights))
    return jnp.log(high / low) > width * jnp.log(usual_high / usual_low)


def cluster_scores(
    whitened: Rows, norms: Array, centre: Array, shape: Geometry
) -> tuple[Array, Law]:
    """Each row's log squared distance from the centre, and the lower half of its law."""
    offset = jnp.minimum(jnp.sum(times(shape.projector, centre) ** 2), 1e6)
    scores = jnp.log(squared_distances(inner_products(whitened, centre), norms, centre))
    points, deviates = allow_rounding(log_distance_law(shape.rank, offset), shape)
    return scores, Law(points, jnp.minimum(deviates + CLUSTER_SLACK, 0))


def form_scores(whitened: Rows, form: Array, count: Array, shape: Geometry) -> tuple[Array, Law]:
    """Each row's score (y, 1) V (y, 1)ᵀ on the whitening's range, and its law."""
    quadratic = shape.projector @ form[:-1, :-1] @ shape.projector
    linear = times(shape.projector, form[-1, :-1])
    law, error = quadratic_law(quadratic, linear), 1 / jnp.sqrt(jnp.maximum(count, 1))
    quartiles = law.quartiles
    # Rounded values come in lumps, as far apart as one step changes the score.
    curvature = jnp.abs(jnp.sum((shape.lattice @ quadratic) * shape.lattice, 1))
    lumps = 2 * jnp.abs(times(shape.lattice, linear)) + curvature / (shape.steps + 1e-20)
    slack = (quartiles[2] - quartiles[0]) * (SLACK + SLACK_ERRORS * error) + lumps.max()
    lenient = law._replace(points=law.points + jnp.sign(law.deviates) * once(slack))
    return quadratic_values(whitened, quadratic, 2 * linear), lenient
