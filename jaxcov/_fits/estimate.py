"""What a covariance says about rows: their distances, and what missing cells should be.

A measure takes an `Estimate` and (n, d) rows in the fit's units. All but the cells' scores are
differentiable, at any spectrum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxcov._fits.moments import Moments, bessel_factor, weighted_moments
from jaxcov._fits.precision import Units
from jaxcov._models.cells import CUTOFF, CellTest, gaussian_test
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian
from jaxcov._numerics.distributions import NEAREST
from jaxcov._numerics.skew import Unskewing
from jaxcov._operator.whitening import Whitening, fit_whitening, refine
from jaxcov._runtime.staging import stage

# A row is on a singular estimate's range if it is within this many units of rounding noise.
ON_RANGE = 5.0
# Added to the squared distance of a row that is off the range, however slightly.
OFF_RANGE_DISTANCE = 1e6
# Whitened coordinates are clipped here, so that a squared distance stays finite in float32.
WHITENED_LIMIT = 1e17
# Standardised coordinates are clipped here, so that whitening them cannot overflow.
STANDARD_LIMIT = 1e25
# A correlation matrix is rounded by up to this many machine epsilons, times the root of its size.
EPSILONS = 8
# From this error on, that bound is worth a word. The error that is met is a fifth of it or less.
NOTABLE = 0.2


class CellModel(NamedTuple):
    """How a cellwise fit tests cells."""

    moments: Moments  # that the residuals come from
    test: CellTest
    floor: Array  # no cell is expected to lie under this
    # Only in stored fits of format 2, whose moments and tests are for columns on these scales.
    unskewing: Unskewing | None = None


class Estimate(NamedTuple):
    whitening: Whitening  # whitens `moments`, and is constant under differentiation
    moments: Moments  # the location is NaN if the fit failed
    # Half of each standardised column's step between values. If None, incomplete rows get NaN.
    coarseness: Array | None = None
    cells: CellModel | None = None

    @property
    def succeeded(self) -> Array:
        return ~jnp.isnan(self.moments.location[0])

    def gaussian(self, jitter: Array | float = 0.0) -> Gaussian:
        return gaussian(
            self.moments.location, self.whitening.scale, self.moments.covariance, jitter
        )

    def as_tested(self, x: Array) -> tuple["Estimate", Array]:
        """The estimate and the rows on the scales that the tests are for."""
        if self.cells is None or self.cells.unskewing is None:
            return self, x
        return self._replace(moments=self.cells.moments), self.cells.unskewing.in_place(x)


def with_bessel(whitening: Whitening, weights: Array, *, centered: bool) -> Whitening:
    """The whitening of the same rows' covariance once that has Bessel's factor."""
    widening = jnp.sqrt(bessel_factor(weights, centered=centered))
    return whitening._replace(
        transform=whitening.transform / widening, root=whitening.root * widening
    )


def weighted_estimate(x: Array, weights: Array, start: Whitening, *, centered: bool) -> Estimate:
    """The rows' differentiable moments under these weights, whitened from a `start`."""
    rows, fixed = lax.stop_gradient((x, weights))
    whitening, _ = fit_whitening(rows, fixed, start, centered=centered)
    moments = weighted_moments(x, weights, whitening, centered=centered)
    return Estimate(with_bessel(whitening, fixed, centered=centered), moments)


def whitening_for(moments: Moments, like: Whitening, noise: Array) -> Whitening:
    """The whitening of a covariance matrix that is known to this `noise` in each variance."""
    location, covariance = lax.stop_gradient(moments)
    identity = jnp.eye(len(location), dtype=location.dtype)
    plain = like._replace(centre=location, transform=identity, root=identity, projector=identity)
    floor = jnp.sqrt(lax.stop_gradient(noise))
    return refine(plain, jnp.zeros_like(location), covariance, floor).whitening


def or_nan(known: Array, values: Array) -> Array:
    """NaN for the rows that are not `known`."""
    return jnp.where(known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)


def whitener(estimate: Estimate) -> Array:
    """W with Wᵀ Σ W equal to the projector, for standardised columns.

    Its derivatives are those of a Cholesky factor at the identity, which are finite where those of
    an eigendecomposition are not.
    """
    covariance = estimate.moments.covariance
    on_range = estimate.whitening.transform @ estimate.whitening.projector
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    change = on_range.T @ (covariance - lax.stop_gradient(covariance)) @ on_range
    return solve_triangular(jnp.linalg.cholesky(identity + change), on_range.T, lower=True).T


