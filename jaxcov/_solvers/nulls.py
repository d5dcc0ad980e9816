"""The three tail tests: on a row's norm, on a quadratic form, and on nearness to a point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import Rows, inner_products, quadratic_values
from jaxcov._numerics.distances import NEAREST, left_out_factor, squared_distances
from jaxcov._numerics.saddlepoint import (
    KNOTS,
    Law,
    log_distance_law,
    log_ratio_law,
    quadratic_law,
)
from jaxcov._numerics.whitening import Frame
from jaxcov._runtime.kernels import once, spread, take, times
from jaxcov._solvers.tail import Null

# A form's tails are moved out by this share of its interquartile range, plus as much again for
# every standard error of the median. Its law can have a sharp edge, as χ²₁ has at zero.
SLACK = 0.04
SLACK_ERRORS = 2.5
# Good rows' scores along a Ritz vector are wider than their law by up to this times d/√n.
OVERFIT = 0.4
# Removing rows near a point pushes the whitening away from it, so the law expects fewer rows
# there and the hole sustains itself. This much slack, in normal deviates, lets it close again.
CLUSTER_SLACK = 0.4
# A small ball holds at most this many times more lattice points, per axis, than its volume says.
LATTICE_CROWDING = 2.0
# A lattice is coarse if distances on it are about a fifth of a standard deviation apart.
COARSE_LATTICE = 0.05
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


def _allow_rounding(law: Law, shape: Geometry) -> Law:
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


def distance_null(law: Law, shape: Geometry, is_norm: Array | bool) -> Null:
    """For log squared distances from the origin, or else from a cluster: its lower tail alone."""
    points, deviates = _allow_rounding(law, shape)
    deviates = jnp.where(is_norm, deviates, jnp.minimum(deviates + CLUSTER_SLACK, 0))
    # On a coarse lattice the median distance jumps about, so it cannot be matched.
    shift = is_norm & (jnp.sum(shape.steps**2) < COARSE_LATTICE * shape.rank**2)
    return Null(
        quartiles=law.quartiles,
        lenient=Law(points, deviates),
        shift=shift.astype(points.dtype),
        stretch=jnp.ones_like(shape.rank),
    )


def norm_law(count: Array, shape: Geometry) -> Law:
    """Of a row's log squared distance under the whitening of `count` other rows."""
    law = log_ratio_law(shape.rank, jnp.maximum(count - shape.rank - 0.5, 0.5))
    return law._replace(points=law.points + jnp.log(spread(count, law.points) + 1))


def norm_scores(norms: Array, fitted: Array, count: Array, shape: Geometry) -> tuple[Array, Law]:
    """Each row's log squared distance from the other `fitted` rows, and its law."""
    scores = jnp.log((norms + NEAREST) * left_out_factor(norms, fitted, count))
    return scores, norm_law(count, shape)


def new_norms(whitened: Array, count: Array, shape: Geometry) -> tuple[Array, Null]:
    """The same, with its null, for rows that are taken to have had no part in the whitening."""
    scores, law = norm_scores(jnp.sum(whitened**2, 1), jnp.zeros_like(count), count, shape)
    return scores, distance_null(law, shape, True)


def cluster_scores(
    whitened: Rows, norms: Array, centre: Array, shape: Geometry
) -> tuple[Array, Law]:
    """Each row's log squared distance from the centre, and its law."""
    offset = jnp.minimum(jnp.sum(times(shape.projector, centre) ** 2), 1e6)
    scores = jnp.log(squared_distances(inner_products(whitened, centre), norms, centre))
    return scores, log_distance_law(shape.rank, offset)


def form_scores(whitened: Rows, form: Array, count: Array, shape: Geometry) -> tuple[Array, Null]:
    """Each row's score (y, 1) V (y, 1)ᵀ on the whitening's range, and its null."""
    quadratic = shape.projector @ form[:-1, :-1] @ shape.projector
    linear = times(shape.projector, form[-1, :-1])
    law, error = quadratic_law(quadratic, linear), 1 / jnp.sqrt(jnp.maximum(count, 1))
    quartiles = law.quartiles
    # Rounded values come in lumps, as far apart as one step changes the score.
    curvature = jnp.abs(jnp.sum((shape.lattice @ quadratic) * shape.lattice, 1))
    lumps = 2 * jnp.abs(times(shape.lattice, linear)) + curvature / (shape.steps + 1e-20)
    slack = (quartiles[2] - quartiles[0]) * (SLACK + SLACK_ERRORS * error) + lumps.max()
    slack = once(slack)
    return quadratic_values(whitened, quadratic, 2 * linear), Null(
        quartiles=quartiles,
        lenient=law._replace(points=law.points + jnp.sign(law.deviates) * slack),
        shift=jnp.ones_like(slack),
        stretch=1 + OVERFIT * shape.rank * error,
    )
