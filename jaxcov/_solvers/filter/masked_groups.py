"""The rule for short tables, where a group can mask itself and no tail has rows enough to test.

Give a group's rows the label 1, or ±1 if it lies on both sides, and the others 0. Regressed on
Gaussian rows, fixed labels have an R² that follows a Beta distribution, whatever the covariance. So
a group is real if its R² is too large for any of the groups of that size that could have been
picked. The search starts from many rows, as FastMCD starts from many subsets.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln

from jaxcov._numerics.blocks import total
from jaxcov._numerics.pursuit import Turn, pursue, unit

# The rule is for tables of at most this many rows.
MOST_ROWS = 128
# The search starts from this many of the longest rows. It picks the rows beyond these many standard
# deviations, on both sides and on one.
STARTS, STEPS = 32, 5
CUTS_ON_BOTH_SIDES, CUTS_ON_ONE_SIDE = (2.2, 1.8, 1.4), (1.8, 1.2, 0.5)
# The chance, in a clean table, of a false group of USUAL_SHARE of the rows on both sides, which is
# the hardest kind to see. One side gets a part of it, and smaller groups less, by a power
# of their share.
CHANCE, USUAL_SHARE, ONE_SIDE, SIZE_POWER = 0.03, 0.1, 1 / 4, 4
# A skewed or heavy tail has a large R² too, but it trails off. Along its direction, a group's
# deviation is under COMPACT times the other rows', or theirs is under DOMINATED of the whole.
COMPACT, DOMINATED = 0.9, 0.45
# No group counts along a direction that one step of a column moves by this many deviations.
COARSE = 0.4
# Rows are copies of one another within this squared whitened distance.
COINCIDENT = 1e-3


class Group(NamedTuple):
    """The whitened rows y with y · direction > border, or with |y · direction| > border."""

    direction: Array
    is_two_sided: Array
    border: Array
    size: Array  # their weight
    is_real: Array


def log_chance(
    labels: Array, explained: Array, count: Array, rank: Array, two_sided: np.ndarray
) -> Array:
    """The log of the expected number of groups whose labels have so large an R², over the chance
    that is allowed to their size."""
    size, explained = jnp.abs(labels).sum(1), jnp.clip(explained, 1e-6, 1 - 1e-5)
    a, b = rank / 2, (count - rank - 1) / 2
    # The Beta tail's leading term, with the geometric series that bounds the rest.
    tail = b * jnp.log1p(-explained) + a * jnp.log(explained) - jnp.log(b) - betaln(a, b)
    rest = 1 - (1 - explained) * (a + b) / (b + 1)
    choices = gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1)
    choices += jnp.where(two_sided, (size - 1) * np.log(2).item(), 0)
    allowed = jnp.log(CHANCE * jnp.where(two_sided, 1, ONE_SIDE).astype(size.dtype))
    usual = jnp.maximum(USUAL_SHARE * count, 2)
    allowed += SIZE_POWER * jnp.log(jnp.clip(size, 1, usual) / usual)
    possible = (size >= 1.5) & (2 * size < count) & (rest > 0) & (b >= 1.5)
    return jnp.where(possible, tail - jnp.log(jnp.maximum(rest, 1e-6)) + choices - allowed, jnp.inf)


def strongest_group(whitened: Array, weights: Array, *, centered: bool) -> Group:
    whitened = jnp.where(weights[:, None] > 0, whitened, 0)
    norms, kept = jnp.sum(whitened**2, 1), total(weights)
    rank = jnp.maximum(jnp.ceil(weights @ norms / kept - 0.05), 1)
    # Copies of a row, as after a bootstrap, are no further evidence.
    copies = (norms + norms[:, None] - 2 * whitened @ whitened.T < COINCIDENT) @ jnp.sign(weights)
    distinct = jnp.sum(weights / jnp.maximum(copies, 1)) / kept

    cuts = np.repeat([*CUTS_ON_BOTH_SIDES, *CUTS_ON_ONE_SIDE], STARTS)[:, None]
    two_sided = np.arange(len(cuts)) < STARTS * len(CUTS_ON_BOTH_SIDES)
    longest = lax.top_k(norms, min(STARTS, len(norms)))[1]
    starts = whitened[longest[np.arange(len(cuts)) % STARTS % len(longest)]]

    def contrast(_: Array, along: Array, last: tuple[Array, Array]) -> tuple[Turn, tuple]:
        best, chance = last
        beyond = jnp.where(two_sided[:, None], jnp.abs(along), along) > cuts.astype(along.dtype)
        labels = jnp.where(beyond, jnp.sign(along) * weights, 0)
        variation = jnp.abs(labels).sum(1) - (0 if centered else labels.sum(1) ** 2 / kept)
        explained = jnp.sum((labels @ whitened) ** 2, 1) / (kept * jnp.maximum(variation, 1e-6))
        chances = log_chance(
            distinct * labels, explained, distinct * kept + centered, rank, two_sided
        )
        best = jnp.where(chances.min() < chance, labels[jnp.argmin(chances)], best)
        return Turn(labels), (best, jnp.minimum(chances.min(), chance))

    none = (0 * weights, jnp.full_like(kept, jnp.inf))
    labels, chance = pursue(whitened, starts, contrast, none, STEPS).memory
    direction, is_two_sided = unit(labels @ whitened), labels.min() * labels.max() < 0
    along = whitened @ direction
    along = jnp.where(is_two_sided, jnp.abs(along), along)
    inside = jnp.where(labels != 0, along, jnp.inf).min()
    outside = jnp.where((weights > 0) & (along < inside), along, -1).max()
    members = weights * (along >= inside)
    size, shares = members.sum(), members / total(members)
    within = jnp.sqrt(shares @ (along - shares @ along) ** 2)
    others = (weights - members) / total(weights - members)
    rest = jnp.sqrt(others @ (along - jnp.where(is_two_sided, 0, others @ along)) ** 2)
    is_no_tail = (within < COMPACT * rest) | (rest < DOMINATED)
    return Group(direction, is_two_sided, (inside + outside) / 2, size, (chance < 0) & is_no_tail)
