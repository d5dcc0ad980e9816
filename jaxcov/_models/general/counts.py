"""Is part of a histogram set apart from the rest? The tests compare counts with one another, and
with no law, so they hold for good rows of any shape.

Scores are counted in cells that are even near zero and logarithmic far out. A test looks at the
positive scores; the negative ones are part of the rest. It gives evidence, in standard errors, for
each of a few widths and each edge of the cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.quantiles import asinh, histogram
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once, take

# The standard errors of evidence that a group needs. Eight rows beyond an empty valley have 4.
SIGNIFICANT = 4.0
# Cells on each side of zero. They are 1/12 wide up to about 2, and reach out to 200.
CELLS = 128
KNEE, PER_UNIT = 2.0, 12.0
EDGES = KNEE * np.sinh(np.arange(CELLS + 1) / (KNEE * PER_UNIT))
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# A spike is at most this thick, and at least this far out, in the rest's standard deviations. Its
# flanks hold at most this share of its rows. Groups that occur in real tables are seldom so thin.
SPIKE_THICKNESS, SPIKE_DISTANCE, SPIKE_FLANK = 0.8, 3.0, 0.2


def _further(*widths: int) -> np.ndarray:
    """For each width and edge, the edge that lies so many cells further out."""
    return np.clip(np.arange(CELLS + 1) + np.array(widths)[:, None], 0, CELLS)


# Where the windows end in which a valley and a spike are looked for.
VALLEY_ENDS, SPIKE_ENDS = _further(2, 4, 6, 9, 14, 24, 48), _further(2, 3)
# Where the rows are cut in each valley.
VALLEY_CUTS = np.sqrt((1 + EDGES) * (1 + EDGES[VALLEY_ENDS])) - 1


class Counts(NamedTuple):
    """A histogram, seen from each of its EDGES."""

    beyond: Array  # the weight above the edge
    reach: Array  # the sum of those rows' scores
    outside: Array  # the weight that is farther from zero, on either side
    total: Array
    mean: Array  # of the scores below the edge
    spread: Array  # their standard deviation


def count(scores: Array, weights: Array, folded: Array | bool = False) -> Counts:
    """A `folded` score is a distance from zero."""
    cell = jnp.minimum(KNEE * PER_UNIT * asinh(jnp.abs(scores) / KNEE), CELLS - 1)
    cell = cell.astype(jnp.uint32) + jnp.where(scores < 0, jnp.uint32(CELLS), jnp.uint32(0))
    halves = histogram(cell, weights, 2 * CELLS).reshape(2, CELLS)
    table = np.hstack([(MIDDLES[:, None] > EDGES) * MIDDLES[:, None] ** k for k in range(3)])
    upper, lower = (halves @ jnp.asarray(table, scores.dtype)).reshape(2, 3, CELLS + 1)
    within, first, second = upper[:, :1] - upper + lower[:, :1] * np.array([[1], [-1], [1]], "f4")
    within = jnp.maximum(within, 1)
    mean = jnp.where(folded, 0, first / within)
    spread = jnp.sqrt(jnp.maximum(second / within - mean**2, MIDDLES[0].item() ** 2))
    outside = upper[0] + lower[0]
    return Counts(upper[0], upper[1], outside, total=outside[0], mean=mean, spread=spread)


def _surprise(many: Array, few: Array) -> Array:
    """The standard errors between two Poisson counts, on the square-root scale."""
    return 2**0.5 * (jnp.sqrt(jnp.maximum(many, 0)) - jnp.sqrt(jnp.maximum(few, 0)))


def valleys(counts: Counts, narrowest: Array, depth: float) -> Array:
    """That the rows beyond a window are a group, and a minority.

    The window must span `narrowest`. It must hold under `depth` times the rows of the fullest
    window beyond it, which a falling tail never does.
    """
    size = take(counts.beyond, VALLEY_ENDS)
    inside = counts.beyond - size

    def look_further(level: Array, fullest: Array) -> Array:
        ahead = jnp.arange(CELLS + 1, dtype=jnp.uint32) + (1 << level).astype(jnp.uint32)
        return jnp.maximum(fullest, fullest.at[:, ahead].get(mode="clip"))

    fullest = loops.repeat(CELLS.bit_length() - 1, look_further, inside)
    span = EDGES[VALLEY_ENDS] - EDGES
    apart = (span.astype(size.dtype) >= narrowest) & (inside < depth * fullest)
    apart &= size <= counts.total - counts.beyond
    # Of equally empty windows the widest is taken, so that the cut is far from both sides.
    bonus = 1e-3 * np.log1p(span).astype(size.dtype)
    return once(jnp.where(apart, _surprise(fullest, inside) + bonus, 0))


def spikes(counts: Counts, narrowest: Array) -> Array:
    """That a thin window towers over both neighbours."""
    ends = np.stack([_further(-2, -3), SPIKE_ENDS, _further(4, 6)])
    before, after, last = take(counts.beyond, ends)
    size, flank = counts.beyond - after, jnp.maximum(before - counts.beyond, after - last)
    high = EDGES[SPIKE_ENDS]
    thickness, middle = (high - EDGES).astype(size.dtype), ((high + EDGES) / 2).astype(size.dtype)
    thin = (thickness <= SPIKE_THICKNESS * jnp.maximum(middle / 4, counts.spread)) & (
        thickness >= narrowest
    )
    apart = (middle >= SPIKE_DISTANCE * counts.spread) & (flank < SPIKE_FLANK * size)
    return jnp.where(thin & apart, _surprise(size, flank), 0)


def over_envelope(counts: Counts, allowed: Array) -> tuple[Array, Array]:
    """The fewest of the outermost rows without which at most `allowed` lie beyond each edge, and
    the one edge beyond which they lie."""
    excess = jnp.maximum(counts.beyond - allowed, 0).max()
    return excess, (counts.beyond >= excess) & (jnp.pad(counts.beyond[1:], (0, 1)) < excess)
