"""Groups that stand apart along a direction: beyond a valley, in a spike, or in too long a tail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general import valleys
from jaxcov._models.general.groups import BOTH_SIDES, SIDE, Regions
from jaxcov._models.general.pursuit import pursue
from jaxcov._models.general.scene import GROSS, Scene
from jaxcov._models.general.valleys import SIGNIFICANT, Counts, Interval, strongest
from jaxcov._numerics.quantiles import largest
from jaxcov._numerics.simplex import removal_budget

# A spike is looked for in many places, so it needs more standard errors than a valley.
SIGNIFICANT_SPIKE = 7.0
# A valley spans this many of the rest's standard deviations, and is this much emptier than the
# group. Real tables are full of shallower ones, which are reported and left alone.
WIDTH, DEPTH = 1.0, 0.17
REPORTED_WIDTH, REPORTED_DEPTH = 0.5, 0.4
# Along one direction, at most this times t⁻⁴ of the rows lie t robust deviations out. A lognormal
# column with σ = 1 needs 250.
KURTOSIS = 1000.0
# An identity among columns, such as a total, holds up to rounding, which leaves lumps. So where a
# direction varies by under this share of its columns' scale, a valley must span a lump's distance.
IDENTITY, LUMPS_APART = 0.01, 2.2
# Each projection is tested as it is, negated, and by its size.
NEGATED, FOLDED = 1, 2


class Slabs(NamedTuple):
    regions: Regions  # the best one along each direction
    intervals: Interval
    grouped: Array  # whether any direction shows a group, however large or shallow
    gross: Array  # the size of the largest gross group that is a clear minority


def _beyond_envelope(counts: Counts, narrowest: Array, eps: Array) -> Interval:
    """The fewest rows to remove from both ends of a direction to bound its fourth moment."""
    edges = jnp.asarray(valleys.EDGES, eps.dtype)[None]
    rows = counts.beyond[:, :1]
    core = jnp.where(counts.beyond >= jnp.maximum(removal_budget(eps), 0.2) * rows, edges, 0)
    unit = jnp.maximum(core.max(1, keepdims=True) / 1.2, jnp.maximum(narrowest / 2, edges[:, 1:2]))
    excess = valleys.over_envelope(counts.beyond, KURTOSIS * rows * (unit / (edges + 1e-3)) ** 4)
    enough = (counts.beyond >= excess) & (excess > SIGNIFICANT)
    evidence = jnp.where(enough, SIGNIFICANT_SPIKE + 1e-3 * jnp.log1p(edges), 0)
    return Interval(evidence, edges, edges + jnp.inf, counts.beyond, 0 * edges)


def _narrowest(scene: Scene, vectors: Array) -> Array:
    """The widest gap that rounding alone can leave along each direction."""
    collinear = jnp.minimum(jnp.sum((IDENTITY * vectors @ scene.frame.transform.T) ** 2, 1), 1)
    # A row's nearest neighbour on the lattice can differ in two columns, as in a one-hot set.
    moves = jnp.abs(vectors @ scene.lattice.T)
    return jnp.maximum(1.1 * jnp.minimum(moves.sum(1), 2 * moves.max(1)), LUMPS_APART * collinear)


def along_directions(scene: Scene, lumpiness: Array) -> Slabs:
    """`lumpiness` says which columns look most like two groups."""
    first, second = scene.frame.root.T[largest(lumpiness, 2)]
    blur, share = scene.lattice.T @ scene.lattice / 4, jnp.clip(scene.eps, 0.02, 0.3)
    columns = jnp.stack([first, -first, second])
    vectors, projections = pursue(scene.whitened, scene.outside, scene.median, blur, columns, share)

    halves = valleys.count(projections, scene.outside)
    above, below = halves[:, 0], halves[:, 1]
    folded = (np.arange(3) == FOLDED)[:, None, None]
    upper, lower = jnp.stack([above, below, above + below]), jnp.stack([below, above, 0 * above])
    counts, narrowest = (
        valleys.accumulate(upper, lower, folded),
        _narrowest(scene, vectors)[:, None],
    )

    gaps = valleys.valleys(counts, narrowest, width=WIDTH, depth=DEPTH)
    thin = valleys.spikes(counts, narrowest)
    thin = thin._replace(evidence=jnp.where(thin.evidence > SIGNIFICANT_SPIKE, thin.evidence, 0))
    tails = _beyond_envelope(jax.tree.map(lambda part: part[FOLDED], counts), narrowest, scene.eps)
    tails = tails._replace(evidence=jnp.where(folded[None], tails.evidence, 0))
    tests = [jnp.broadcast_arrays(*test) for test in (gaps, thin, tails)]
    every = Interval(*map(jnp.concatenate, zip(*tests, strict=True)))
    fits = every.size <= scene.largest_group(every.distance > GROSS)
    by_side = strongest(every._replace(evidence=jnp.where(fits, every.evidence, 0)), (0, 3))
    side, best = jnp.argmax(by_side.evidence, 0), strongest(by_side, (0,))

    regions = Regions(
        kind=jnp.where(side == FOLDED, jnp.int32(BOTH_SIDES), jnp.int32(SIDE)),
        vector=jnp.pad(jnp.where((side == NEGATED)[:, None], -vectors, vectors), ((0, 0), (0, 1))),
        low=best.low,
        high=best.high,
        ramp=jnp.minimum(best.low / 8, (best.high - best.low) / 2),
    )
    shallow = valleys.valleys(counts, narrowest, width=REPORTED_WIDTH, depth=REPORTED_DEPTH)
    gross = (gaps.evidence > SIGNIFICANT) & (gaps.distance > GROSS) & (3 * gaps.size <= scene.rows)
    grouped = jnp.any(shallow.evidence > SIGNIFICANT)
    return Slabs(regions, best, grouped, jnp.where(gross, gaps.size, 0).max())
