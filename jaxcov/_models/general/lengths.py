"""Rows that are too long for any table with fourth moments, or far longer than all the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._models.general import valleys
from jaxcov._models.general.valleys import SIGNIFICANT
from jaxcov._numerics.quantiles import interpolate

# The log of a squared length over the median's is counted in this unit.
UNIT = 0.5
# At most ENVELOPE · t⁻² of the rows have t times the median squared length: Markov's inequality
# for a fourth moment of ENVELOPE times the median's.
ENVELOPE = 8.0
# A valley among the lengths spans this many standard deviations, and is this much emptier.
WIDTH, DEPTH = 0.7, 0.25
# In a tail that thins by a factor of e every θ, the gap below the k longest rows exceeds
# SPACINGS · θ / k once in a thousand tables. It must also be a factor of 1.5 in length.
SPACINGS = 7.0
NARROWEST_GAP = 0.8


class Cut(NamedTuple):
    longest: Array  # the largest log squared length that is kept
    wanted: Array  # the weight that would go if there were no budget


def length_cut(
    logs: Array,
    weights: Array,
    middle: Array,
    rank: Array,
    step: Array,
    allowed: Array,
    budget: Array,
) -> Cut:
    """Where to cut the log squared lengths `logs`, whose median is `middle`.

    Rows that are merely set apart go if they weigh at most `allowed`, and no more than `budget`
    go in all.
    """
    halves = valleys.count((logs - middle)[None] / UNIT, weights)
    counts = valleys.accumulate(halves[:, 0], halves[:, 1])
    beyond, rows = counts.beyond[0], weights.sum()
    edges = UNIT * jnp.asarray(valleys.EDGES, logs.dtype)

    envelope = ENVELOPE * rows * jnp.exp(-2 * edges)
    excess = valleys.over_envelope(beyond, envelope)
    by_envelope = jnp.where(
        excess > 0,
        jnp.where(beyond >= excess, edges, 0).max(),
        jnp.where((beyond == 0) & (envelope < 1), edges, jnp.inf).min(),
    )[0]

    # On a lattice the lengths come in lumps, as far apart as one `step` takes a typical row.
    lump = 2 * jnp.log1p(step * jnp.exp(-middle / 2))
    gaps = valleys.valleys(counts, lump / UNIT, width=WIDTH, depth=DEPTH)
    apart = (gaps.evidence > SIGNIFICANT) & (gaps.size <= allowed)
    gap = valleys.strongest(gaps._replace(evidence=jnp.where(apart, gaps.evidence, 0)), (0, 1, 2))
    by_valley = jnp.where(gap.evidence > 0, UNIT * gap.low, jnp.inf)

    # θ comes from where the rest's longest 2% and 20% begin, and is no less than for Gaussian rows.
    few = jnp.maximum(0.02 * rows, 1.5)
    outer, inner = interpolate(-jnp.stack([beyond + few, beyond + 10 * few]), -beyond, edges)
    theta = jnp.maximum((outer - inner) / 2.3, 0.4 * jnp.sqrt(2 / rank))
    far_side = jnp.where(beyond[None] >= beyond[:, None], edges[None], 0).max(1)
    needed = jnp.maximum(
        SPACINGS * theta / jnp.maximum(beyond, 1), jnp.maximum(NARROWEST_GAP, lump)
    )
    spaced = (far_side - edges >= needed) & (beyond <= allowed)
    by_spacing = jnp.where(spaced, edges + needed, jnp.inf).min() - 1e-4

    wanted = jnp.minimum(by_envelope, jnp.minimum(by_valley, by_spacing))
    affordable = jnp.where(beyond <= budget, edges, jnp.inf).min()
    too_long = jnp.where(logs > middle + wanted, weights, 0).sum()
    return Cut(middle + jnp.maximum(wanted, affordable), too_long)
