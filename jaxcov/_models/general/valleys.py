"""Is part of a histogram set apart from the rest? The tests compare counts with one another, and
with no law, so they hold for good rows of any shape.

Scores are counted in cells that are even near zero and logarithmic far out. A test looks at the
upper half of the cells; the lower half is part of the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.quantiles import histogram

# The standard errors of evidence that a group needs. Eight rows beyond an empty valley have 4.
SIGNIFICANT = 4.0
# Cells on each side of zero. They are 1/12 wide up to about 2, and reach out to 200.
CELLS = 128
KNEE, PER_UNIT = 2.0, 12.0
EDGES = KNEE * np.sinh(np.arange(CELLS + 1) / (KNEE * PER_UNIT))
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# The widths, in cells, at which a valley and a spike are looked for.
VALLEY_CELLS = (2, 4, 6, 9, 14, 24, 48)
SPIKE_CELLS = (2, 3)
# A spike is at most this thick, and at least this far out, in the rest's standard deviations. Its
# flanks hold at most this share of its rows. Groups that occur in real tables are seldom so thin.
SPIKE_THICKNESS, SPIKE_DISTANCE, SPIKE_FLANK = 0.8, 3.0, 0.2


class Counts(NamedTuple):
    """Histograms, seen from each edge of the upper cells. All have shape (..., CELLS + 1)."""

    beyond: Array  # the weight above the edge
    within: Array  # the weight below it
    spread: Array  # the standard deviation of the scores below it
    reach: Array  # the mean of the scores above it


class Interval(NamedTuple):
    """Scores that are set apart. Their `evidence` is in standard errors, and zero for none."""

    evidence: Array
    low: Array
    high: Array
    size: Array
    distance: Array  # in the rest's standard deviations


def count(scores: Array, weights: Array) -> Array:
    """From (k, n) scores to (k, 2, CELLS): the weight above zero and below, both going outward."""
    size = jnp.minimum(jnp.abs(scores) / KNEE, 1e4)
    cell = jnp.minimum(KNEE * PER_UNIT * jnp.log(size + jnp.sqrt(1 + size**2)), CELLS - 1)
    cell = cell.astype(jnp.int32) + jnp.where(scores < 0, jnp.int32(CELLS), jnp.int32(0))
    return jax.vmap(lambda cell: histogram(cell, weights, 2 * CELLS))(cell).reshape(-1, 2, CELLS)


def accumulate(upper: Array, lower: Array, folded: np.ndarray | bool = False) -> Counts:
    """The counts for these two halves. A `folded` score is a distance from zero."""
    powers = np.stack([MIDDLES**0, MIDDLES, MIDDLES**2], 1)
    below = np.arange(CELLS)[:, None] < np.arange(CELLS + 1)
    table = np.concatenate(
        [powers[:, :, None] * below[:, None], powers[:, :2, None] * ~below[:, None]], 1
    )
    sums = jnp.einsum("...c,cpe->p...e", upper, jnp.asarray(table, upper.dtype))
    rest = jnp.einsum("...c,cp->p...", lower, jnp.asarray(powers * [1, -1, 1], upper.dtype))
    within, first, second = sums[:3] + rest[..., None]
    mean = jnp.where(folded, 0, first / jnp.maximum(within, 1))
    spread = jnp.sqrt(
        jnp.maximum(second / jnp.maximum(within, 1) - mean**2, MIDDLES[0].item() ** 2)
    )
    return Counts(sums[3], within, spread, sums[4] / jnp.maximum(sums[3], 1e-6) - mean)


def _shifted(values: Array, cells: tuple[int, ...], factor: int = 1) -> Array:
    """`values` as seen `factor` times each number of `cells` further out, on a new first axis."""
    index = np.clip(np.arange(CELLS + 1) + factor * np.array(cells)[:, None], 0, CELLS)
    return jnp.moveaxis(values[..., index], -2, 0)


def _edges(cells: tuple[int, ...], factor: int, like: Array) -> Array:
    index = np.clip(np.arange(CELLS + 1) + factor * np.array(cells)[:, None], 0, CELLS)
    return jnp.asarray(EDGES[index].reshape(len(cells), *[1] * (like.ndim - 1), -1), like.dtype)


def surprise(many: Array, few: Array) -> Array:
    """The standard errors between two Poisson counts, on the square-root scale."""
    return 2**0.5 * (jnp.sqrt(jnp.maximum(many, 0)) - jnp.sqrt(jnp.maximum(few, 0)))


def strongest(intervals: Interval, axes: tuple[int, ...]) -> Interval:
    """The interval with most evidence along these axes."""

    def flat(values: Array) -> Array:
        values = jnp.moveaxis(values, axes, tuple(range(-len(axes), 0)))
        return values.reshape(*values.shape[: -len(axes)], -1)

    fields = [flat(field) for field in jnp.broadcast_arrays(*intervals)]
    best = jnp.argmax(fields[0], -1, keepdims=True)
    return Interval(*(jnp.take_along_axis(field, best, -1)[..., 0] for field in fields))


def valleys(counts: Counts, narrowest: Array, *, width: float, depth: float) -> Interval:
    """For each width and edge, the rows beyond a window that starts there.

    The window must span `narrowest`, and `width` of the rest's standard deviations. It must hold
    under `depth` times the rows of the fullest window beyond it, which a falling tail never does.
    """
    size = _shifted(counts.beyond, VALLEY_CELLS)
    inside = counts.beyond - size
    fullest = lax.cummax(inside, inside.ndim - 1, reverse=True)
    start, end = _edges(VALLEY_CELLS, 0, size[0]), _edges(VALLEY_CELLS, 1, size[0])
    wide = end - start >= jnp.maximum(width * counts.spread, narrowest)
    apart = wide & (inside < depth * fullest) & (size <= counts.within)
    # Of equally empty windows the widest is taken, so that the cut is far from both sides.
    evidence = jnp.where(apart, surprise(fullest, inside) + 1e-3 * jnp.log1p(end - start), 0)
    distance = _shifted(counts.reach, VALLEY_CELLS) / jnp.maximum(counts.spread, narrowest / 2)
    return Interval(
        evidence, jnp.sqrt((1 + start) * (1 + end)) - 1, jnp.full_like(end, jnp.inf), size, distance
    )


def spikes(counts: Counts, narrowest: Array) -> Interval:
    """For each width and edge, a thin window that starts there and towers over both neighbours."""
    before, after, last = (_shifted(counts.beyond, SPIKE_CELLS, step) for step in (-1, 1, 2))
    size, flank = counts.beyond - after, jnp.maximum(before - counts.beyond, after - last)
    low, high = _edges(SPIKE_CELLS, 0, size[0]), _edges(SPIKE_CELLS, 1, size[0])
    thickness, distance = high - low, (low + high) / 2 / counts.spread
    thin = (thickness <= SPIKE_THICKNESS * counts.spread * jnp.maximum(distance / 4, 1)) & (
        thickness >= narrowest
    )
    apart = thin & (distance >= SPIKE_DISTANCE) & (flank < SPIKE_FLANK * size)
    evidence = jnp.where(apart, surprise(size, flank), 0)
    return Interval(evidence, low - thickness / 4, high + thickness / 4, size, distance)


def over_envelope(beyond: Array, allowed: Array) -> Array:
    """The fewest of the outermost rows without which at most `allowed` lie beyond each edge."""
    return jnp.maximum(beyond - allowed, 0).max(-1, keepdims=True)
