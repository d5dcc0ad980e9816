"""Finding tight clusters, which are easy to see in any dimension even where Ψ cannot see them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.distances import squared_distances
from jaxcov._numerics.pursuit import unit
from jaxcov._numerics.quantiles import SLOTS, hash_rows, histogram

# Rows are hashed by their cell in a grid over this many random directions. The grid is as coarse
# as it can be while its central cell holds only this share of Gaussian rows.
DIRECTIONS = 8
CENTRAL_SHARE = 0.002


def densest_points(
    noise: Array, projector: Array, whitened: Array, norms: Array, weights: Array, count: int
) -> tuple[Array, Array]:
    """The centres of the fullest cells of a grid, and each row's squared distance from each.

    The grid lies in the `projector`'s range, and is drawn from (d + 1, ≥ 8) `noise`.
    """
    k = min(whitened.shape[1], DIRECTIONS)
    width = float(CENTRAL_SHARE ** (1 / k) * np.sqrt(2 * np.pi))
    places = whitened @ unit(noise[:-1, :k].T @ projector).T / width + noise[-1, :k]
    slots = hash_rows(jnp.floor(jnp.clip(places, -1e6, 1e6)).astype(jnp.int32).astype(jnp.uint32))
    mass = histogram(slots, weights, SLOTS)
    fullest = jnp.argmax(mass)[None] if count == 1 else lax.top_k(mass, count)[1]
    members = jnp.where(slots == fullest[:, None].astype(slots.dtype), weights, 0)
    centres = members @ whitened / (members.sum(1, keepdims=True) + 1e-30)
    return centres, squared_distances(centres @ whitened.T, norms, centres)
