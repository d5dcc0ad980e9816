"""One round of looking for groups that are set apart, and of choosing those that go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._models.general.balls import tight_clusters
from jaxcov._models.general.directions import along_directions
from jaxcov._models.general.groups import CAPACITY, Groups, depth, pick
from jaxcov._models.general.scene import GROSS, Scene
from jaxcov._models.general.valleys import SIGNIFICANT
from jaxcov._numerics.simplex import STRAY_ROWS, allowance
from jaxcov._runtime import loops

# A group that adds this many times the rest's variance may go although others have used up eps.
HARMFUL = 3.0
# Longer tables hold more groups by nature, so from this many rows on the bar rises.
SHORT_TABLE = 500


class Found(NamedTuple):
    groups: Groups
    left: Array  # whether a group that stands apart was left in
    too_many: Array  # whether a gross group holds more rows than eps allows


class _Tally(NamedTuple):
    harm: Array  # of each candidate that is yet to be considered
    groups: Groups
    outside: Array


def search(scene: Scene, groups: Groups, lumpiness: Array, repeated: Array) -> Found:
    """Add the groups that stand apart, the most harmful first.

    Where rows are `repeated` by nature, it is no evidence against a group that it is tight.
    """
    slabs = along_directions(scene, lumpiness)
    regions, found = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        tight_clusters(scene),
        (slabs.regions, slabs.intervals),
    )
    tight, gross = jnp.isfinite(found.high), (found.distance > GROSS) & ~repeated
    harm = found.size / jnp.maximum(scene.rows, 1) * (1 + jnp.minimum(found.distance, 1e3) ** 2)
    # A table's own groups must not shield an attack by using up eps.
    urgent = gross | tight | (harm > HARMFUL)
    norms = jnp.sum(scene.whitened**2, 1)

    def consider(tally: _Tally) -> _Tally:
        best = jnp.argmax(tally.harm)
        region = pick(regions, best)
        members = jnp.where(depth(region, scene.whitened, norms) > 0, tally.outside, 0)
        size, removed = members.sum(), scene.rows - tally.outside.sum()
        is_new = (2 * size >= found.size[best]) & (tally.groups.size < CAPACITY)
        fits = (size <= scene.largest_group(gross[best])) & (
            removed + size <= scene.largest_group(urgent[best])
        )
        outside = tally.outside - jnp.where(is_new & fits, members, 0)
        return _Tally(
            tally.harm.at[best].set(0), tally.groups.append(region, is_new & fits), outside
        )

    needed = SIGNIFICANT + jnp.log(jnp.maximum(scene.rows / SHORT_TABLE, 1)) / 2
    real = (found.evidence >= needed) & ~(repeated & tight)
    first = _Tally(jnp.where(real, harm, 0), groups, scene.outside)
    last = loops.while_loop(lambda tally: tally.harm.max() > 0, consider, first)
    return Found(
        last.groups, slabs.grouped, slabs.gross > allowance(scene.eps, scene.rows) + STRAY_ROWS
    )
