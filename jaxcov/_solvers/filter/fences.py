"""Fences around the columns, their residuals and the length, for lone values that are far out.

One such value does too little harm for the gap test. So each tail is continued from two of its own
quantiles as Tukey's z · exp(h·z²/2), to where it would hold no row of the table.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import Blocks
from jaxcov._numerics.distributions import ROWS_BEYOND, upper_deviate
from jaxcov._numerics.quantiles import bin_of
from jaxcov._runtime.branching import lazy_cond
from jaxcov._runtime.kernels import broadcast_like, once
from jaxcov._solvers.filter.rounds import Table, Whitened
from jaxcov._solvers.filter.scores import LENGTH, Scores, places
from jaxcov._solvers.filter.tails import Summary, outer_shares
from jaxcov._solvers.rejection import Fences

# In Gaussian rows the log ratio of the two quantiles has a standard error of this over the root of
# the rows. So much is not taken for a heavy tail.
NOISE = 1.8
# The fence stands this many times further out than the tail would reach.
MARGIN = 1.35
# Fences that would remove more than the budget move out by the least of these factors that will do.
WIDENINGS = np.exp(0.1 * np.expm1(np.linspace(0, 5, 8)))


def inverse_fence_distance(
    distances: Array, resolution: Array, shares: Array, kept: Array
) -> Array:
    """One over each fence's distance from the median. Of three `shares` of the rows, the first two
    lie beyond the two `distances`, and the tail is continued to the third."""
    inner, outer, last = upper_deviate(shares)
    steps = resolution + 0.01
    near, far = distances[0] + steps, distances[1] + 2 * steps
    kept = broadcast_like(kept, far)
    heaviness = jnp.maximum(jnp.log(far / near * inner / outer) - NOISE / jnp.sqrt(kept), 0)
    growth = heaviness * (last**2 - outer**2) / (outer**2 - inner**2)
    return jnp.exp(-growth) * outer / (MARGIN * last * far)


def fit_fences(scores: Scores, summary: Summary, rank: Array) -> tuple[Fences, Array]:
    """The fences, and whether the histograms hold a row that may lie beyond one."""
    d, kept = scores.points.shape[1], summary.kept
    fenced = slice(2 * d + 1)
    shares = jnp.append(outer_shares(kept), ROWS_BEYOND / (4 * d * jnp.maximum(kept, 1)))
    reach = inverse_fence_distance(
        summary.outer[..., fenced], scores.resolution[fenced], shares, kept
    )
    bins = jnp.maximum(bin_of(summary.median[:, fenced] + 1 / reach) - 1, 0)
    near = jnp.take_along_axis(summary.tails.beyond[:, fenced], bins[..., None], -1)[..., 0]
    kept = broadcast_like(kept, reach)

    # A fitted row has pulled the whitening toward itself, so new ones lie further out than these.
    place, gain = places(d)[fenced], scores.gain[fenced]
    pull = jnp.where((place < -d) | (place == LENGTH), jnp.maximum(1 - (rank + 1) / kept, 0), 1)
    middle = summary.median[0, fenced] / gain + scores.offset[fenced]
    is_fenced = np.array([place <= LENGTH, place < LENGTH])
    fences = Fences(
        matrix=scores.matrix,
        middle=middle / jnp.where(place == LENGTH, jnp.sqrt(pull[0]) + 1e-6, 1),
        reach=once(reach * gain * pull * is_fenced),
    )
    return fences, jnp.any(is_fenced & (near > 0))


def fence_rows(
    table: Table, white: Whitened, scores: Scores, summary: Summary, room: Array
) -> tuple[Fences, Array, Array]:
    """The fences, widened until at most `room` lies beyond them; the weights inside; and the weight
    that lay beyond them at first."""
    fences, may_be_crossed = fit_fences(scores, summary, white.rank)
    # Only a long table repays the compiling of a branch that spares it this pass.
    overshoot = lazy_cond(
        may_be_crossed if isinstance(table.rows, Blocks) else True,
        lambda: table.map(fences.overshoot),
        jnp.zeros_like(white.weights),
    )
    limits = jnp.asarray(WIDENINGS, room.dtype)
    beyond = white.weights @ (overshoot[:, None] > limits).astype(room.dtype)
    limit = jnp.where(beyond <= jnp.maximum(room, 0), limits, jnp.inf).min()
    weights = jnp.where(overshoot > limit, 0, white.weights)
    return fences._replace(reach=fences.reach / limit), weights, beyond[0]
