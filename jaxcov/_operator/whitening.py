"""Whitening that survives float32, odd units and singular data.

A whitening is refined, never computed afresh: the moments are taken of rows that the previous
whitening has already whitened, so no step works on a badly conditioned matrix twice.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from jaxcov._numerics.blocks import Blocks, Rows, is_long, total
from jaxcov._numerics.columns import Columns
from jaxcov._numerics.matrices import inverse_root, invert_lower, roots_on_range
from jaxcov._operator.points import moments_of
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import diagonal, once, times
from jaxcov._runtime.staging import stage

# Variation under this many machine epsilons of a column's spread counts as none, and lowers the
# rank.
NOISE_EPSILONS = 32
# Whitened coordinates stay under this, so that their squares can be summed in float32. A row this
# far out has no weight, or else the next refinement brings it back inside.
LIMIT = 1e13
# A ridge is at least this share of a column's variance, or rounding could outweigh it.
RELATIVE_RIDGE = 1e-5
# A refinement that moves the moments by less than this lost no digits to conditioning.
WELL_CONDITIONED = 0.9
# Each pass resolves a factor of 1e3 to 1e7 in scale, so this many span float32's whole range.
MAX_PASSES = 6


class Whitening(NamedTuple):
    """The map y = ((x − centre) / scale) @ transform.

    The rows that it was fitted to have covariance `projector`. Outside that range y is in units
    of the rounding noise, so a row that leaves the range is very far away.
    """

    centre: Array
    scale: Array
    transform: Array
    root: Array  # the inverse of `transform`
    projector: Array
    roundoff: Array | np.ndarray | None = None  # as in `Columns`, while it is being fitted

    @property
    def rank(self) -> Array:
        return once(jnp.round(jnp.trace(self.projector)))

    @property
    def onto_range(self) -> Array:
        """The projector for rows (y, 1), which is also the mean of their outer products."""
        return augment(self.projector, jnp.zeros_like(self.centre))

    @property
    def standard_covariance(self) -> Array:
        """The covariance of x / scale."""
        factor = self.projector @ self.root
        return factor.T @ factor


def column_scaling(columns: Columns) -> Whitening:
    """A start for `refine`: it standardises the columns, and does not decorrelate them."""
    identity = jnp.eye(len(columns.scale), dtype=columns.scale.dtype)
    return Whitening(columns.centre, columns.scale, identity, identity, identity, columns.roundoff)


class Scaling(Protocol):
    """Anything with a centre and a scale for each column."""

    @property
    def centre(self) -> Array: ...

    @property
    def scale(self) -> Array: ...


def standardise(x: Array, whitening: Scaling, limit: Array | float = LIMIT) -> Array:
    """Centre, scale and clip the columns. NaN becomes zero."""
    standard = jnp.clip((x - whitening.centre) / whitening.scale, -limit, limit)
    return jnp.where(jnp.isnan(standard), 0, standard)


def largest_standard(dtype: DTypeLike) -> float:
    """Standardised values are clipped here, so that a whitening's variances stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.5 / 20


def _bounded(x: Array, whitening: Whitening) -> Array:
    """Standardised rows that `transform` cannot take past LIMIT."""
    least = LIMIT / largest_standard(x.dtype)
    return standardise(
        x, whitening, LIMIT / jnp.maximum(jnp.abs(whitening.transform).sum(1), least)
    )


@stage()
def whiten(x: Array, whitening: Whitening) -> Array:
    return _bounded(x, whitening) @ whitening.transform


def with_constant(rows: Array) -> Array:
    """The rows (y, 1), of which an affine map is one product."""
    return jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)


def _bounded_with_constant(x: Array, whitening: Whitening) -> Array:
    return with_constant(_bounded(x, whitening))


def whiten_extended(x: Array, whitening: Whitening, *, onto_range: bool = False) -> Rows:
    """The whitened rows (y, 1). A long table's are made a block at a time, when they are read."""
    transform = whitening.transform @ whitening.projector if onto_range else whitening.transform
    matrix = augment(transform, jnp.zeros_like(whitening.centre))
    if is_long(x):
        return Blocks(x, Partial(_bounded_with_constant, whitening=whitening), matrix)
    return _bounded_with_constant(x, whitening) @ matrix


def rounding_noise(whitening: Whitening, deviation: Array) -> Array:
    """What the floats cannot resolve in each standardised column of this deviation."""
    offset = jnp.abs(whitening.centre) / whitening.scale
    noise = jnp.finfo(offset.dtype).eps * (offset + NOISE_EPSILONS * jnp.maximum(deviation, 1))
    if whitening.roundoff is None:
        return noise
    return noise + whitening.roundoff[0] * offset + whitening.roundoff[1] * deviation


def mean_and_covariance(
    rows: Array, weights: Array, *, centered: bool = False
) -> tuple[Array, Array]:
    """The weighted moments by their formula, which is accurate next to the largest variance."""
    shares, rows = weights / total(weights), jnp.where(weights[:, None] > 0, rows, 0)
    mean = jnp.zeros_like(rows[0]) if centered else shares @ rows
    return mean, (shares[:, None] * (rows - mean)).T @ (rows - mean)


