"""What a solver leaves behind to judge rows by, whether it was given those rows or not.

The rejection region holds the outliers. The filter removes rows by these same functions, so the two
cannot disagree. They take rows s = ((x − centre) / scale, 1), for a centre and a scale that stay
fixed throughout a fit. The distance test ranks the rows that are outside the region.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import NEAREST, Distribution, log_hotelling
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.skew import Unskewing
from jaxcov._operator.points import extended_products
from jaxcov._operator.whitening import Scaling, Whitening, standardise, whiten, with_constant
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once, put, take
from jaxcov._runtime.staging import select, stage

# Coordinates are clipped here, so that their squares can be summed in float32.
LARGEST = 1e15
# A row's outlier score rises to the cutoff over this much of the log of its distance to a fence.
FENCE_RAMP = 0.125


def extended(x: Array, scaling: Scaling) -> Array:
    """The standardised rows with a 1 appended, so that an affine map of them is one product."""
    return with_constant(standardise(x, scaling))


def squares(values: Array) -> Array:
    return jnp.clip(values, -LARGEST, LARGEST) ** 2


def score_by(matrix: Array, rows: Array, signs: Array | None = None) -> Array:
    """‖s F‖ + s a for each row s, where the (d + 1, d + 1) `matrix` is (F, a).

    That can be a projection, a length within a subspace, or the distance from a point. With a sign
    for each of the matrix's columns m, it is the signed root of the quadratic form Σ ±(s m)².
    """
    image = rows @ matrix
    if signs is None:
        return jnp.sqrt(squares(image) @ _usual_signs(matrix)) + image[:, -1]
    form = squares(image) @ signs
    return jnp.sign(form) * jnp.sqrt(jnp.abs(form)) + jnp.where(signs[-1] == 0, image[:, -1], 0)


def _usual_signs(matrix: Array) -> Array:
    """The signs that give ‖s F‖ + s a."""
    return jnp.asarray(np.arange(matrix.shape[-1]) < matrix.shape[-1] - 1, matrix.dtype)


class Regions(NamedTuple):
    """Sets of rows, each an interval low < score < high of one score, oldest first."""

    matrices: Array  # (capacity, d + 1, d + 1), for `score_by`
    signs: Array  # (capacity, d + 1), likewise
    # (capacity, 3): low, high, and the distance from the border over which outlier scores rise
    intervals: Array
    used: Array  # how many of the slots

    def append(self, matrix: Array, intervals: Array, count: Array | int = 1) -> "Regions":
        """Add the first `count` of some intervals of one score. There must be room for all."""
        intervals, slot = intervals.reshape(-1, 3), self.used.astype(jnp.uint32)
        matrices = jnp.broadcast_to(matrix, (len(intervals), *matrix.shape))
        return self._replace(
            matrices=lax.dynamic_update_slice_in_dim(self.matrices, matrices, slot, 0),
            intervals=lax.dynamic_update_slice_in_dim(self.intervals, intervals, slot, 0),
            used=self.used + count,
        )

    def depth(self, rows: Array) -> Array:
        """How far inside a region each row is: positive just if it is in one, and at least −1."""

        def deepen(index: Array, deepest: Array) -> Array:
            values = score_by(take(self.matrices, index), rows, take(self.signs, index))
            low, high, ramp = take(self.intervals, index)
            return jnp.maximum(deepest, jnp.minimum(values - low, high - values) / ramp)

        return loops.fori_loop(0, self.used, deepen, jnp.full(len(rows), -1, rows.dtype))


class Fences(NamedTuple):
    """Limits on each column, on its residual given the others, and on the Mahalanobis length."""

    matrix: Array  # (d + 1, 3d): from s to the residuals, the columns and the whitened row
    middle: Array  # (2d + 1,) the median of each score
    reach: Array  # (2, 2d + 1) one over the distance from there to the fence above, and below
    unskewing: Unskewing | None = None  # only in stored fits of format 2

    def overshoot(self, rows: Array) -> Array:
        """How far out each row's most extreme score is, where 1 is at its fence."""
        d, image = rows.shape[1] - 1, rows @ self.matrix
        length = jnp.sqrt(squares(image) @ jnp.asarray(np.arange(3 * d) >= 2 * d, rows.dtype))
        if self.unskewing is not None:
            image = rows.at[:, :d].set(self.unskewing.forward(rows[:, :d])) @ self.matrix
        offsets = jnp.hstack([image[:, : 2 * d], length[:, None]]) - self.middle
        return jnp.maximum(offsets * self.reach[0], -offsets * self.reach[1]).max(1)


