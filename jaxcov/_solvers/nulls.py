"""The three tail tests: on a row's norm, on a quadratic form, and on nearness to a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxcov._numerics.blocks import Rows, inner_products
from jaxcov._numerics.saddlepoint import Law, log_distance_law, log_ratio_law, quadratic_law
from jaxcov._numerics.whitening import Frame
from jaxcov._operator.points import outer_products
from jaxcov._solvers.tail import QUARTILE, Null, last_deviate

# Squared distances are floored here before their logarithm: float32 resolves no less.
NEAREST = 1e-10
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


def _allow_rounding(law: Law, log_unit: Array | float, shape: Geometry) -> Law:
    """Widen the law of a log squared distance for values that are rounded, and so coincide."""
    radius = jnp.exp((law.points + log_unit) / 2)
    side = radius * jnp.sqrt(jnp.pi) * jnp.exp(-gammaln(shape.rank / 2 + 1) / shape.rank)
    crowding = jnp.log(jnp.maximum(LATTICE_CROWDING * shape.steps / side[:, None], 1)).sum(1)
    lower = -jnp.sqrt(jnp.maximum(law.deviates**2 - 2 * crowding, 0))
    outward = 2 * jnp.log1p(jnp.linalg.norm(shape.steps) / (2 * shape.rank * radius))
    is_upper = law.deviates > 0
    points = law.points + jnp.where(is_upper, outward, 0)
    # Inside one lattice cell the probability stops falling, and must not seem to rise again.
    return Law(points, lax.cummax(jnp.where(is_upper, law.deviates, lower)))


def norm_scores(norms: Array, fitted: Array, count: Array) -> Array:
    """Each row's log squared distance from the other rows, over their number.

    `fitted` are the weights, `count` in all, that the whitening came from. A row pulls the
    whitening toward itself, which matters when there are few rows per column.
    """
    return jnp.log((norms + NEAREST) / jnp.maximum(count + 1 - fitted * (2 + norms), 1e-3 * count))


def norm_null(count: Array, shape: Geometry) -> Null:
    law = log_ratio_law(shape.rank, jnp.maximum(count - shape.rank - 0.5, 0.5))
    lenient = _allow_rounding(law, jnp.log(count), shape)
    # On a coarse lattice the median distance jumps about, so it cannot be matched.
    shift = jnp.sum(shape.steps**2) < COARSE_LATTICE * shape.rank**2
    return Null(law, lenient, shift.astype(count.dtype), jnp.ones_like(count))


def within_reach(scores: Array, null: Null, count: Array) -> Array:
    """Whether each score is short of the upper tail's last bin."""
    return scores < null.lenient.quantile(last_deviate(count))


def form_scores(whitened: Rows, form: Array, count: Array, shape: Geometry) -> tuple[Array, Null]:
    """Each row's score (y, 1) V (y, 1)ᵀ on the whitening's range, and its null."""
    quadratic = shape.projector @ form[:-1, :-1] @ shape.projector
    linear = shape.projector @ form[-1, :-1]
    law = quadratic_law(quadratic, linear)
    low, high = law.quantile(jnp.asarray([-QUARTILE, QUARTILE], form.dtype))
    slack = (high - low) * (SLACK + SLACK_ERRORS / jnp.sqrt(jnp.maximum(count, 1)))
    # Rounded values come in lumps, as far apart as one step changes the score.
    curvature = jnp.abs(jnp.sum((shape.lattice @ quadratic) * shape.lattice, 1))
    slack += jnp.max(2 * jnp.abs(shape.lattice @ linear) + curvature / (shape.steps + 1e-20))
    lenient = Law(law.points + jnp.sign(law.deviates) * slack, law.deviates)
    on_range = jnp.block([[quadratic, linear[:, None]], [linear, jnp.zeros(1, form.dtype)]])
    # A Ritz vector overfits, which widens good rows' scores. A light-tailed direction has a wide
    # interquartile range too, and harms nothing.
    stretch = 1 + OVERFIT * shape.rank / jnp.sqrt(jnp.maximum(count, 1)) + 2 * jnp.sum(linear**2)
    return outer_products(whitened).project(on_range), Null(
        law, lenient, jnp.ones_like(low), stretch
    )


def squared_distances(along: Array, norms: Array, centre: Array) -> Array:
    """‖y − centre‖² from y · centre and ‖y‖², floored where the subtraction has no digits left."""
    length = centre @ centre
    distances = norms - 2 * along + length
    return jnp.maximum(distances, 2e-6 * length + NEAREST)


def cluster_scores(
    whitened: Rows, norms: Array, centre: Array, shape: Geometry
) -> tuple[Array, Null]:
    """Each row's log squared distance from the centre, and a null with a lower tail alone."""
    law = log_distance_law(shape.rank, jnp.minimum(jnp.sum((centre @ shape.projector) ** 2), 1e6))
    lenient = _allow_rounding(law, 0.0, shape)
    lower_only = Law(lenient.points, jnp.minimum(lenient.deviates + CLUSTER_SLACK, 0))
    zero = jnp.zeros_like(shape.rank)
    scores = jnp.log(squared_distances(inner_products(whitened, centre), norms, centre))
    return scores, Null(law, lower_only, zero, zero + 1)
