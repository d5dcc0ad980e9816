"""How unusual a row is for its table, whatever the table's shape.

Two measures are averaged on the scale of normal deviates: the distance from the table's core, which
sees broken correlations, and the distance to a near neighbour, which sees empty regions.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.distributions import Distribution, left_out_factor, trim_by_length
from jaxcov._operator.whitening import Whitening, ridge_whitening, standardise, with_constant
from jaxcov._runtime import loops

# The core is this share of the rows, after this many concentration steps, with this ridge on
# standardised columns. All were chosen on labelled tables, where their neighbours did as well.
CORE, CONCENTRATIONS, RIDGE = 0.8, 4, 1e-3
# Rows that stand for the table. They are dealt into sets, and the distances to the nearest of each
# set are averaged, which is steadier than one nearest neighbour and needs no sorting.
# A shorter table has an anchor for each row, and at least FEWEST_ANCHORS.
ANCHORS, FEWEST_ANCHORS, SETS = 1024, 512, 16
GOLDEN = (5**0.5 - 1) / 2
# The normal deviates at which the measures are tabulated, on at most this many rows.
DEVIATES = np.linspace(-2.4, 2.4, 7)
CALIBRATION_ROWS = 1024
EDGE_OF_CORE = int(np.argmin(abs(DEVIATES - NormalDist().inv_cdf(CORE))))
# Rows coincide if their squared distance is under this share of their squared length.
COINCIDENT = 1e-5
# Standardised values are clipped here, so that squared distances stay finite.
LARGEST_STANDARD = 1e12


class Ranking(NamedTuple):
    centre: Array
    scale: Array
    core_centre: Array
    core_transform: Array
    anchors: Array
    quantiles: Array  # (2, len(DEVIATES)) the log measures at those deviates


def no_ranking(like: Array) -> Ranking:
    d, dtype = like.shape[-1], like.dtype
    ones = jnp.ones(d, dtype)
    quantiles = jnp.zeros((2, len(DEVIATES)), dtype)
    return Ranking(
        ones, ones, ones, jnp.zeros((d, d), dtype), jnp.zeros((ANCHORS, d), dtype), quantiles
    )


def _measures(ranking: Ranking, rows: Array, fitted: Array | None = None) -> Array:
    """(2, n) the log squared distances of standardised rows.

    If they are among so many `fitted` rows, each is measured as if it had been left out.
    """
    from_core = jnp.sum(((rows - ranking.core_centre[None]) @ ranking.core_transform) ** 2, 1)

    # One product gives each squared distance, less the margin within which rows coincide.
    norms = jnp.sum(rows**2, 1)
    margin = COINCIDENT * (1 + norms)
    columns = jnp.vstack([-2 * rows.T, jnp.ones_like(norms), norms - margin])
    anchors = jnp.column_stack([ranking.anchors, jnp.sum(ranking.anchors**2, 1)])
    sets = with_constant(anchors).reshape(-1, SETS, len(columns)).swapaxes(0, 1)

    def nearest(_: None, anchors: Array) -> tuple[None, tuple[Array, Array]]:
        """The least of those, and the least that is positive."""
        excess = anchors @ columns
        return None, (excess.min(0), 1 / (1 / excess).max(0))

    excess, of_others = loops.scan(nearest, None, sets)[1]
    if fitted is not None:
        # A row that meets more anchors than it can have been itself has real copies.
        is_alone = jnp.sum(excess < 0, 0) < 1 + FEWEST_ANCHORS / fitted
        excess = jnp.where(is_alone, of_others, excess)
        in_core = jnp.log(from_core + RIDGE) < ranking.quantiles[0, EDGE_OF_CORE]
        from_core *= left_out_factor(from_core, in_core.astype(rows.dtype), CORE * fitted)
    to_neighbour = jnp.sqrt(jnp.maximum(excess + margin, 0)).mean(0)
    return jnp.log(jnp.stack([from_core, to_neighbour**2]) + RIDGE)


def _evenly(weights: Array, runs: Array, count: Array | int, *, phase: float) -> Array:
    """A row from each of these `runs`, where the weight is cut into `count` equal ones.

    The place within a run follows the golden ratio, so that no period of the rows is special.
    """
    runs, step = runs.astype(weights.dtype), weights.sum() / jnp.asarray(count, weights.dtype)
    places = (runs + 0.5) * step + ((runs * GOLDEN + phase) % 1 - 0.5) * jnp.maximum(step - 1, 0)
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), places), len(weights) - 1)


def _dealt(deals: Array) -> Array:
    """The run of each anchor. A deal gives one run to each set, starting from a different one.

    Anchors beyond so many `deals` repeat earlier ones of their own set.
    """
    slots = jnp.arange(ANCHORS, dtype=deals.dtype)
    deal = slots // SETS % deals
    return SETS * deal + (slots + deal * (deal + 1) // 2) % SETS


def fit_ranking(x: Array, weights: Array, whitening: Whitening, steps: Array) -> Ranking:
    """The ranking of rows with this `whitening`, whose columns are rounded to these `steps`."""
    deviation = jnp.sqrt(jnp.diag(whitening.standard_covariance) + (steps / 2) ** 2)
    deviation = jnp.where(deviation > 1e-3, deviation, 1)
    scale, ridge = whitening.scale * deviation, RIDGE + (steps / 2 / deviation) ** 2
    rows = jnp.where(
        weights[:, None] > 0, standardise(x, whitening._replace(scale=scale), LARGEST_STANDARD), 0
    )

    def concentrate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        core = trim_by_length(state[0], weights, 1 - CORE, 1.01)
        centre, transform = ridge_whitening(rows, core, ridge)
        return jnp.sum(((rows - centre) @ transform) ** 2, 1), centre, transform

    _, centre, transform = loops.fori_loop(
        0, CONCENTRATIONS, concentrate, (jnp.sum(rows**2, 1), scale, whitening.transform)
    )
    picked = rows[_evenly(weights, jnp.arange(CALIBRATION_ROWS), CALIBRATION_ROWS, phase=0.0)]
    count = SETS * (jnp.clip(weights.sum(), FEWEST_ANCHORS, ANCHORS).astype(jnp.int32) // SETS)
    anchors = rows[_evenly(weights, _dealt(count // SETS), count, phase=0.5)]
    ranking = Ranking(whitening.centre, scale, centre, transform, anchors, no_ranking(x).quantiles)
    ranks = np.array([int(CALIBRATION_ROWS * NormalDist().cdf(deviate)) for deviate in DEVIATES])
    return ranking._replace(quantiles=jnp.sort(_measures(ranking, picked), 1)[:, ranks])


def ranking_deviates(ranking: Ranking, x: Array, fitted: Array | None = None) -> Array:
    """About a standard normal over the table's rows, and growing with the log distance beyond."""
    rows = standardise(x, ranking, LARGEST_STANDARD)
    measures = _measures(ranking, rows, fitted)
    # Tied knots are pulled apart, so that the score has no step.
    knots = ranking.quantiles + 0.01 * jnp.asarray(DEVIATES, x.dtype)[None]
    normal = jnp.asarray(DEVIATES, x.dtype)
    result = jnp.zeros_like(measures[0])
    for values, points in zip(measures, knots, strict=True):
        slope = (normal[-1] - normal[3]) / jnp.maximum(points[-1] - points[3], 0.5)
        beyond = jnp.maximum(values - points[-1], 0) + jnp.minimum(values - points[0], 0)
        result += Distribution(points, normal).deviate(values) + slope * beyond
    return result / 2
