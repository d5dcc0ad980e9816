"""The Gaussian test: where a tail holds more rows than a Gaussian's would, scale their weight down.

It applies to the scores whose distribution is known: the form's axes are standard normal, and a
length in ν dimensions is χ_ν.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxcov._numerics.distributions import QUARTILE, chi_squared, chi_squared_deviate, last_deviate
from jaxcov._runtime.kernels import broadcast_like, once, take
from jaxcov._solvers.filter.scores import FIRST_AXIS, LAST_AXIS, LENGTH, LENGTH_SPREAD, Scores
from jaxcov._solvers.filter.tails import Summary

# The scores that are tested, from the Mahalanobis length on.
TESTED = LAST_AXIS + 1
# A tail has this many bins, evenly spaced in normal deviates from the quartile to where a clean
# table has no row, and one more beyond.
BINS = 12
# A window of this many neighbouring bins is in excess if it is this many standard errors, and this
# factor, above what is expected. Were it the whole tail, far rows would make every bin look bad.
WINDOW, SIGNIFICANCE, EXCESS = 5, 3.7, 1.15
# Within such a window, a bin is scaled down if it is this many standard errors above its own share.
BIN_ERRORS = 1.0
# Bad rows widen the whitening, so good ones are narrower than 1 along an axis. Their spread is read
# from the quartiles, but is no less than this, since bad rows at the median would narrow those.
NARROWEST = 0.8
# A tail is removed outright from where good rows can be no more than this share of it.
MOSTLY_BAD = 0.2
# A search can line up max(STRAY_ROWS, ALIGNED_ROWS·d) good rows by chance, so that many are
# ignored.
ALIGNED_ROWS, STRAY_ROWS = 0.25, 5.0
# An axis is thinned on both sides at once if the lesser excess is at least BALANCED of the other,
# and the share APART of both goes outright. Otherwise the second side is needed to find the rest.
BALANCED, APART = 0.5, 0.99
_BIN, _OTHER = np.indices((BINS + 1, BINS + 1))


class Thinning(NamedTuple):
    """The arrays are (2, BINS + 1): for the `tail`, and for the other tail of its score."""

    tail: Array
    borders: Array  # where each bin begins
    factors: Array  # for the weights in each. Once one is zero, all further ones are.
    wanted: Array  # the weight that would go if there were no budget, or 0 if none is in excess


def best_thinning(
    scores: Scores,
    summary: Summary,
    *,
    rows: Array,
    room: Array,
    is_called_for: Array,
    is_guessed: Array,
    may_take_both: Array,
) -> Thinning:
    """Weight factors for the bins of the tail that most exceeds a Gaussian's, and of the opposite
    tail if both hold a separate group. At most `room` is removed, from the far ends first.

    A bin may hold its share of all the `rows`, since those that were replaced may come from others.
    The form's scores count only if it `is_called_for` by the spectral test or `is_guessed` by a
    search. Otherwise it is fitted to noise.
    """
    first, k = 2 * scores.points.shape[1], len(scores.offset)
    own, place = slice(first, first + TESTED), np.arange(TESTED)[:, None]
    sign, is_axis = np.array([1, -1], "f4")[:, None, None], place >= FIRST_AXIS
    like = jnp.zeros((2, TESTED, BINS + 1), rows.dtype)
    root, median, core, step, rows = (
        broadcast_like(values, like)
        for values in (
            scores.offset[own, None],
            summary.median[:, own, None],
            summary.spread[own, None],
            scores.resolution[own, None],
            rows,
        )
    )
    freedom = jnp.maximum(root**2, 1)

    # A length's tail is allowed the laxer of a unit scale and its median's.
    ratio = (root + LENGTH_SPREAD * sign * median) / jnp.sqrt(chi_squared(freedom, 0.0))
    scale = jnp.where(sign > 0, jnp.maximum(ratio, 1), jnp.clip(ratio, 0.1, 1))
    scale = once(jnp.where(is_axis, jnp.clip(core, NARROWEST, 1), scale))
    slack = step * jnp.where(is_axis | (sign > 0), 1, 2 * root)
    spaced = np.linspace(0, 1, BINS + 1, dtype="f4")
    deviates = QUARTILE + (last_deviate(rows) - QUARTILE) * spaced
    lengths = sign * (scale * jnp.sqrt(chi_squared(freedom, sign * deviates)) - root)
    edges = jnp.where(is_axis, median + scale * deviates, lengths / LENGTH_SPREAD)
    borders, beyond = summary.tails.past(edges + slack, first)

    # The bins' borders lie a little further out than the edges.
    lengths = jnp.maximum(root + LENGTH_SPREAD * sign * (borders - slack), 0) / scale
    deviates = sign * chi_squared_deviate(freedom, lengths**2)
    deviates = once(jnp.where(is_axis, (borders - slack - median) / scale, deviates))
    expected_beyond = once(rows * erfc(deviates / 2**0.5) / 2)
    removed, outright = _excess(beyond, expected_beyond)

    wanted = removed.sum(-1)
    least = jnp.where(is_guessed, max(STRAY_ROWS, ALIGNED_ROWS * first / 2), 0.5)
    # A subspace of one dimension is an axis, which is tested on each side.
    counts = (wanted >= least) & (is_called_for | is_guessed) & (is_axis | (root > 1.2))[..., 0]
    counts = jnp.where(place[:, 0] == LENGTH, (wanted >= 0.5) & (root[..., 0] > 0), counts)
    merits = jnp.where(counts, jnp.sum(removed * deviates**2, -1), -1).ravel()
    best, is_opposite = jnp.argmax(merits), np.array([[False], [True]])

    def of_best(values: Array) -> Array:
        tails = values.reshape(2 * TESTED, -1)
        opposite = jnp.where(best < TESTED, best + TESTED, best - TESTED)
        return jnp.where(is_opposite, take(tails, opposite), take(tails, best))

    borders, beyond, removed, outright, merits = map(
        of_best, (borders, beyond, removed, outright, merits)
    )
    is_balanced = (best % TESTED >= FIRST_AXIS) & (merits >= BALANCED * merits[::-1])
    is_balanced &= jnp.sum(removed * (APART - outright)) < 0
    is_taken = (merits >= 0) & (~is_opposite | is_balanced & may_take_both)
    removed = once(jnp.where(is_taken, removed, 0))
    order = 2 * _OTHER[0] - is_opposite
    further = jnp.sum(removed * (order[..., None, None] < order), (-2, -1))
    factors = 1 - jnp.clip(room - further, 0, removed) / jnp.maximum(_in_bins(beyond), 1e-9)
    is_zero = outright & (further + removed <= room) & is_taken
    return Thinning(
        tail=(first + best + (k - TESTED) * (best >= TESTED)).astype(jnp.int32),
        borders=borders,
        factors=jnp.where(is_zero, 0, jnp.maximum(factors, 1e-6)),
        wanted=removed.sum(),
    )


def _in_windows(beyond: Array, width: int) -> Array:
    """The weight in each bin and the `width` − 1 after it. The last bin is in no window."""
    return jnp.maximum(beyond - beyond[..., np.minimum(_OTHER[0] + width, BINS)], 0)


def _in_bins(beyond: Array) -> Array:
    return jnp.where(_OTHER[0] < BINS, _in_windows(beyond, 1), beyond)


def _excess(beyond: Array, expected_beyond: Array) -> tuple[Array, Array]:
    """The weight to remove from each bin, and whether that is all of it and of those beyond."""
    seen, expected = _in_bins(beyond), _in_bins(expected_beyond)
    seen_window, expected_window = (
        _in_windows(weights, WINDOW) + 1e-9 for weights in (beyond, expected_beyond)
    )
    surprise = once(seen_window * jnp.log(seen_window / expected_window))
    deviance = 2 * (surprise - seen_window + expected_window)
    in_excess = (deviance > SIGNIFICANCE**2) & (seen_window > EXCESS * expected_window)
    is_crowded = jnp.any(in_excess[..., None, :] & (_BIN >= _OTHER) & (_BIN < _OTHER + WINDOW), -1)
    is_crowded &= jnp.maximum(seen - expected, 0) ** 2 > BIN_ERRORS**2 * expected
    is_mostly_bad = is_crowded & (expected_beyond < MOSTLY_BAD * beyond) | (_OTHER[0] == BINS)
    outright = jnp.any(is_mostly_bad[..., None, :] & (_BIN >= _OTHER), -1)
    return once(jnp.where(outright, seen, is_crowded * (seen - expected))), outright
