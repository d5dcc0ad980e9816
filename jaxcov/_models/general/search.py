"""One round of looking for groups that are set apart, on a table or a sample of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._models.general import valleys
from jaxcov._models.general.balls import tight_clusters
from jaxcov._models.general.groups import (
    BALL,
    BOTH_SIDES,
    CAPACITY,
    SIDE,
    Groups,
    Regions,
    depth,
    pick,
)
from jaxcov._models.general.pursuit import LARGE_SHARES, pursue
from jaxcov._models.general.valleys import Interval, strongest
from jaxcov._numerics import loops
from jaxcov._numerics.quantiles import largest
from jaxcov._numerics.simplex import allowance, removal_budget
from jaxcov._numerics.whitening import Frame

# The standard errors of evidence that a group needs. Eight rows beyond an empty valley have 4.
SIGNIFICANT = 4.0
SIGNIFICANT_SPIKE = 7.0
# A valley spans this many of the rest's standard deviations, and is this much emptier than the
# group. Real tables are full of shallower ones, which are reported and left alone.
WIDTH, DEPTH = 1.0, 0.17
REPORTED_WIDTH, REPORTED_DEPTH = 0.5, 0.4
# A group this many standard deviations away is gross. It may take the whole budget.
GROSS = 20.0
# A group that adds this many times the rest's variance may go although others have used up eps.
HARMFUL = 3.0
# Along one direction, at most this times t⁻⁴ of the rows lie t robust deviations out. A lognormal
# column with σ = 1 needs 250.
KURTOSIS = 1000.0
# An identity among columns, such as a total, holds up to rounding, which leaves lumps. So where a
# direction varies by under this share of its columns' scale, a valley must span a lump's distance.
IDENTITY, LUMPS_APART = 0.01, 2.2


class Found(NamedTuple):
    groups: Groups
    left: Array  # whether a group that stands apart was left in
    too_many: Array  # whether gross groups hold more rows than eps allows


def _beyond_envelope(counts: valleys.Counts, narrowest: Array, eps: Array) -> Interval:
    """The fewest rows to remove from both ends of a direction to bound its fourth moment."""
    edges = jnp.asarray(valleys.EDGES, eps.dtype)[None]
    rows = counts.beyond[:, :1]
    core = jnp.where(counts.beyond >= jnp.maximum(removal_budget(eps), 0.2) * rows, edges, 0)
    unit = jnp.maximum(core.max(1, keepdims=True) / 1.2, jnp.maximum(narrowest / 2, edges[:, 1:2]))
    excess = valleys.over_envelope(counts.beyond, KURTOSIS * rows * (unit / (edges + 1e-3)) ** 4)
    enough = (counts.beyond >= excess) & (excess > SIGNIFICANT)
    evidence = jnp.where(enough, SIGNIFICANT_SPIKE + 1e-3 * jnp.log1p(edges), 0)
    return Interval(evidence, edges, edges + jnp.inf, counts.beyond, 0 * edges)


def _limit(distance: Array, rows: Array, eps: Array) -> Array:
    return jnp.where(distance > GROSS, removal_budget(eps) * rows, allowance(eps, rows))


def _along_directions(
    whitened: Array,
    weights: Array,
    median: Array,
    frame: Frame,
    lattice: Array,
    starts: Array,
    eps: Array,
    rows: Array,
) -> tuple[Regions, Interval, Array, Array]:
    """Each direction's best region; whether any shows a group; and the largest gross group."""
    share = jnp.clip(eps, 0.02, 0.3)
    vectors, projections = pursue(whitened, weights, median, lattice.T @ lattice / 4, starts, share)
    halves = valleys.count(projections, weights)
    above, below = halves[:, 0], halves[:, 1]
    counts = valleys.accumulate(
        jnp.stack([above, below, above + below]),
        jnp.stack([below, above, 0 * above]),
        (jnp.arange(3) == 2)[:, None, None],
    )
    collinear = jnp.minimum(jnp.sum((IDENTITY * vectors @ frame.transform.T) ** 2, 1), 1)
    # A row's nearest neighbour on the lattice can differ in two columns, as in a one-hot set.
    moves = jnp.abs(vectors @ lattice.T)
    narrowest = jnp.maximum(
        1.1 * jnp.minimum(moves.sum(1), 2 * moves.max(1)), LUMPS_APART * collinear
    )
    narrowest = narrowest[None, :, None]

    gaps = valleys.valleys(counts, narrowest, width=WIDTH, depth=DEPTH)
    thin = valleys.spikes(counts, narrowest)
    thin = thin._replace(evidence=jnp.where(thin.evidence > SIGNIFICANT_SPIKE, thin.evidence, 0))
    tails = _beyond_envelope(jax.tree.map(lambda c: c[2], counts), narrowest[0], eps)
    tails = tails._replace(evidence=tails.evidence * (jnp.arange(3) == 2)[None, :, None, None])
    tests = [jnp.broadcast_arrays(*test) for test in (gaps, thin, tails)]
    every = Interval(*map(jnp.concatenate, zip(*tests, strict=True)))
    fits = every.size <= _limit(every.distance, rows, eps)
    by_side = strongest(every._replace(evidence=jnp.where(fits, every.evidence, 0)), (0, 3))
    side, best = jnp.argmax(by_side.evidence, 0), strongest(by_side, (0,))

    signed = jnp.where((side == 1)[:, None], -vectors, vectors)
    regions = Regions(
        kind=jnp.where(side == 2, jnp.int32(BOTH_SIDES), jnp.int32(SIDE)),
        vector=jnp.pad(signed, ((0, 0), (0, 1))),
        low=best.low,
        high=best.high,
        ramp=jnp.minimum(best.low / 8, (best.high - best.low) / 2),
    )
    shallow = valleys.valleys(counts, narrowest, width=REPORTED_WIDTH, depth=REPORTED_DEPTH)
    seen = shallow.evidence > SIGNIFICANT
    gross = (gaps.evidence > SIGNIFICANT) & (gaps.distance > GROSS) & (3 * gaps.size <= rows)
    return regions, best, seen.any(), jnp.where(gross, gaps.size, 0).max()


