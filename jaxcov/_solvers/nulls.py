"""The three tail tests: on a row's norm, on a quadratic form, and on nearness to a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxcov._numerics.saddlepoint import Law, log_distance_law, log_ratio_law, quadratic_law
from jaxcov._numerics.staging import stage
from jaxcov._numerics.whitening import Frame
from jaxcov._operator.points import outer_products
from jaxcov._solvers.tail import QUARTILE, Null, Verdict, last_deviate, tail_test

# Squared distances are floored here before their logarithm: float32 resolves no less.
NEAREST = 1e-10
# A form's tails are moved out by this share of its interquartile range, plus as much again for
# every standard error of the median. Its law can have a sharp edge, as χ²₁ has at zero.
SLACK = 0.04
SLACK_ERRORS = 2.5
# A small ball holds at most this many times more lattice points, per axis, than its volume says.
LATTICE_CROWDING = 2.0
# A lattice is coarse if distances on it are about a fifth of a standard deviation apart.
COARSE_LATTICE = 0.05


class Geometry(NamedTuple):
    """What the tests need to know about the whitening."""

    projector: Array
    rank: Array
    steps: Array  # each column's rounding step, as a whitened length


def geometry(frame: Frame, rounding: Array) -> Geometry:
    deviation = jnp.sqrt(jnp.diag(frame.standard_covariance))
    length = jnp.linalg.norm(frame.transform @ frame.projector, axis=1)
    return Geometry(frame.projector, jnp.maximum(frame.rank, 1), rounding * deviation * length)


def _allow_rounding(law: Law, log_unit: Array | float, shape: Geometry) -> Law:
    """Widen the law of a log squared distance for values that are rounded, and so coincide."""
    radius = jnp.exp((law.points + log_unit) / 2)
    side = radius * jnp.sqrt(jnp.pi) * jnp.exp(-gammaln(shape.rank / 2 + 1) / shape.rank)
    crowding = jnp.log(jnp.maximum(LATTICE_CROWDING * shape.steps / side[:, None], 1)).sum(1)
    lower = -jnp.sqrt(jnp.maximum(law.deviates**2 - 2 * crowding, 0))
    outward = 2 * jnp.log1p(jnp.linalg.norm(shape.steps) / (2 * shape.rank * radius))
    is_upper = law.deviates > 0
    return Law(
        lax.cummax(law.points + jnp.where(is_upper, outward, 0)),
        lax.cummax(jnp.where(is_upper, law.deviates, lower)),
    )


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
    return Null(law, lenient, shift.astype(count.dtype), jnp.zeros_like(count))


def within_reach(scores: Array, null: Null, count: Array) -> Array:
    """Whether each score is short of the upper tail's last bin."""
    return scores < null.lenient.quantile(last_deviate(count))


def form_scores(whitened: Array, form: Array, count: Array, shape: Geometry) -> tuple[Array, Null]:
    """Each row's score (y, 1) V (y, 1)ᵀ on the whitening's range, and its null."""
    quadratic = shape.projector @ form[:-1, :-1] @ shape.projector
    linear = shape.projector @ form[-1, :-1]
    eigenvalues, axes = jnp.linalg.eigh(quadratic)
    law = quadratic_law(eigenvalues, linear @ axes)
    low, high = law.quantile(jnp.asarray([-QUARTILE, QUARTILE], form.dtype))
    slack = (high - low) * (SLACK + SLACK_ERRORS / jnp.sqrt(jnp.maximum(count, 1)))
    lenient = Law(law.points + jnp.sign(law.deviates) * slack, law.deviates)
    on_range = jnp.block([[quadratic, linear[:, None]], [linear, jnp.zeros(1, form.dtype)]])
    one = jnp.ones_like(low)
    return outer_products(whitened).project(on_range), Null(law, lenient, one, one)


def cluster_scores(whitened: Array, centre: Array, shape: Geometry) -> tuple[Array, Null]:
    """Each row's log squared distance from the centre, and a null with a lower tail alone."""
    law = log_distance_law(shape.rank, jnp.minimum(jnp.sum((centre @ shape.projector) ** 2), 1e6))
    lenient = _allow_rounding(law, 0.0, shape)
    lower_only = Law(lenient.points, jnp.minimum(lenient.deviates, 0))
    zero = jnp.zeros_like(shape.rank)
    scores = jnp.log(jnp.sum((whitened - centre) ** 2, 1) + NEAREST)
    return scores, Null(law, lower_only, zero, zero)


@stage()
def form_test(whitened: Array, weights: Array, form: Array, shape: Geometry) -> Verdict:
    scores, null = form_scores(whitened, form, weights.sum(), shape)
    return tail_test(scores, weights, null)


@stage()
def cluster_test(whitened: Array, weights: Array, centre: Array, shape: Geometry) -> Verdict:
    scores, null = cluster_scores(whitened, centre, shape)
    return tail_test(scores, weights, null)
