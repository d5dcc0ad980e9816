"""Whitening that survives float32, odd units and singular data.

A frame is refined, never computed afresh: the moments are taken of rows that the previous frame
has already whitened, so no step works on a badly conditioned matrix twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcov._numerics.columns import Columns
from jaxcov._numerics.staging import stage

# Variation under this many roundoffs of a column's spread counts as none, and lowers the rank.
NOISE_ROUNDOFFS = 32
# Whitened coordinates are clipped here so that their squares can be summed in float32. A row
# this far out has no weight, or else the next refinement brings it back inside.
LIMIT = 1e7
# Standardised coordinates are clipped here so that whitening them cannot overflow.
STANDARD_LIMIT = 1e25


class Frame(NamedTuple):
    """The map y = ((x − centre) / scale) @ transform.

    The rows that it was fitted to have covariance `projector`. Outside that range y is in units
    of the rounding noise, so a row that leaves the range is very far away.
    """

    centre: Array
    scale: Array
    transform: Array
    root: Array  # the inverse of `transform`
    projector: Array

    @property
    def rank(self) -> Array:
        return jnp.round(jnp.trace(self.projector))

    @property
    def standard_covariance(self) -> Array:
        """The covariance of x / scale."""
        factor = self.projector @ self.root
        return factor.T @ factor


def column_frame(columns: Columns) -> Frame:
    """The frame that only centres and scales the columns."""
    identity = jnp.eye(len(columns.scale), dtype=columns.scale.dtype)
    return Frame(columns.centre, columns.scale, identity, identity, identity)


def standardise(x: Array, frame: Frame) -> Array:
    """Centre and scale the columns. Entries that are not finite become zero."""
    scaled = jnp.clip((x - frame.centre) / frame.scale, -STANDARD_LIMIT, STANDARD_LIMIT)
    return jnp.where(jnp.isfinite(x), scaled, 0)


@stage()
def whiten(x: Array, frame: Frame) -> Array:
    return jnp.clip(standardise(x, frame) @ frame.transform, -LIMIT, LIMIT)


def rounding_noise(frame: Frame, deviation: Array) -> Array:
    """What float arithmetic cannot resolve in each standardised column of this deviation."""
    roundoffs = jnp.abs(frame.centre) / frame.scale + NOISE_ROUNDOFFS * jnp.maximum(deviation, 1)
    return jnp.finfo(frame.scale.dtype).eps * roundoffs


def augment(matrix: Array, last_row: Array) -> Array:
    """The matrix of y ↦ y @ matrix + last_row, acting on rows (y, 1)."""
    corner = jnp.zeros((len(matrix) + 1, 1), matrix.dtype).at[-1].set(1)
    return jnp.hstack([jnp.vstack([matrix, last_row]), corner])


class Refinement(NamedTuple):
    frame: Frame
    forward: Array  # (y_new, 1) = (y_old, 1) @ forward
    backward: Array  # its inverse
    movement: Array  # about the spectral norm of the change in the whitened moments


@stage()
def refine(frame: Frame, mean: Array, covariance: Array, floor: Array | float = 0.0) -> Refinement:
    """The frame that whitens rows with these moments in the coordinates of `frame`.

    `floor` is noise in `covariance` beyond rounding, as a deviation of each standardised column.
    """
    d = len(mean)
    identity = jnp.eye(d, dtype=mean.dtype)
    deviation = jnp.sqrt(jnp.abs(jnp.sum(frame.root * (covariance @ frame.root), 0)))
    noise = (rounding_noise(frame, deviation) + floor)[:, None] * frame.transform
    padded = covariance + noise.T @ noise
    jitter = 8 * jnp.finfo(mean.dtype).eps * (d + 8) * jnp.diag(jnp.diag(padded))
    factor = jnp.linalg.cholesky(padded + jitter)
    inverse = solve_triangular(factor, identity, lower=True)

    # Each eigenvalue is the share of a direction's padded variance that is signal.
    shares, axes = jnp.linalg.eigh(inverse @ covariance @ inverse.T)
    active = shares > 0.5
    stretch = jnp.sqrt(jnp.where(active, shares, 1))
    correction = inverse.T @ (identity + (axes * (1 / stretch - 1)) @ axes.T)
    undo = (identity + (axes * (stretch - 1)) @ axes.T) @ factor.T
    projector = jnp.where(active.any(), identity - (axes * ~active) @ axes.T, 0)

    centre = frame.centre + (mean @ frame.root) * frame.scale
    refined = Frame(centre, frame.scale, frame.transform @ correction, undo @ frame.root, projector)
    change = undo.T @ undo - identity + jnp.outer(mean, mean)
    size = jnp.maximum(jnp.abs(change).max(), jnp.finfo(mean.dtype).tiny)
    fourth_power = jnp.linalg.matrix_power(change / size, 4)
    movement = size * jnp.linalg.norm(fourth_power) ** 0.25
    return Refinement(
        refined, augment(correction, -mean @ correction), augment(undo, mean), movement
    )