def search(
    whitened: Array,
    usable: Array,
    outside: Array,
    groups: Groups,
    frame: Frame,
    steps: Array,
    lumpiness: Array,
    median: Array,
    eps: Array,
) -> Found:
    """Add the groups that stand apart among the rows `outside` the known ones, most harmful first.

    `steps` are the columns' lattice steps, and `lumpiness` says which columns look most like two
    groups.
    """
    rows, norms = usable.sum(), jnp.sum(whitened**2, 1)
    lattice = steps[:, None] * frame.transform
    columns = largest(lumpiness, 2)
    starts = frame.root.T[columns[jnp.array([0, 0, 1])]] * jnp.array([[1], [-1], [1]], eps.dtype)
    assert len(starts) == len(LARGE_SHARES)
    slabs, along, seen, gross = _along_directions(
        whitened, outside, median, frame, lattice, starts, eps, rows
    )
    centres, near = tight_clusters(
        whitened, outside, median, jnp.sqrt(jnp.sum(lattice**2) / len(steps))
    )
    balls = Regions(
        kind=jnp.full(len(centres), BALL, jnp.int32),
        vector=jnp.pad(centres, ((0, 0), (0, 1)), constant_values=1),
        low=near.low,
        high=near.high,
        ramp=near.high / 2,
    )
    regions, found = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b]), (balls, near), (slabs, along)
    )

    harm = found.size / jnp.maximum(rows, 1) * (1 + jnp.minimum(found.distance, 1e3) ** 2)
    # A table's own groups must not shield an attack by using up eps.
    urgent = (found.distance > GROSS) | (harm > HARMFUL) | jnp.isfinite(found.high)

    class Tally(NamedTuple):
        priority: Array
        groups: Groups
        outside: Array

    def consider(tally: Tally) -> Tally:
        best = jnp.argmax(tally.priority)
        region = pick(regions, best)
        members = jnp.where(depth(region, whitened, norms) > 0, tally.outside, 0)
        removed = rows - tally.outside.sum() + members.sum()
        wanted = (2 * members.sum() >= found.size[best]) & (tally.groups.size < CAPACITY)
        wanted &= members.sum() <= _limit(found.distance[best], rows, eps)
        wanted &= removed <= jnp.where(
            urgent[best], removal_budget(eps) * rows, allowance(eps, rows)
        )
        outside = tally.outside - jnp.where(wanted, members, 0)
        return Tally(tally.priority.at[best].set(0), tally.groups.append(region, wanted), outside)

    needed = SIGNIFICANT + jnp.log(jnp.maximum(rows / 500, 1)) / 2
    first = Tally(jnp.where(found.evidence >= needed, harm, 0), groups, outside)
    last = loops.while_loop(lambda tally: tally.priority.max() > 0, consider, first)
    return Found(last.groups, seen, gross > allowance(eps, rows) + 3)