def log_determinant(estimate: Estimate) -> Array:
    """ln det of the standardised covariance. A null direction gets the variance of rounding."""
    (_, covariance), transform = estimate.moments, estimate.whitening.transform
    on_range = transform @ estimate.whitening.projector
    change = jnp.sum(on_range * ((covariance - lax.stop_gradient(covariance)) @ on_range))
    return change - 2 * jnp.linalg.slogdet(transform)[1]


def coordinates(estimate: Estimate, x: Array) -> tuple[Array, Array]:
    """The whitened rows, and what leaves the range, in units of rounding noise."""
    whitening = estimate.whitening
    # Rows that are not finite become zero, so that they add no NaN to a gradient.
    offsets = jnp.where(jnp.isfinite(x).all(1, keepdims=True), x - estimate.moments.location, 0)
    standard = jnp.clip(offsets / whitening.scale, -STANDARD_LIMIT, STANDARD_LIMIT)
    off_range = whitening.transform - whitening.transform @ whitening.projector
    return standard @ whitener(estimate), lax.stop_gradient(standard) @ off_range


def _beyond_rounding(whitened: Array, residual: Array) -> tuple[Array, Array]:
    """The same, with zeros for a residual that rounding explains. That grows with the row."""
    leaves = jnp.abs(residual).max(1) > ON_RANGE + jnp.abs(lax.stop_gradient(whitened)).max(1)
    return whitened, jnp.where(leaves[:, None], residual, 0)


def squared_lengths(whitened: Array, residual: Array) -> tuple[Array, Array]:
    """Each row's squared length on the covariance's range, and off it beyond rounding."""
    inside, outside = (
        jnp.sum(jnp.clip(part, -WHITENED_LIMIT, WHITENED_LIMIT) ** 2, 1)
        for part in _beyond_rounding(whitened, residual)
    )
    return inside, outside


def total_distance(inside: Array, outside: Array) -> Array:
    """The squared Mahalanobis distance, from its parts on the covariance's range and off it."""
    return inside + jnp.where(outside > 0, outside + OFF_RANGE_DISTANCE, 0)


def as_complete(estimate: Estimate, x: Array) -> tuple[Array, Array | None]:
    """If the fit takes incomplete rows: the complete row that points the same way and is as
    unlikely, and the row with conditional means in its missing cells. Otherwise `x` and None."""
    if estimate.coarseness is None:
        return x, None
    missing, normal = ~jnp.isfinite(x), estimate.gaussian()
    found = condition(normal, x, missing)
    whole = jnp.maximum(full_distance(normal, found), NEAREST)
    stretch = jnp.sqrt(whole / normal.distance(found.filled))[:, None]
    filled = jnp.where(missing, normal.restore(found.filled), x)
    longer = normal.mean + stretch * (filled - normal.mean)
    rows = jnp.where(missing.any(1, keepdims=True), longer, filled)
    return jnp.where(missing.all(1, keepdims=True), jnp.nan, rows), filled


def where_measured(estimate: Estimate, rows: Array, values: Array) -> Array:
    """The `values`, but NaN for `rows` that are not finite, and for all if the fit failed."""
    return or_nan(jnp.isfinite(rows).all(1) & estimate.succeeded, values)


def whitened_rows(estimate: Estimate, x: Array) -> Array:
    if estimate.coarseness is not None:
        x = jnp.where(jnp.isfinite(x).any(1, keepdims=True), impute(estimate, x), x)
    return where_measured(estimate, x, coordinates(estimate, x)[0])


def mahalanobis(estimate: Estimate, x: Array) -> Array:
    rows, _ = as_complete(estimate, x)
    distances = total_distance(*squared_lengths(*coordinates(estimate, rows)))
    return where_measured(estimate, rows, distances)


def contributions(estimate: Estimate, x: Array) -> Array:
    """Each column's share of the distance, by Garthwaite and Koch's partition.

    The whitened row is rotated to correlate with the columns as much as it can, and then squared.
    """
    root, (rows, _) = estimate.whitening.root, as_complete(estimate, x)
    left, _, right = jnp.linalg.svd(root / jnp.linalg.norm(root, axis=0))
    whitened = jnp.add(*_beyond_rounding(*coordinates(estimate, rows)))
    whitened /= jnp.maximum(jnp.abs(whitened).max(1, keepdims=True), 1e-15)
    parts = (whitened @ (left @ right)) ** 2 + 1e-30
    return where_measured(estimate, rows, parts / parts.sum(1, keepdims=True))


