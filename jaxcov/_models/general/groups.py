"""Groups of rows that are set apart, as regions that also sort new rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows, inner_products
from jaxcov._numerics.distances import squared_distances
from jaxcov._numerics.whitening import Refinement
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take

# What a region bounds: the rows' projection on a direction, its size, or the distance to a point.
SIDE, BOTH_SIDES, BALL = 0, 1, 2
# The most groups that a fit remembers.
CAPACITY = 64


class Regions(NamedTuple):
    """The whitened rows y with low < value < high. All fields have one leading axis."""

    kind: Array
    vector: Array  # (..., d + 1): v, for the projection (y, 1) · v; or a ball's centre, then 1
    low: Array
    high: Array
    ramp: Array  # the distance from the border over which a row's score changes


class Groups(NamedTuple):
    regions: Regions
    size: Array  # how many of them are in use


class GroupTable(NamedTuple):
    """`Groups` as the loop holds them: a region is one row, and so one kernel to write."""

    rows: Array
    size: Array

    @property
    def groups(self) -> Groups:
        return Groups(_unpacked(self.rows), self.size)

    def moved(self, refinement: Refinement) -> "GroupTable":
        """The same groups in the coordinates of the refined frame."""
        kind, vector, *_ = _unpacked(self.rows)
        moved = jnp.where(
            kind[:, None] == BALL, vector @ refinement.forward, vector @ refinement.backward.T
        )
        return self._replace(rows=jnp.hstack([self.rows[:, :4], moved]))

    def append(self, region: Regions, wanted: Array) -> "GroupTable":
        """There must be room even if it is not wanted."""
        row = jnp.where(wanted, _packed(region), 0)
        return GroupTable(put(self.rows, self.size, row), self.size + wanted)

    def depth(self, whitened: Rows, norms: Array) -> Array:
        """How far inside its nearest group each row is, in ramps, and at least −1."""

        def deepen(index: Array, deepest: Array) -> Array:
            kind, vector, low, high, ramp = _unpacked(take(self.rows, index))
            along = inner_products(whitened, vector[:-1])
            value = jnp.where(kind == SIDE, along + vector[-1], jnp.abs(along + vector[-1]))
            value = jnp.where(
                kind == BALL, jnp.sqrt(squared_distances(along, norms, vector[:-1])), value
            )
            return jnp.maximum(deepest, jnp.minimum(value - low, high - value) / ramp)

        return loops.fori_loop(0, self.size, deepen, jnp.full_like(norms, -1))


def _packed(regions: Regions) -> Array:
    kind, vector, *ends = regions
    return jnp.concatenate([jnp.stack([kind.astype(vector.dtype), *ends], -1), vector], -1)


def _unpacked(rows: Array) -> Regions:
    kind, low, high, ramp = (rows[..., column] for column in range(4))
    return Regions(kind.astype(jnp.int32), rows[..., 4:], low=low, high=high, ramp=ramp)


def as_table(groups: Groups) -> GroupTable:
    return GroupTable(_packed(groups.regions), groups.size)


def no_groups(like: Array) -> GroupTable:
    return GroupTable(jnp.zeros((CAPACITY, like.shape[-1] + 5), like.dtype), jnp.int32(0))
