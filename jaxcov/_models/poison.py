"""How much each row of one class looks like poison: it is far out, or in a separate group.

A backdoor's rows are unusual one by one, which a ridge distance sees. They also share the trigger's
direction, so among whitened rows their mean explains most of the variance along it. The search for
such groups is 2-means on a line, from many starts at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.distributions import NEAREST, left_out_factor, log_distance_scale
from jaxcov._numerics.pursuit import Turn, pursue
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.sampling import draw_rows
from jaxcov._numerics.subspace import find_origin

# With fewer rows, a median and a spread of their distances mean nothing.
FEWEST_ROWS = 10
# Rows are shortened to this many median lengths, so that no few of them set the ridge.
LONGEST = 4.0
# Added to each variance, as a share of their mean. Recall is flat from 0.003 to 0.03.
RIDGE = 0.01
# Groups are sought in this many components, and with at least this many rows for each. Fewer lose
# the trigger, and in more, any rows can be told from the rest.
COMPONENTS, ROWS_PER_COMPONENT = 96, 6
# Starts of each kind. All 96 among any rows miss a group of 4% one time in fifty.
LONG_STARTS, ANY_STARTS = 48, 96
# A group stops changing in about this many steps. In the first few its size is held at half of eps.
STEPS, HELD_STEPS = 10, 2
# A group's size in units of eps·n: one of four triggers, or all the poison and a little more.
SMALLEST, LARGEST = 0.25, 1.2
# Any few rows share a direction by chance.
FEWEST_MEMBERS = 4
# The next four were chosen on twenty backdoored networks and six poisoned sets of sentences.
# How much a row's own distance counts toward membership, in the searches that start at long rows.
LEANING = 0.25
# The power of its odds against the best group, by which a group is discounted.
SHARPNESS = 2.0
# A group counts half if this many rows per member lie midway between it and the rest.
MIDWAY = 0.25
# What membership of the best group adds if no row lies midway, in deviations of the distance.
BONUS = 16.0
# A row lends its group at most this distance, or a few wild rows would make theirs the best one.
MOST_LENT = 5.0
# Mantissa digits of a group's boundary.
BOUNDARY_BITS = 7


class Searches(NamedTuple):
    """One column for each search."""

    members: Array  # (n, searches) 0 or 1
    positions: Array  # (n, searches) along the mean of the other members

    @property
    def sizes(self) -> Array:
        return jnp.maximum(self.members.sum(0), 1)

    @property
    def centres(self) -> Array:
        return jnp.sum(self.members * self.positions, 0) / self.sizes


def _shortened(x: Array, usable: Array, key: Array) -> tuple[Array, Array]:
    """The centred rows, zero where not usable, and the factor that each was shortened by."""
    offsets = find_origin(x, usable, key).offsets(x)
    lengths = jnp.linalg.norm(offsets, axis=1)
    longest = LONGEST * quantile(lengths, usable * (lengths > 0), 0.5)
    factors = jnp.where(lengths > longest, longest / lengths, 1)
    offsets *= (usable * factors)[:, None]
    return usable[:, None] * (offsets - offsets.sum(0) / jnp.maximum(usable.sum(), 1)), factors


def _whitened(centred: Array, count: Array) -> Array:
    """Coordinates in all principal components, first to last, over their ridged deviations."""
    n, d = centred.shape
    squares, axes = jnp.linalg.eigh(centred.T @ centred if d <= n else centred @ centred.T)
    squares, axes = jnp.maximum(squares[::-1], 0), axes[:, ::-1]
    coordinates = centred @ axes if d <= n else axes * jnp.sqrt(squares)
    # Dead columns, and directions that so few rows cannot span, do not count toward the mean.
    live = jnp.clip(jnp.sum(jnp.any(centred != 0, 0), dtype=count.dtype), 1, count)
    ridge = jnp.maximum(RIDGE * squares.sum() / live, jnp.finfo(centred.dtype).eps ** 2)
    return coordinates * jnp.sqrt(count / (squares + ridge))


def _distances(whitened: Array, factors: Array, usable: Array) -> Array:
    """Each row's log ridge distance from the others, against the median and spread of all."""
    count, norms = usable.sum(), jnp.sum(whitened**2, 1)
    logs = jnp.log(norms * left_out_factor(norms, usable, count) + NEAREST) - 2 * jnp.log(factors)
    middle, spread = log_distance_scale(logs, usable, jnp.minimum(whitened.shape[1], count))
    return usable * (logs - middle) / spread