def null_directions(whitening: Whitening, scale: Array) -> Array:
    """(d, d) orthonormal columns along which the rows do not vary, and then zeros.

    They are for the standardised columns times this (d, 1) `scale`.
    """
    # Eigenvalues ascend, so the null directions come first and QR keeps their span.
    shares, axes = jnp.linalg.eigh(whitening.projector)
    null = whitening.transform @ axes
    null = jnp.where(jnp.abs(null) > 1e-4 * jnp.abs(null).max(0), null, 0) * (scale.min() / scale)
    return jnp.linalg.qr(null / jnp.maximum(jnp.abs(null).max(0), 1e-30))[0] * (shares < 0.5)


@stage()
def correlation(estimate: Estimate) -> Array:
    """The correlation matrix, with NaN beside the diagonal for a constant column."""
    covariance, varies = estimate.moments.covariance, _variances(estimate) > 0
    gain = lax.rsqrt(jnp.where(varies, _variances(estimate), 1))
    values = jnp.clip(covariance * jnp.outer(gain, gain), -1, 1)
    values = jnp.where(jnp.outer(varies, varies), values, jnp.nan)
    return jnp.where(estimate.succeeded, jnp.where(np.eye(len(gain)), 1, values), jnp.nan)


@stage()
def pseudo_inverse(estimate: Estimate, units: Units) -> Array:
    """The Moore–Penrose inverse of the covariance, in the table's own units."""
    scale = (estimate.whitening.scale * units.unit)[:, None]
    factor, null = whitener(estimate) / scale, null_directions(estimate.whitening, scale)
    factor = factor - null @ (null.T @ factor)
    return jnp.where(estimate.succeeded, factor @ factor.T, jnp.nan)


def impute(estimate: Estimate, x: Array) -> Array:
    """The rows with conditional means in their missing cells."""
    missing, normal = ~jnp.isfinite(x), estimate.gaussian()
    means = normal.restore(condition(normal, x, missing).filled)
    means = means if estimate.cells is None else jnp.maximum(means, estimate.cells.floor)
    return jnp.where(estimate.succeeded, jnp.where(missing, means, x), jnp.nan)


def score_cells(estimate: Estimate, x: Array) -> Array:
    """Each cell's score, by the fit's own test of cells, or else by the Gaussian one."""
    estimate, x = lax.stop_gradient((estimate, estimate.as_tested(x)[1]))
    cells, jitter = estimate.cells, 0.0 if estimate.coarseness is None else estimate.coarseness
    normal = (estimate if cells is None else estimate._replace(moments=cells.moments)).gaussian(
        jitter
    )
    test = gaussian_test(normal.mean) if cells is None else cells.test
    return jnp.where(estimate.succeeded, test.scores(test.residuals(normal, x)), jnp.nan)


def expected_cells(estimate: Estimate, x: Array) -> Array:
    """`impute`, with wrong cells replaced too."""
    return impute(estimate, jnp.where(jnp.abs(score_cells(estimate, x)) > CUTOFF, jnp.nan, x))


# The rounding of a covariance matrix. It holds squares, so it has half the digits of a whitening.
# The functions below take NumPy or JAX arrays, and batches.


def matrix_rounding(dtype: DTypeLike, d: int) -> float:
    return EPSILONS * float(jnp.finfo(dtype).eps) * d**0.5


def _variances(estimate: Estimate) -> Any:
    standard = estimate.moments.covariance
    return (standard * np.eye(standard.shape[-1], dtype=bool)).sum(-1)


def rounding_gain(estimate: Estimate) -> Any:
    """The multiplicative error, on the estimate's range, per share that each variance grows by."""
    transform = estimate.whitening.transform @ estimate.whitening.projector
    change = transform.swapaxes(-1, -2) @ (_variances(estimate)[..., None] * transform)
    return (change**2).sum((-2, -1)) ** 0.5


def never_indefinite(estimate: Estimate, dtype: DTypeLike) -> Any:
    """The factor for each entry of the covariance that outweighs its rounding, where it could."""
    projector = estimate.whitening.projector
    identity = np.eye(projector.shape[-1], dtype=bool)
    rounding = matrix_rounding(dtype, len(identity))
    is_singular = (projector * identity).sum((-2, -1)) < (_variances(estimate) > 0).sum(-1) - 0.5
    at_risk = is_singular | (rounding * rounding_gain(estimate) > 1)
    return 1 + rounding * (at_risk[..., None, None] & identity).astype(projector.dtype)


def hides_a_direction(estimate: Estimate, rounding: Any) -> Any:
    """Whether so much rounding of the correlations hides a direction that the whitening has."""
    return rounding * rounding_gain(estimate) > NOTABLE
