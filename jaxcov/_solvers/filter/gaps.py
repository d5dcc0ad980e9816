"""The gap test, which assumes no shape: does a score's tail fall as any natural tail would?

Let z be the distance from the median, in units of the distance that 11% of the rows exceed, and
u = ln z. The share of the rows beyond z falls at least like the *envelope* exp(−u − u²/2), as for a
lognormal with σ = 1. So of the rows beyond a near edge, only a known share may also lie beyond a
far one. A valley, a ramp and a gross value all fail in that one way, and the cut is made between
the two edges. The more a cut changes the covariance, the less evidence it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.quantiles import BORDERS
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import broadcast_like, once, take
from jaxcov._solvers.filter.scores import (
    FIRST_POINT,
    LENGTH,
    LENGTH_SPREAD,
    NEGATIVE,
    Scores,
    places,
)
from jaxcov._solvers.filter.tails import Summary

# The edges' distances from the median, as multiples of the first, and the pairs that are compared.
EDGES = np.exp(0.06 * np.arange(44) + 0.0022 * np.arange(44) ** 2)
_APART = (2, 4, 6, 8, 10, 13, 16, 20, 25, 32)
_PAIRS = [(near, near + apart) for apart in _APART for near in range(len(EDGES) - apart)]
NEAR, FAR = np.array(_PAIRS, np.uint32).T
# A pair's cut is sized at its MIDDLE edge, and may move in as far as the INNER one.
INNER, MIDDLE = (np.ceil(NEAR + part * (FAR - NEAR)).astype(np.uint32) for part in (0.25, 0.45))
# This much of the step between a discrete column's values does not count toward a gap.
STEP = 0.7
# The edges begin at this multiple of the shorter quartile's distance (z = 1 for a Gaussian),
# so that a group of over 11% has edges on its near side.
FIRST_EDGE = 1.8
# A unit is at least this share of the other tail's, and this many standard deviations.
LOPSIDED, NARROWEST = 0.2, 0.02

# The constants below were chosen on published tables, clean and with faults planted.
# Evidence is a binomial log likelihood ratio of at most this many rows, since real tails are lumpy.
EVIDENCE_CAP = 10
# A cut needs evidence + HARM_WEIGHT · ln(harm) > SIGNIFICANT, and at least SLIGHT evidence.
SIGNIFICANT, HARM_WEIGHT, SLIGHT = 9.0, 4.0, 2.0
# Within z = 1 the envelope is only a guess, so a pair that starts there needs this much evidence.
# If it cuts no large group, this share of the rows beyond it must also be beyond its far edge.
CLEAR, VALLEY = 12.0, 0.9
# Rows that multiply a variance by over this much, and double a column's, may take up to 2·eps.
GROSS = 100.0
# A cut of less harm than this is a minor one.
MINOR = 1.0
# Cuts may exceed eps by this factor or by one row, for the odd good row among the bad ones.
SLACK = 1.02
# Cuts that this eps allows go first, the most harmful and clearest first. Larger ones follow, the
# smallest first, so that a larger eps only adds to the cuts that the default makes.
USUAL_EPS = 0.1


class Cut(NamedTuple):
    tail: Array
    border: Array  # the rows beyond it go
    size: Array  # their weight
    harm: Array  # exp ‖ln C‖_F − 1, for the whitened covariance C of the rows that it leaves
    eps: Array  # the least that allows it, or infinity if there is no significant cut


def least_eps(removed: Array, rows: Array, *, is_gross: Array | bool = False) -> Array:
    """The eps that allows cuts to remove this much of so many rows."""
    usual = jnp.where(is_gross, 0, jnp.minimum(removed / SLACK, removed - 1))
    return jnp.maximum(usual, removed / 2) / rows


def evidence_of_gaps(
    summary: Summary, resolution: Array, offset: Array, place: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """(pairs, 2, k) the evidence in each tail, and whether it is of a valley or lies beyond z = 1.
    Then (edges, 2, k) each edge's value and the weight beyond it.

    The last three arguments describe the k scores, as `Scores` and `places` do.
    """
    least = jnp.maximum(1.05 * resolution, LOPSIDED * summary.reference[::-1])
    least = jnp.maximum(least, NARROWEST)
    unit = jnp.maximum(summary.reference, least)
    core = FIRST_EDGE * jnp.minimum(summary.quartile[0], summary.quartile[1])
    first, median = jnp.clip(core, least, unit)[..., None], summary.median[..., None]
    borders, beyond = summary.tails.past(median + first * jnp.asarray(EDGES, first.dtype))
    # A length in ν dimensions folds skewed rows at their mean, which moves its median outward and
    # makes its tail look heavy. So it is measured from 1/ν of the lower tail's unit further back.
    is_folded = np.outer([True, False], (place >= LENGTH) & (place <= NEGATIVE))
    back = jnp.where(is_folded, summary.reference[::-1], 0)
    borders, beyond = (once(jnp.moveaxis(values, -1, 0)) for values in (borders, beyond))
    dimensions = jnp.maximum(offset**2, 1)

    def log_distance(edges: np.ndarray, step: Array | float) -> Array:
        distances = jnp.maximum(take(borders, edges) - summary.median - step, NARROWEST / 2)
        return jnp.log((dimensions * distances + back) / (dimensions * unit + back))

    near = log_distance(NEAR, 0.0)
    width = jnp.maximum(log_distance(FAR, STEP * resolution) - near, 1e-3)
    fall = width * (1 + jnp.maximum(near, 0) + width / 2)
    allowed = jnp.exp(-fall)
    # A dense point may be one of the rows, which is no evidence of a cluster.
    is_point = place >= FIRST_POINT
    past_near, past_far = (jnp.maximum(take(beyond, edges) - is_point, 0) for edges in (NEAR, FAR))
    share = jnp.clip(past_far / jnp.maximum(past_near, 1e-3), 1e-6, 1 - 1e-6)
    ratio = share * (jnp.log(share) + fall) + (1 - share) * jnp.log((1 - share) / (1 - allowed))
    evidence = jnp.minimum(past_near, EVIDENCE_CAP) * ratio
    counts = (share > allowed) & (evidence > jnp.where(near < 0, CLEAR, SLIGHT))
    is_sharp = (near >= 0) | (share > VALLEY)
    return jnp.where(counts, evidence, 0), is_sharp, borders, beyond


def is_significant(evidence: Array, harm: Array) -> Array:
    return (evidence > 0) & (evidence + HARM_WEIGHT * jnp.log(harm + 1e-9) > SIGNIFICANT)


def most_harm(summary: Summary, scores: Scores, size: Array) -> Array:
    """The harm that no cut of this `size` can exceed: that of the longest rows, all in one line."""
    length = 2 * scores.points.shape[1] + LENGTH
    mass, beyond, root = *(part[0, length] for part in summary.tails), scores.offset[length]
    # The last bin has no upper border.
    powers = np.vander(LENGTH_SPREAD * np.append(BORDERS[1:-1], 1e9), 3)
    longest = jnp.clip(size - (beyond - mass), 0, mass)
    squares, offsets, _ = jnp.asarray(powers.T, size.dtype) @ longest
    lost = (size * root**2 + 2 * root * offsets + squares) / (summary.kept - size)
    return jnp.exp(-root * jnp.log1p(-size / summary.kept)) / jnp.maximum(1 - lost, 1e-12) - 1


def sparsest_edge(beyond: Array, first: Array, last: Array) -> Array:
    """Of the edges from the `first` to the `last`, the one with the least weight around it."""
    edges = np.arange(len(EDGES))
    around = beyond[np.maximum(edges - 1, 0)] - beyond[np.minimum(edges + 1, edges[-1])]
    return jnp.argmin(jnp.where((edges >= first) & (edges <= last), around, jnp.inf))


def best_cuts(
    summary: Summary,
    scores: Scores,
    tested: Array,
    harm_of: Callable[[Array, Array, Array], Array],
    *,
    eps: Array,
    rows: Array,
    candidates: int,
) -> tuple[Cut, Cut]:
    """The next cut in one of the `tested` tails, and the most harmful one, whether or not `eps`
    allows them. The table began with so many `rows`.

    `harm_of(tail, border, size)` takes a pass over the rows, so only so many `candidates` are tried
    among the small cuts, and among the large.
    """
    evidence, is_sharp, borders, beyond = evidence_of_gaps(
        summary, scores.resolution, scores.offset, places(scores.points.shape[1])
    )

    def with_earlier_cuts(sizes: Array) -> Array:
        return broadcast_like(rows, sizes) - summary.kept + sizes

    def is_small(sizes: Array) -> Array:
        return least_eps(with_earlier_cuts(sizes), rows) <= jnp.minimum(
            broadcast_like(eps, sizes), USUAL_EPS
        )

    sizes = take(beyond, MIDDLE)
    evidence = jnp.where(tested & (2 * with_earlier_cuts(sizes) < rows), evidence, 0)
    # A large cut's evidence gets a minus sign, so that one array holds both kinds.
    signed = once(evidence * jnp.where(is_small(sizes), is_sharp, -1))
    merits = (signed * sizes * np.array([1, -1], "f4")[:, None, None, None]).max(1).reshape(2, -1)
    signed, borders, beyond = (part.reshape(len(part), -1) for part in (signed, borders, beyond))
    merits, tails = lax.top_k(merits, candidates)
    count = jnp.where(merits.max() > 0, 2 * candidates, 0)

    def consider(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        tail, sign = take(tails.ravel(), number), jnp.where(number < candidates, 1, -1)
        by_pair = sign * take(signed.T, tail)
        pair = jnp.argmax(by_pair)
        evidence = jnp.maximum(take(by_pair, pair), 0)
        inner, middle, far = take(jnp.asarray(np.transpose([INNER, MIDDLE, FAR])), pair)
        # The cut moves to where the rows are sparsest, but inward only while it stays small.
        weights = take(beyond.T, tail)
        edge = sparsest_edge(weights, jnp.where(is_small(weights), inner, middle), far)
        border, size = take(take(borders.T, tail), edge), take(weights, edge)
        # No large cut can go before a small one that does real harm.
        is_outranked = (sign < 0) & (best[1][0] > 0) & (Cut(*best[0][0]).harm >= MINOR)
        is_real = is_significant(evidence, most_harm(summary, scores, size)) & ~is_outranked
        harm = loops.cond(is_real, harm_of, lambda *_: jnp.zeros_like(size), tail, border, size)
        # What follows is computed twice over, for the two rankings, which takes fewer kernels.
        size, harm, allowed = (broadcast_like(value, best[1]) for value in (size, harm, eps))
        needed = least_eps(with_earlier_cuts(size), rows, is_gross=harm > GROSS)
        is_real = is_significant(evidence, harm)
        is_usual = needed <= jnp.minimum(allowed, USUAL_EPS)
        priority = jnp.where(is_usual, harm * jnp.sqrt(evidence), -needed)
        ranks = jnp.where(is_real, jnp.where(np.arange(2) == 0, priority, harm), -jnp.inf)
        cut = jnp.stack(
            jnp.broadcast_arrays(tail.astype(size.dtype), border, size, harm, needed), 1
        )
        return jnp.where((ranks > best[1])[:, None], cut, best[0]), jnp.maximum(ranks, best[1])

    none = jnp.asarray([[0, 0, 0, 0, np.inf]] * 2, eps.dtype), jnp.full(2, -jnp.inf, eps.dtype)
    cuts, _ = loops.fori_loop(0, count, consider, none)
    following, worst = (Cut(cut[0].astype(jnp.int32), *cut[1:]) for cut in cuts)
    return following, worst
