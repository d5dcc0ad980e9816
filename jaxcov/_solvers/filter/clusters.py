"""Finding a tight cluster, which is easy to see in any dimension even where Ψ cannot see it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.quantiles import SLOTS, hash_rows, histogram
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers.nulls import squared_distances

# Rows are hashed by their cell in a grid over this many random directions. The grid is as coarse
# as it can be while its central cell holds only this share of Gaussian rows.
DIRECTIONS = 8
CENTRAL_SHARE = 0.002
# The cell's mean, then two reweightings by inverse squared distance, which shed its other rows.
CENTRING_STEPS = 3


def grid_slots(noise: Array, whitened: Array, projector: Array) -> Array:
    """A hash of each row's cell in a grid on the `projector`'s range, from (d + 1, ≥ 8) noise."""
    d = whitened.shape[1]
    k = min(d, DIRECTIONS)
    width = float(CENTRAL_SHARE ** (1 / k) * np.sqrt(2 * np.pi))
    draws = noise[:, :k]
    directions = projector @ draws[:d]
    directions /= jnp.maximum(jnp.linalg.norm(directions, axis=0), 1e-20)
    cells = jnp.floor(jnp.clip(whitened @ directions / width + draws[d], -1e6, 1e6))
    return hash_rows(cells.astype(jnp.int32).astype(jnp.uint32))


@stage()
def densest_point(
    noise: Array, whitened: Array, projector: Array, norms: Array, weights: Array
) -> Array:
    """The centre of the rows in the fullest cell of a random grid."""
    slots = grid_slots(noise, whitened, projector)
    members = jnp.where(slots == jnp.argmax(histogram(slots, weights, SLOTS)), weights, 0)

    def recentre(step: Array, centre: Array) -> Array:
        pull = members / jnp.where(
            step == 0, 1, squared_distances(whitened @ centre, norms, centre)
        )
        return jnp.sum(pull[:, None] * whitened, 0) / jnp.maximum(pull.sum(), 1e-30)

    return loops.repeat(CENTRING_STEPS, recentre, jnp.zeros_like(whitened[0]))