def _search(z: Array, distances: Array, usable: Array, eps: Array, key: Array) -> Searches:
    """Alternate between a group's direction and the rows that lie over halfway along it."""
    for_long, for_any = jax.random.split(key)
    is_long = (usable > 0) & (distances >= quantile(distances, usable, 1 - 2 * eps))
    starts = jnp.concatenate(
        [draw_rows(for_long, is_long, LONG_STARTS), draw_rows(for_any, usable > 0, ANY_STARTS)]
    )
    leaning = LEANING * (jnp.arange(len(starts)) < LONG_STARTS).astype(z.dtype)
    fewest = FEWEST_MEMBERS / jnp.maximum(usable.sum(), FEWEST_ROWS)

    def contrast(number: Array, positions: Array, members: Array) -> tuple[Turn, Array]:
        values = positions.T + leaning * distances[:, None]
        halfway = Searches(members, values).centres / 2
        shares = eps * jnp.where(number < HELD_STEPS, 0.5, jnp.array([LARGEST, SMALLEST], z.dtype))
        low, high = jax.vmap(lambda share: quantile(values, usable, 1 - share, bits=BOUNDARY_BITS))(
            jnp.maximum(shares, fewest)
        )
        members = usable[:, None] * (values > jnp.clip(halfway, low, high))
        return Turn(members.T), members

    alone = (jnp.arange(len(z))[:, None] == starts).astype(z.dtype)
    directions, own, members = pursue(
        z, alone.T @ z, contrast, alone, STEPS, norms=jnp.sum(z**2, 1)
    )
    return Searches(members, z @ directions.T - own.T)


def _membership(groups: Searches, distances: Array, usable: Array) -> Array:
    """In [0, 1]: how far each row belongs to a group that is well defined, far out and apart."""
    sizes, tiny = groups.sizes, jnp.finfo(distances.dtype).eps
    centres = jnp.maximum(groups.centres, tiny)
    explained = jnp.clip(centres**2 * sizes / jnp.maximum(usable.sum() - sizes, 1), tiny, 1 - tiny)
    evidence = jnp.log(explained / (1 - explained))
    evidence += jnp.maximum(distances @ groups.members / sizes, 0)
    shares = jnp.clip(groups.positions / centres, 0, 1)
    # Two rows are added, since a small group can have none midway by chance.
    midway = (usable @ (jnp.abs(shares - 1 / 2) < 1 / 6).astype(usable.dtype) + 2) / sizes
    strengths = jnp.exp(SHARPNESS * (evidence - evidence.max())) / (1 + (midway / MIDWAY) ** 2)
    return jnp.max(strengths * shares, 1)


def scores(x: Array, usable: Array, eps: Array, key: Array) -> Array:
    """A score for each usable row. It is NaN for the others, and for all if they are too few."""
    for_origin, for_search = jax.random.split(key)
    count = usable.sum()
    centred, factors = _shortened(x, usable, for_origin)
    whitened = _whitened(centred, jnp.maximum(count, 1))
    distances = _distances(whitened, factors, usable)

    z = whitened[:, :COMPONENTS]
    z *= jnp.arange(z.shape[1]) < count // ROWS_PER_COMPONENT
    capped = jnp.minimum(distances, MOST_LENT)
    groups = _search(z, capped, usable, eps, for_search)
    bonus = jnp.where(LARGEST * eps * count >= FEWEST_MEMBERS, BONUS, 0)
    found = distances + bonus * _membership(groups, capped, usable)
    return jnp.where((usable > 0) & (count >= FEWEST_ROWS), found, jnp.nan)