def ridge_whitening(rows: Array, weights: Array, ridge: Array) -> tuple[Array, Array]:
    """The mean and a whitening transform in one step, with a `ridge` added to each variance."""
    mean, covariance = mean_and_covariance(rows, weights)
    ridged = covariance + (ridge + RELATIVE_RIDGE * covariance) * np.eye(len(ridge), dtype=bool)
    return mean, inverse_root(ridged)


def augment(matrix: Array, last_row: Array) -> Array:
    """The matrix of y ↦ y @ matrix + last_row, acting on rows (y, 1)."""
    corner = jnp.zeros((len(matrix) + 1, 1), matrix.dtype).at[-1].set(1)
    return jnp.hstack([jnp.vstack([matrix, last_row]), corner])


def _padded_cholesky(covariance: Array, noise: Array, sizes: Array) -> Array:
    """The factor of covariance + noise + enough jitter to outweigh the covariance's own rounding.

    Sums over identical rows round the same way every time, so no fixed jitter is always enough.
    """
    jitter = once((jnp.abs(sizes) + diagonal(noise)) * (len(sizes) + 8))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        padding = noise + jnp.where(np.eye(len(sizes), dtype=bool), state[0] * jitter, 0)
        # A fifth of the padding must do, or a negative share could pass for signal.
        trials = covariance + jnp.asarray([1, 0.2], padding.dtype)[:, None, None] * padding
        return 16 * state[0], jnp.linalg.cholesky(trials, symmetrize_input=False)

    first = 8 * jnp.finfo(sizes.dtype).eps * jnp.ones((), sizes.dtype)
    return loops.while_loop(
        lambda state: jnp.isnan(state[1]).any() & (state[0] < 1),
        attempt,
        (first, jnp.full((2, *covariance.shape), jnp.nan, sizes.dtype)),
    )[1][0]


class Refinement(NamedTuple):
    whitening: Whitening
    forward: Array  # (y_new, 1) = (y_old, 1) @ forward
    backward: Array  # offset_old = offset_new @ backward
    movement: Array  # about the spectral norm of the change in the whitened moments


@stage()
def refine(
    whitening: Whitening, mean: Array, covariance: Array, floor: Array | float = 0.0
) -> Refinement:
    """Update `whitening`, given the mean and the covariance of the rows that it whitened.

    `floor` is noise in `covariance` beyond rounding, as a deviation of each standardised column.
    """
    d = len(mean)
    identity = jnp.eye(d, dtype=mean.dtype)
    with_columns = covariance @ whitening.root
    deviation = jnp.sqrt(jnp.abs(jnp.sum(whitening.root * with_columns, 0)))
    noise = (rounding_noise(whitening, deviation) + floor)[:, None] * whitening.transform
    factor = _padded_cholesky(covariance, noise.T @ noise, diagonal(covariance) + mean**2)
    inverse = invert_lower(factor)

    # Each eigenvalue is the share of a direction's padded variance that is signal.
    shares = inverse @ covariance @ inverse.T
    shares = (shares + shares.T) / 2
    projector, stretch, unstretch = roots_on_range(shares)
    correction, undo = inverse.T @ unstretch, stretch @ factor.T

    centre = whitening.centre + times(whitening.root.T, mean) * whitening.scale
    transform, root = whitening.transform @ correction, undo @ whitening.root
    # A direction that returns to the range magnifies the rounding in `root`; hence Newton's step.
    root += (identity - root @ transform) @ root
    refined = whitening._replace(centre=centre, transform=transform, root=root, projector=projector)
    # Clipped, its eighth power cannot overflow.
    change = jnp.clip(undo.T @ undo - identity + jnp.outer(mean, mean), -10, 10)
    square = change.T @ change
    return Refinement(
        whitening=refined,
        forward=augment(correction, -times(correction.T, mean)),
        backward=undo,
        movement=jnp.sum((square.T @ square) ** 2) ** 0.125,
    )


@stage("centered")
def refit(
    whitening: Whitening,
    whitened: Array,
    weights: Array,
    *,
    centered: bool,
) -> Refinement:
    """Refine `whitening` to the weighted moments of the rows that it whitened. One product."""
    return refine(whitening, *moments_of(with_constant(whitened), weights, centered=centered))


@stage("centered")
def fit_whitening(
    x: Array, weights: Array, whitening: Whitening, floor: Array | float = 0.0, *, centered: bool
) -> tuple[Whitening, Array]:
    """`refit` until `whitening` whitens the weighted rows. Also returns the products used.

    No standardised column is resolved more finely than its `floor`.
    """

    def step(state: tuple[Whitening, Array, Array]) -> tuple[Whitening, Array, Array]:
        whitening, _, passes = state
        moments = moments_of(whiten_extended(x, whitening), weights, centered=centered)
        refined = refine(whitening, *moments, floor)
        return refined.whitening, refined.movement, passes + 1

    whitening, _, passes = loops.while_loop(
        lambda state: (state[1] > WELL_CONDITIONED) & (state[2] < MAX_PASSES),
        step,
        (whitening, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0)),
    )
    return whitening, 2 * passes
