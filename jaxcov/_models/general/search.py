"""One round of looking for groups that are set apart, and of choosing those that go."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general import counts as tests
from jaxcov._models.general.counts import CELLS, EDGES, SIGNIFICANT, Counts
from jaxcov._models.general.groups import BALL, BOTH_SIDES, CAPACITY, SIDE, GroupTable, Regions
from jaxcov._models.general.pursuit import toward_groups
from jaxcov._models.general.sample import SearchSample
from jaxcov._numerics.blocks import total
from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once, take
from jaxcov._solvers.filter.clusters import densest_points

# A valley spans this many of the rest's standard deviations, and is this much emptier than the
# group. Real tables are full of shallower ones.
WIDTH, DEPTH = 1.2, 0.17
# A spike is looked for in many places, so it needs more standard errors than a valley.
SIGNIFICANT_SPIKE = 7.0
# Longer tables hold more groups by nature, so from this many rows on the bar rises.
SHORT_TABLE = 500
# Along one direction, at most this times t⁻⁴ of the rows lie t robust deviations out. A lognormal
# column with σ = 1 needs 250.
KURTOSIS = 1000.0
# Discrete columns leave lumps, and a valley must span this many of their steps: the levels may be
# uneven, and neighbours in a one-hot set differ in two columns. Rounding leaves lumps too, along an
# identity such as a total: a direction that varies by under IDENTITY of its columns' scale.
LUMPS_APART, IDENTITY = 2.2, 0.01
# Balls are sought around this many dense points. In units of a typical row's length, a ball and
# its moat lie within REACH, the moat spans MOAT, and a point mass lies within POINT. The score is
# ZOOM times the distance inside REACH.
CENTRES, REACH, MOAT, POINT, ZOOM = 24, 0.65, 0.15, 0.1, 10.0
# A point mass is gross, and so is a group this many standard deviations away. It may take the whole
# budget. One that adds HARMFUL times the rest's variance may go although others have used up eps.
# A spike is seldom natural, and needs less.
GROSS, HARMFUL, HARMFUL_SPIKE = 15.0, 3.0, 1.0
# Along a whitened direction, a distant group of up to a quarter of the rows lies beyond this.
FAR = 1.5
# Harm is told apart in so many grades. Finer ones favour directions that lean into a tail.
GRADES = 10
# What a search can report: a group that is left in, or a gross minority that is too large for eps.
GROUP, GROSS_GROUP = 1, 2


class Candidates(NamedTuple):
    """Ways to score the rows, along which a group may stand apart."""

    kind: Array
    vector: Array  # as in `Regions`
    scores: Array
    narrowest: Array  # the widest gap that rounding alone can leave among them


def _candidates(sample: SearchSample, top: Array, noise: Array) -> Candidates:
    """Nearness to dense points, which is the surest evidence, and then directions."""
    centres, squares = densest_points(
        noise, sample.frame.projector, sample.whitened, sample.norms, sample.weights, CENTRES
    )
    nearness = ZOOM * (REACH - jnp.sqrt(squares / sample.median))
    # Rows on a lattice repeat by nature, so a moat must span two of its typical steps.
    step = jnp.sqrt(jnp.sum(sample.lattice**2) / (len(sample.lattice) * sample.median))
    moat = jnp.full(CENTRES, ZOOM * jnp.maximum(MOAT, 2 * step))

    directions, projections, two_sided = toward_groups(sample, top, noise)
    collinear = IDENTITY**2 * jnp.sum((directions @ sample.frame.transform.T) ** 2, 1)
    largest_step = jnp.abs(directions @ sample.lattice.T).max(1)
    lumps = LUMPS_APART * jnp.maximum(largest_step, jnp.minimum(collinear, 1))
    kind = jnp.append(np.full(CENTRES, BALL), jnp.where(two_sided, BOTH_SIDES, SIDE))
    return Candidates(
        kind=kind.astype(jnp.int32),
        vector=jnp.hstack([jnp.vstack([centres, directions]), (kind == BALL)[:, None]]),
        scores=jnp.vstack([nearness, jnp.where(two_sided, jnp.abs(projections), projections)]),
        narrowest=jnp.append(moat, lumps),
    )


# For each valley, spike and tail in turn: the edges between which its group lies, and its region.
_EVERY = np.arange(CELLS + 1)
_FIRST = np.vstack([tests.VALLEY_ENDS, _EVERY, _EVERY, _EVERY])
_LAST = np.vstack([0 * tests.VALLEY_ENDS + CELLS, tests.SPIKE_ENDS, 0 * _EVERY + CELLS])
_MARGINS = (EDGES[tests.SPIKE_ENDS] - EDGES) / 4
_LOW = np.vstack([tests.VALLEY_CUTS, EDGES - _MARGINS, EDGES])
_HIGH = np.vstack([tests.VALLEY_CUTS + np.inf, EDGES[tests.SPIKE_ENDS] + _MARGINS, EDGES + np.inf])
_IS_SPIKE = np.isfinite(_HIGH)


def _evidence(counts: Counts, kind: Array, narrowest: Array, eps: Array) -> Array:
    """That there is a group beyond a valley, in a spike, or in too long a tail."""
    width = jnp.where(kind == BALL, 0, WIDTH * counts.spread)
    valleys = tests.valleys(counts, jnp.maximum(width, narrowest), DEPTH)
    spikes = tests.spikes(counts, narrowest)
    spikes = jnp.where((spikes > SIGNIFICANT_SPIKE) & (kind != BALL), spikes, 0)

    edges = jnp.asarray(EDGES, eps.dtype)
    core = jnp.where(
        counts.outside >= jnp.maximum(removal_budget(eps), 0.2) * counts.total, edges, 0
    )
    unit = jnp.maximum(core.max() / 1.2, jnp.maximum(narrowest / 2, edges[1]))
    excess, cut = tests.over_envelope(
        counts, KURTOSIS * counts.total * (unit / (edges + 1e-3)) ** 4
    )
    tail = jnp.where(cut & (excess > SIGNIFICANT) & (kind != BALL), SIGNIFICANT_SPIKE, 0)
    return once(jnp.vstack([valleys, spikes, tail.astype(valleys.dtype)]))


def _most_harmful_first(candidates: Candidates, weights: Array) -> Array:
    """Balls, and then directions by the share of the variance that their far rows hold. Otherwise a
    table's own groups could use up the budget before an attack has its turn."""
    held = jnp.where(candidates.scores > FAR, candidates.scores**2, 0) @ weights / total(weights)
    return jnp.argsort(jnp.where(candidates.kind == BALL, -jnp.inf, -jnp.floor(GRADES * held)))


