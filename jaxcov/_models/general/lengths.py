"""Rows that are too long for any table with fourth moments, or far longer than all the others."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general import counts as tests
from jaxcov._models.general.counts import EDGES, SIGNIFICANT, VALLEY_CUTS, VALLEY_ENDS
from jaxcov._numerics.quantiles import interpolate
from jaxcov._runtime.kernels import once, take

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
    longest: Array  # the largest that is kept
    wanted: Array  # the weight that would go if there were no budget


def length_cut(
    logs: Array, weights: Array, *, columns: int, step: Array, allowed: Array, budget: Array
) -> Cut:
    """Where to cut `logs`, the log squared lengths over their median.

    Rows that are merely set apart go if they weigh at most `allowed`, and no more than `budget`
    go in all. A `step` of the lattice is this share of a typical length.
    """
    counts = tests.count(logs / UNIT, weights)
    beyond, rows, edges = counts.beyond, counts.total, jnp.asarray(UNIT * EDGES, logs.dtype)

    envelope = rows * jnp.asarray(ENVELOPE * np.exp(-2 * UNIT * EDGES), logs.dtype)
    excess, too_long = tests.over_envelope(counts, envelope)
    too_long |= (excess == 0) & (beyond == 0) & (envelope < 1)

    # On a lattice the lengths come in lumps, as far apart as one step takes a typical row.
    lump = once(2 * jnp.log(1 + step))
    evidence = tests.valleys(counts, jnp.maximum(WIDTH * counts.spread, lump / UNIT), DEPTH)
    evidence = jnp.where(take(beyond, VALLEY_ENDS) <= allowed, evidence, 0).ravel()
    best = jnp.argmax(evidence)
    by_valley = take(jnp.asarray(UNIT * VALLEY_CUTS.ravel(), logs.dtype), best)
    by_valley = jnp.where(take(evidence, best) > SIGNIFICANT, by_valley, jnp.inf)

    # θ comes from where the rest's longest 2% and 20% begin, and is no less than for Gaussian rows.
    few = jnp.maximum(0.02 * rows, 1.5) * np.array([[1], [10]], "f4")
    outer, inner = interpolate(-beyond - few, -beyond, edges)
    theta = jnp.maximum((outer - inner) / 2.3, 0.4 * (2 / columns) ** 0.5)
    far_side = jnp.where(beyond >= beyond[:, None], edges, 0).max(1)
    gap = jnp.maximum(SPACINGS * theta / jnp.maximum(beyond, 1), jnp.maximum(NARROWEST_GAP, lump))
    spaced = (far_side - edges >= gap) & (beyond <= allowed)

    cuts = jnp.where(too_long, edges, jnp.where(spaced, edges + gap - 1e-4, jnp.inf))
    wanted = once(jnp.minimum(cuts.min(), by_valley))
    affordable = jnp.where(beyond <= budget, edges, jnp.inf).min()
    return Cut(jnp.maximum(wanted, affordable), jnp.where(logs > wanted, weights, 0).sum())
