"""Groups of rows that are set apart, as regions that also sort new rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows, inner_products
from jaxcov._numerics.whitening import Refinement
from jaxcov._runtime import loops
from jaxcov._solvers.nulls import squared_distances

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

    def moved(self, refinement: Refinement) -> "Groups":
        """The same groups in the coordinates of the refined frame."""
        kind, vector = self.regions.kind[:, None], self.regions.vector
        moved = jnp.where(kind == BALL, vector @ refinement.forward, vector @ refinement.backward.T)
        return self._replace(regions=self.regions._replace(vector=moved))

    def append(self, region: Regions, wanted: Array) -> "Groups":
        slot = jnp.where(wanted, self.size, CAPACITY)
        regions = jax.tree.map(
            lambda all_, new: all_.at[slot].set(new, mode="drop"), self.regions, region
        )
        return Groups(regions, self.size + wanted.astype(jnp.int32))


def no_groups(like: Array) -> Groups:
    values = jnp.zeros(CAPACITY, like.dtype)
    vectors = jnp.zeros((CAPACITY, like.shape[-1] + 1), like.dtype)
    return Groups(
        Regions(jnp.zeros(CAPACITY, jnp.int32), vectors, values, values, values + 1), jnp.int32(0)
    )


def pick(regions: Regions, index: Array) -> Regions:
    return jax.tree.map(lambda field: field[index], regions)


def depth(region: Regions, whitened: Rows, norms: Array) -> Array:
    """How far inside one region each row is, in ramps. It is negative outside."""
    vector = region.vector[:-1]
    along = inner_products(whitened, vector)
    projection = along + region.vector[-1]
    value = jnp.where(region.kind == SIDE, projection, jnp.abs(projection))
    value = jnp.where(region.kind == BALL, jnp.sqrt(squared_distances(along, norms, vector)), value)
    return jnp.minimum(value - region.low, region.high - value) / region.ramp


def greatest_depth(groups: Groups, whitened: Rows, norms: Array) -> Array:
    """Each row's depth in the group that it is nearest to, and at least −1."""

    def deepen(index: Array, deepest: Array) -> Array:
        return jnp.maximum(deepest, depth(pick(groups.regions, index), whitened, norms))

    return loops.fori_loop(0, groups.size, deepen, jnp.full_like(norms, -1))
