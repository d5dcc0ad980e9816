"""The rejection region: the rows that a fit calls outliers, whether it was made from them or not.

The filter removes rows by these same functions, so the two cannot disagree. They take rows
s = ((x − centre) / scale, 1), for a centre and a scale that stay fixed throughout a fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.skew import Unskewing
from jaxcov._numerics.whitening import Frame, Scaling, standardise, whiten, with_constant
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take

# Coordinates are clipped here, so that their squares can be summed in float32.
LARGEST = 1e15
# A row's outlier score rises to the cutoff over this much of the log of its distance to a fence.
FENCE_RAMP = 0.125


def extended(x: Array, scaling: Scaling) -> Array:
    """The standardised rows with a 1 appended, so that an affine map of them is one product."""
    return with_constant(standardise(x, scaling))


def squares(values: Array) -> Array:
    return jnp.clip(values, -LARGEST, LARGEST) ** 2


def score_by(matrix: Array, rows: Array) -> Array:
    """‖s F‖ + s a for each row s, where the (d + 1, d + 1) `matrix` is (F, a).

    That can be a projection, a length within a subspace, or the distance from a point.
    """
    image, in_factor = rows @ matrix, np.arange(len(matrix)) < len(matrix) - 1
    return jnp.sqrt(squares(image) @ jnp.asarray(in_factor, rows.dtype)) + image[:, -1]


class Regions(NamedTuple):
    """Sets of rows, each an interval low < score < high of one score, oldest first."""

    matrices: Array  # (capacity, d + 1, d + 1), for `score_by`
    # (capacity, 3): low, high, and the distance from the border over which outlier scores rise
    intervals: Array
    used: Array  # how many of the slots

    def append(self, matrix: Array, interval: Array) -> "Regions":
        """There must be room."""
        return Regions(
            matrices=put(self.matrices, self.used, matrix),
            intervals=put(self.intervals, self.used, interval),
            used=self.used + 1,
        )

    def depth(self, rows: Array) -> Array:
        """How far inside a region each row is: positive just if it is in one, and at least −1."""

        def deepen(index: Array, deepest: Array) -> Array:
            values = score_by(take(self.matrices, index), rows)
            low, high, ramp = take(self.intervals, index)
            return jnp.maximum(deepest, jnp.minimum(values - low, high - values) / ramp)

        return loops.fori_loop(0, self.used, deepen, jnp.full(len(rows), -1, rows.dtype))


class Fences(NamedTuple):
    """Limits on each column, on its residual given the others, and on the Mahalanobis length."""

    matrix: Array  # (d + 1, 3d): from s to the residuals, the columns and the whitened row
    middle: Array  # (2d + 1,) the median of each score
    reach: Array  # (2, 2d + 1) one over the distance from there to the fence above, and below
    unskewing: Unskewing | None = None  # if the columns were first put on another scale

    def overshoot(self, rows: Array) -> Array:
        """How far out each row's most extreme score is, where 1 is at its fence."""
        d, image = rows.shape[1] - 1, rows @ self.matrix
        length = jnp.sqrt(squares(image) @ jnp.asarray(np.arange(3 * d) >= 2 * d, rows.dtype))
        if self.unskewing is not None:
            image = rows.at[:, :d].set(self.unskewing.forward(rows[:, :d])) @ self.matrix
        offsets = jnp.hstack([image[:, : 2 * d], length[:, None]]) - self.middle
        return jnp.maximum(offsets * self.reach[0], -offsets * self.reach[1]).max(1)


class Rescaling(NamedTuple):
    """The elliptical model's map, which moves each row along its ray from the centre."""

    frame: Frame
    lengths: Law  # from a row's log squared whitened length to the log of its factor

    def factors(self, whitened: Array) -> Array:
        return jnp.exp(self.lengths.deviate(jnp.log(jnp.sum(whitened**2, 1) + 1e-10)))


class Rejection(NamedTuple):
    centre: Array
    scale: Array
    regions: Regions
    fences: Fences
    rescaling: Rescaling | None = None  # that comes first

    def depths(self, x: Array) -> tuple[Array, Array]:
        """Each row's depth in the regions, and beyond the fences. Positive is rejected."""
        if self.rescaling is not None:
            frame = self.rescaling.frame
            factors = self.rescaling.factors(whiten(x, frame))
            x = frame.centre + factors[:, None] * (x - frame.centre)
        rows = extended(x, self)
        return self.regions.depth(rows), jnp.log(self.fences.overshoot(rows) + 1e-9) / FENCE_RAMP


def nothing_rejected(centre: Array, scale: Array, capacity: int) -> Rejection:
    """With room for so many regions."""
    d = len(scale)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, scale.dtype)

    regions = Regions(zeros(capacity, d + 1, d + 1), zeros(capacity, 3), used=jnp.int32(0))
    fences = Fences(zeros(d + 1, 3 * d), middle=zeros(2 * d + 1), reach=zeros(2, 2 * d + 1))
    return Rejection(centre, scale, regions, fences)


def outlier_scores(rejection: Rejection, x: Array, deviates: Array, cutoff: Array) -> Array:
    """The rows' normal `deviates`, bent so that just the rejected rows are over `cutoff`."""
    in_regions, past_fences = rejection.depths(x)
    depth = jnp.maximum(in_regions, past_fences)
    past_knee = jnp.maximum(deviates - (cutoff - 1), 0)
    kept = jnp.minimum(deviates, cutoff - 1) + past_knee / (1 + past_knee)
    rejected = cutoff + jax.nn.softplus(deviates - 2) + 0.5
    rejected += 2 * FENCE_RAMP * jnp.maximum(past_fences, 0)
    return cutoff + jnp.minimum(jnp.abs(depth), 1) * (jnp.where(depth > 0, rejected, kept) - cutoff)


def direction_scores(rejection: Rejection, frame: Frame, x: Array) -> Array:
    """The first region's score, in standard deviations of the Gaussian that `frame` whitens.

    For the distance from a point, it is the projection toward that point.
    """
    matrix, (_, high, _) = rejection.regions.matrices[0], rejection.regions.intervals[0]
    slopes = frame.projector @ frame.root @ ((frame.scale / rejection.scale)[:, None] * matrix[:-1])
    at_mean = (extended(frame.centre[None], rejection) @ matrix)[0, :-1]
    whitened, factor = whiten(x, frame), slopes[:, :-1]
    is_ball = high < jnp.inf
    direction = slopes[:, -1] - is_ball * (factor @ at_mean)
    along = whitened @ direction / jnp.maximum(jnp.linalg.norm(direction), 1e-20)
    form = factor @ factor.T
    squares = jnp.sum((whitened @ factor) ** 2, 1) - jnp.trace(form)
    within = squares / jnp.maximum(2**0.5 * jnp.linalg.norm(form), 1e-20)
    return jnp.where(is_ball | ~factor.any(), along, within)