class _Admitted(NamedTuple):
    groups: GroupTable
    weights: Array
    left: Array


def find_groups(
    sample: SearchSample, groups: GroupTable, top: Array, noise: Array, repeated: Array
) -> tuple[GroupTable, Array]:
    """With the groups that stand apart and that eps allows for; and the worst kind that is left.

    Where rows are `repeated` by nature, it is no evidence against a group that it is tight.
    """
    candidates, dtype = _candidates(sample, top, noise), noise.dtype
    allowed, budget = allowance(sample.eps, sample.rows), removal_budget(sample.eps) * sample.rows
    needed = once(SIGNIFICANT + jnp.log(jnp.maximum(sample.rows / SHORT_TABLE, 1)) / 2)

    def obstacles(counts: Counts, one: Candidates) -> tuple[Array, Array]:
        """For each test's group: what is to be said of it, and whether eps allows for it."""
        sums, is_ball = jnp.stack([counts.beyond, counts.reach], 1), one.kind == BALL
        size, reach = jnp.moveaxis(take(sums, _FIRST) - take(sums, _LAST), -1, 0)
        centre = reach / jnp.maximum(size, 1e-6)
        distance = (centre - counts.mean) / jnp.maximum(counts.spread, one.narrowest / 2)
        gross = jnp.where(is_ball, centre > ZOOM * (REACH - POINT), distance > GROSS) & ~repeated
        # A table's own groups must not shield an attack by using up eps.
        harm = size * (1 + distance**2) / sample.rows
        harmful = (harm > np.where(_IS_SPIKE, HARMFUL_SPIKE, HARMFUL).astype(dtype)) & ~is_ball
        removed = sample.rows - counts.total + size
        fits = size <= jnp.where(gross, budget, allowed)
        fits &= removed <= jnp.where(gross | harmful, budget, allowed)
        too_many = gross & (size > allowed + STRAY_ROWS) & (3 * size <= sample.rows)
        return once(jnp.where(too_many & ~is_ball, GROSS_GROUP, GROUP * ~fits).astype(dtype)), fits

    def decide(tally: _Admitted, one: Candidates, counts: Counts, evidence: Array) -> _Admitted:
        is_ball, (kinds, fits) = one.kind == BALL, obstacles(counts, one)
        tight = is_ball | _IS_SPIKE
        left = jnp.where((evidence > SIGNIFICANT) & ~tight, kinds, 0).max()
        evidence = once(jnp.where(fits & ~(repeated & tight), evidence, 0)).ravel()
        best = jnp.argmax(evidence)
        goes = (take(evidence, best) >= needed) & (tally.groups.size < CAPACITY - 1)
        ends = take(jnp.asarray(np.stack([_LOW.ravel(), _HIGH.ravel()], 1), dtype), best)
        low, high = once(jnp.where(goes, ends, jnp.inf))
        radius = (REACH - low / ZOOM) * jnp.sqrt(sample.median)
        region = Regions(
            kind=one.kind,
            vector=one.vector,
            low=jnp.where(is_ball, -radius, low),
            high=jnp.where(is_ball, radius, high),
            ramp=jnp.where(is_ball, radius / 2, jnp.minimum(low / 8, (high - low) / 2)),
        )
        return _Admitted(
            groups=tally.groups.append(region, low < jnp.inf),
            weights=jnp.where((low < one.scores) & (one.scores < high), 0, tally.weights),
            left=jnp.maximum(tally.left, left),
        )

    def consider(turn: Array, tally: _Admitted) -> _Admitted:
        one = Candidates(*(take(part, take(order, turn)) for part in candidates))
        counts = tests.count(one.scores, tally.weights, folded=one.kind == BOTH_SIDES)
        evidence = _evidence(counts, one.kind, one.narrowest, sample.eps)
        return loops.cond(
            evidence.max() > SIGNIFICANT,
            lambda: decide(tally, one, counts, evidence),
            lambda: tally,
        )

    order = _most_harmful_first(candidates, sample.weights)
    first = _Admitted(groups, sample.weights, left=jnp.zeros((), dtype))
    last = loops.fori_loop(0, len(candidates.kind), consider, first)
    return last.groups, last.left
