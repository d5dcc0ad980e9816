"""The general model's rule for any row: is it removed, and how does it rank?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._models.general.fences import Fences, no_fences, overshoot
from jaxcov._models.general.groups import BALL, Groups, as_table, no_groups
from jaxcov._models.general.ranking import Ranking, deviates, no_ranking
from jaxcov._numerics.whitening import Frame, whiten

# A score rises to the cutoff over this much of the log squared length.
RAMP = 0.25


class Sieve(NamedTuple):
    frame: Frame  # whitens the kept rows, but no finer than the columns' lattice
    groups: Groups  # in its coordinates
    floor: Array  # added to a squared length, for what the lattice leaves unknown
    longest: Array  # the largest log squared length that is kept
    ranking: Ranking
    # Fits of earlier releases have neither of these.
    fences: Fences | None = None
    with_law: Array | None = None  # whether the Gaussian model's tests flag rows too


def no_sieve(frame: Frame) -> Sieve:
    """What stands in a fit that another model made."""
    zero = jnp.zeros((), frame.scale.dtype)
    blank = jax.tree.map(jnp.zeros_like, frame)
    return Sieve(
        frame=blank,
        groups=no_groups(frame.scale).groups,
        floor=zero,
        longest=zero,
        ranking=no_ranking(frame.scale),
        fences=no_fences(frame.scale),
        with_law=jnp.bool_(False),
    )


def outlier_scores(sieve: Sieve, x: Array, seen: Array, cutoff: Array, unusual: Array) -> Array:
    """The ranking's deviates, `unusual`, bent so that just the removed rows lie over `cutoff`.

    `x` are whole rows, and `seen` the same before any holes were filled.
    """
    whitened = whiten(x, sieve.frame)
    norms = jnp.sum(whitened**2, 1)
    too_long = jnp.log(norms + sieve.floor) - sieve.longest
    if sieve.fences is not None:
        too_long = jnp.maximum(
            too_long, 2 * jnp.log(overshoot(sieve.fences, sieve.frame, seen) + 1e-9)
        )
    depth = jnp.maximum(as_table(sieve.groups).depth(whitened, norms), too_long / RAMP)
    past_knee = jnp.maximum(unusual - (cutoff - 1), 0)
    kept = jnp.minimum(unusual, cutoff - 1) + past_knee / (1 + past_knee)
    removed = cutoff + jax.nn.softplus(unusual - 2) + 0.5 + jnp.maximum(too_long, 0)
    return cutoff + jnp.minimum(jnp.abs(depth), 1) * (jnp.where(depth > 0, removed, kept) - cutoff)


def direction_scores(sieve: Sieve, x: Array) -> Array:
    """The rows along the first group's direction, or else the ranking's deviates."""
    kind, vector = sieve.groups.regions.kind[0], sieve.groups.regions.vector[0]
    along = whiten(x, sieve.frame) @ vector[:-1] + jnp.where(kind == BALL, 0, vector[-1])
    along /= jnp.maximum(jnp.linalg.norm(vector[:-1]), 1e-20)
    return jnp.where(sieve.groups.size > 0, along, deviates(sieve.ranking, x))
