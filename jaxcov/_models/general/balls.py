"""Tight clusters with empty space around them, anywhere among the rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general.groups import BALL, Regions
from jaxcov._models.general.scene import Scene
from jaxcov._models.general.valleys import Interval, strongest, surprise
from jaxcov._numerics.quantiles import SLOTS, histogram, largest
from jaxcov._runtime import loops
from jaxcov._solvers.filter.clusters import CENTRING_STEPS, DIRECTIONS, grid_slots

# Centres are sought in the fullest cells of a fine grid and of a coarse one. Both are fixed, so
# that no key matters. A coarse cell's centre then moves to the mean of the rows within REACH.
FINE_CENTRES, COARSE_CENTRES = 20, 4
FINENESS = (2.0, 0.8)
REACH = 0.55
# A ball's radius and its moat's, as shares of a typical row's length. The moat may hold this share
# of the ball's rows.
RADII = (0.04, 0.1, 0.2, 0.32, 0.45)
MOATS = (0.2, 0.25, 0.4, 0.55, 0.65)
MOAT_SHARE = 0.1
# Up to this radius a ball is a point mass, which is as gross as a group can be.
POINT = 0.1


def tight_clusters(scene: Scene) -> tuple[Regions, Interval]:
    """A ball around each centre, and the evidence that it is set apart.

    Rows on a lattice repeat by nature, so a moat must also span two of its typical steps.
    """
    whitened, weights, median = scene.whitened, scene.outside, scene.median
    step = jnp.sqrt(jnp.sum(scene.lattice**2) / len(scene.lattice))
    d, dtype = whitened.shape[1], whitened.dtype
    noise = jnp.asarray(np.random.default_rng(0).standard_normal((d + 1, DIRECTIONS)), dtype)
    norms = jnp.sum(whitened**2, 1)[None]
    coarse = np.arange(FINE_CENTRES + COARSE_CENTRES)[:, None] >= FINE_CENTRES

    def fullest(fineness: Array) -> tuple[Array, Array]:
        slots = grid_slots(noise, fineness * whitened, jnp.eye(d, dtype=dtype))
        return slots, largest(histogram(slots, weights, SLOTS), FINE_CENTRES)

    slots, best = jax.vmap(fullest)(jnp.asarray(FINENESS, dtype))
    best = jnp.append(best[0], best[1, :COARSE_CENTRES])[:, None]
    members = jnp.where(jnp.where(coarse, slots[1:], slots[:1]) == best, weights[None], 0)

    def recentre(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pull = state[0]
        centres = pull @ whitened / (pull.sum(1, keepdims=True) + 1e-30)
        lengths = jnp.sum(centres**2, 1, keepdims=True)
        squares = jnp.maximum(
            norms - 2 * centres @ whitened.T + lengths, 2e-6 * lengths + 1e-6 * median
        )
        near = jnp.where(squares < REACH**2 * median, weights[None], 0) + 1e-3 * members
        return jnp.where(coarse, near, members / squares), centres, squares

    first = (members, jnp.zeros((len(members), d), dtype), members)
    _, centres, squares = loops.fori_loop(0, CENTRING_STEPS + 1, recentre, first)
    radii, moats = jnp.sqrt(median) * jnp.asarray([RADII, MOATS], dtype)
    moats = jnp.maximum(moats, radii + 2 * step)
    limits = jnp.append(radii, moats)[:, None, None] ** 2
    within = jnp.sum(jnp.where(squares[None] < limits, weights[None, None], 0), 2)
    size, moat = within[: len(RADII)], within[len(RADII) :] - within[: len(RADII)]
    evidence = jnp.where(moat < MOAT_SHARE * size, surprise(size, moat), 0)
    border = (radii + moats)[:, None] / 2
    distance = jnp.where(
        np.array(RADII)[:, None] <= POINT, 1e3, jnp.linalg.norm(centres, axis=1)[None]
    )
    near = strongest(Interval(evidence, -border, border, size, distance), (0,))
    kinds = jnp.full(len(centres), BALL, jnp.int32)
    vectors = jnp.pad(centres, ((0, 0), (0, 1)), constant_values=1)
    return Regions(kinds, vectors, near.low, near.high, near.high / 2), near
