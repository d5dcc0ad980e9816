"""Directions along which a group of rows may stand apart.

Every search starts at a row, or at the top of Ψ's spectrum. Each step picks the rows that lie far
out along the direction, and turns to Fisher's direction between them and the rest, which among
whitened rows is just their mean.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general.sample import SearchSample
from jaxcov._models.general.starts import ByLength, diverse, evenly, supported_rows
from jaxcov._numerics.blocks import total
from jaxcov._numerics.pursuit import Pursuit, Turn, pursue
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import take
from jaxcov._solvers.filter.ica import leading_directions


class Kind(IntEnum):
    """The group that a search looks for, and where it starts."""

    SMALL = auto()  # from a long row that others are parallel to
    ANY_SIZE = auto()  # on one side only, from a long row
    LONG = auto()  # eps, from a long row
    SPECTRAL = auto()  # eps, from Ψ
    SCOUTED = auto()  # eps, from where a scout has led
    MEDIUM = auto()  # a third of eps, from any row that others are parallel to


class Steps(NamedTuple):
    picking: int
    overshooting: int  # the first of those
    thinning: int  # after them


# How many of each kind there are, in the order of their starts. With fewer searches or steps, more
# of the groups that are planted in real tables are missed. Of equally harmful directions the first
# is used, so those come last that see only part of a large group.
SEARCHES = {
    Kind.SMALL: 24,
    Kind.ANY_SIZE: 6,
    Kind.LONG: 33,
    Kind.SPECTRAL: 3,
    Kind.SCOUTED: 6,
    Kind.MEDIUM: 24,
}
SEARCHING = Steps(picking=8, overshooting=6, thinning=4)
SCOUTS, SCOUTED_ROWS, SCOUTING = 48, 1024, Steps(picking=5, overshooting=4, thinning=0)
# Long rows are the longest so many times eps.
LONG_ROWS = 2.5
# A search picks this much of the share that it looks for, so that nearly all are in the group.
PICKED = 0.8
# With no size in mind, it picks the rows beyond this share of the group's distance, as in 2-means.
MIDWAY = 0.55
# A step overshoots by taking back this much of the old direction.
OVERSHOOT = 0.75
# Searches for a small group pick the rows within this cosine of their direction.
ALIGNED, ALIGNED_IN_FEW_COLUMNS, FEW_COLUMNS = 0.7, 0.9, 6
# Thinning turns a direction until its group is thinnest. The first step's kernel has this width, as
# a share of the group's distance, and each narrows it.
KERNEL, NARROWING = 0.12, 0.75
# From this balance on, a group is taken to lie on one side.
LOPSIDED = 0.5


class _Picks(NamedTuple):
    """The rows that each search takes for its group."""

    cut: Array  # they lie beyond this
    centre: Array
    balance: Array  # from −1 to 1: their pull on the positive side, less that on the negative


def _by_search(values: Array) -> Array:
    return values.sum(1, keepdims=True)


def _follow(
    sample: SearchSample, starts: Array, kind: np.ndarray, share: Array, steps: Steps
) -> Pursuit[_Picks]:
    """Run a search of each `kind` from its start, for groups of up to this `share` of the rows."""
    rows, norms, shares = sample.whitened, sample.norms, sample.weights / total(sample.weights)
    small, sizeless = kind == Kind.SMALL, np.isin(kind, [Kind.SMALL, Kind.ANY_SIZE])
    two_sided = kind != Kind.ANY_SIZE
    target = PICKED * share * np.where(kind == Kind.MEDIUM, 1 / 3, 1).astype("f4")
    cone = (ALIGNED if rows.shape[1] > FEW_COLUMNS else ALIGNED_IN_FEW_COLUMNS) * jnp.sqrt(norms)
    narrowings = jnp.asarray(NARROWING ** np.arange(steps.thinning), rows.dtype)

    def pick(step: Array, projections: Array, last: _Picks) -> tuple[Turn, _Picks]:
        outward = jnp.where(two_sided, jnp.abs(projections), projections)
        picked = jnp.where((outward > last.cut) & (~small | (outward > cone)), shares, 0)
        # The farthest rows pull least, or every search would end in a long tail.
        pulls = jnp.sign(projections) * picked / jnp.where(small, 1, jnp.maximum(outward, 1) ** 2)
        mass = _by_search(jnp.abs(pulls)) + 1e-20
        centre = _by_search(pulls * projections) / mass
        # The cut follows the target, since a quantile would take many passes.
        cut = last.cut + 0.3 * jnp.log((_by_search(picked) / target + 0.3) / 1.3)
        cut = jnp.where(sizeless, MIDWAY * centre, cut)
        overshoot = jnp.where(~sizeless & (step < steps.overshooting), OVERSHOOT, 0)
        turn = Turn(pulls, overshoot.astype(cut.dtype), inertia=jnp.full_like(cut, 1e-10))
        return turn, _Picks(cut, centre, balance=_by_search(pulls) / mass)

    def thin(step: Array, projections: Array, last: _Picks) -> tuple[Turn, _Picks]:
        """A step of least squares toward a direction along which the picked rows are constant."""
        width = KERNEL * jnp.abs(last.centre) * take(narrowings, step - steps.picking) + 1e-6
        signs = jnp.where(two_sided & (projections < 0), -1, 1).astype(rows.dtype)
        offsets = signs * projections - last.centre
        kernel = ~small * shares * jnp.exp(-jnp.minimum((offsets / width) ** 2 / 2, 50))
        mass = _by_search(kernel) + 1e-10
        turn = Turn(-signs * kernel * offsets, overshoot=jnp.ones_like(mass), inertia=mass)
        return turn, last._replace(centre=last.centre + _by_search(kernel * offsets) / mass)

    def pick_or_thin(step: Array, projections: Array, last: _Picks) -> tuple[Turn, _Picks]:
        return loops.cond(step < steps.picking, pick, thin, step, projections, last)

    cut = 1.1 * jnp.sqrt(-jnp.log(jnp.where(two_sided, 1, 2) * target))
    cut = jnp.where(small, MIDWAY * jnp.linalg.norm(starts, axis=1, keepdims=True), cut)
    contrast, count = pick_or_thin if steps.thinning else pick, steps.picking + steps.thinning
    return pursue(rows, starts, contrast, _Picks(cut, cut, cut), count, norms=norms)


def _scouted(sample: SearchSample, by_length: ByLength, share: Array) -> Array:
    """Starts for a compact group, whose rows need not be long.

    A search finds such a group only from inside it, but then in a few steps and among few rows. So
    many scouts set out, and those go on whose picks lie farthest out.
    """
    chosen, exist = by_length.spread(min(SCOUTED_ROWS, len(sample.norms)))
    few = sample._replace(
        whitened=take(sample.whitened, chosen),
        norms=take(sample.norms, chosen),
        weights=exist * take(sample.weights, chosen),
    )
    starts = take(sample.whitened, by_length.at(evenly(SCOUTS) * by_length.kept))
    found, _, picks = _follow(few, starts, np.full((SCOUTS, 1), Kind.SCOUTED), share, SCOUTING)
    return take(found, diverse(found @ found.T, picks.cut.T**2, SEARCHES[Kind.SCOUTED]))


def toward_groups(sample: SearchSample, top: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Unit directions toward groups of up to eps of the rows; each row's projection on them
    without its own pull; and whether each group lies on both sides."""
    by_length, share = ByLength.of(sample), jnp.clip(sample.eps, 0.02, 0.3)
    places = (
        LONG_ROWS * share * by_length.kept * evenly(SEARCHES[Kind.ANY_SIZE], SEARCHES[Kind.LONG])
    )
    long_rows, any_rows = jnp.split(supported_rows(sample, by_length, SEARCHES[Kind.SMALL]), 2)
    starts = [
        long_rows,
        take(sample.whitened, by_length.at(places)),
        leading_directions(top, noise, SEARCHES[Kind.SPECTRAL]),
        _scouted(sample, by_length, share),
        any_rows,
    ]
    kind = np.repeat(list(SEARCHES), list(SEARCHES.values()))[:, None]
    directions, own, picks = _follow(sample, jnp.vstack(starts), kind, share, SEARCHING)
    # Folding the other side's tail onto a group would fill the valley before it.
    side = jnp.where(picks.balance < 0, -1, 1).astype(directions.dtype)
    projections = side * (directions @ sample.whitened.T - own)
    return side * directions, projections, jnp.abs(picks.balance) < LOPSIDED