class Rejection(NamedTuple):
    centre: Array
    scale: Array
    regions: Regions
    fences: Fences
    # Under the elliptical model each row is first moved along its ray: see `radial_factors`.
    rescaling: Distribution | None = None

    def rescaled(self, x: Array, whitening: Whitening) -> Array:
        """The rows as the solver saw them."""
        if self.rescaling is None:
            return x
        factors = radial_factors(self.rescaling, whiten(x, whitening))
        return whitening.centre + factors[:, None] * (x - whitening.centre)

    def depths(self, x: Array, whitening: Whitening) -> tuple[Array, Array]:
        """Each row's depth in the regions, and beyond the fences. Positive is rejected."""
        rows = extended(self.rescaled(x, whitening), self)
        return self.regions.depth(rows), jnp.log(self.fences.overshoot(rows) + 1e-9) / FENCE_RAMP

    def of_whitened(self, whitening: Whitening) -> Array:
        """The (d + 1, d) matrix that takes a row s to its coordinates under `whitening`."""
        offset = self.centre - whitening.centre
        return jnp.vstack([jnp.diag(self.scale), offset]) / whitening.scale @ whitening.transform


def radial_factors(rescaling: Distribution, whitened: Array) -> Array:
    """Each row's factor. `rescaling` is no distribution here, but a table from a log squared length
    to a log factor."""
    return jnp.exp(rescaling.deviate(jnp.log(jnp.sum(whitened**2, 1) + NEAREST)))


def nothing_rejected(centre: Array, scale: Array, capacity: int) -> Rejection:
    """An empty rejection region, with room for `capacity` regions."""
    d = len(scale)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, scale.dtype)

    matrices = zeros(capacity, d + 1, d + 1)
    signs = jnp.broadcast_to(_usual_signs(matrices), (capacity, d + 1))
    regions = Regions(matrices, signs, intervals=zeros(capacity, 3), used=jnp.int32(0))
    fences = Fences(zeros(d + 1, 3 * d), middle=zeros(2 * d + 1), reach=zeros(2, 2 * d + 1))
    return Rejection(centre, scale, regions, fences)


@stage()
def rejecting_removed_rows(
    rejection: Rejection, whitening: Whitening, x: Array, kept: Array, removed: Array
) -> Rejection:
    """Add a region, for a method that gives only each row's `kept` and `removed` weight.

    Its score is the quadratic form by which the removed rows' second moments differ from the kept
    ones'. It begins beyond every row that kept half of its weight, so it misses a removed row that
    lies no further.
    """
    rows, mean = with_constant(whiten(x, whitening) @ whitening.projector), whitening.onto_range
    shortened = removed * jnp.minimum((whitening.rank + 1) / jnp.sum(rows**2, 1), 1)
    moments = extended_products(rows).accumulate(shortened) / total(removed)
    eigenvalues, axes = jnp.linalg.eigh(moments - mean)
    on_range = jnp.pad(rejection.of_whitened(whitening) @ whitening.projector, ((0, 0), (0, 1)))
    matrix = on_range.at[-1, -1].set(1) @ (axes * jnp.sqrt(jnp.abs(eigenvalues)))
    scores = score_by(matrix, extended(x, rejection), jnp.sign(eigenvalues))

    is_kept = (kept > 0) & (kept >= removed)
    middle, highest = quantile(scores, kept, 0.5), jnp.where(is_kept, scores, -jnp.inf).max()
    nearest = jnp.where((removed > 0) & (scores > highest), scores, jnp.inf).min()
    border = jnp.where(nearest < jnp.inf, nearest + highest, 2.5 * highest - 0.5 * middle) / 2
    ramp = border - jnp.clip(quantile(scores, removed, 0.25), middle, highest)
    regions = rejection.regions
    added = regions.append(matrix, jnp.stack([border, jnp.inf, ramp + 1e-6]))
    added = added._replace(signs=put(regions.signs, regions.used, jnp.sign(eigenvalues)))
    is_needed = (removed.sum() > 0.5) & is_kept.any()
    return rejection._replace(regions=select(is_needed, added, regions))


class DistanceTest(NamedTuple):
    """How unusual a row's Mahalanobis distance is.

    Its whitening is the kept rows', unless they are so few that it needs a ridge. It is never
    shrunk.
    """

    whitening: Whitening
    distribution: Distribution  # of a good new row's log squared distance
    kept: Array  # the weight that `whitening` was fitted to

    def deviates(self, squared_distances: Array) -> Array:
        """Normal deviates, which go on rising beyond the table."""
        logs = jnp.log(squared_distances + NEAREST)
        return self.distribution.deviate(logs) + jnp.maximum(logs - self.distribution.points[-1], 0)


def gaussian_distance_test(whitening: Whitening, rounding: Array, kept: Array) -> DistanceTest:
    """The distance test of Gaussian rows whose standardised columns are rounded to these steps."""
    kept, rank = jnp.maximum(kept, 1), jnp.maximum(whitening.rank, 1)
    points, deviates = log_hotelling(rank, kept)
    step = jnp.linalg.norm(rounding[:, None] * (whitening.transform @ whitening.projector))
    outward = 2 * jnp.log1p(step / (2 * rank * jnp.exp(points / 2)))
    distribution = Distribution(once(points + jnp.where(deviates > 0, outward, 0)), deviates)
    return DistanceTest(whitening, distribution, kept)
