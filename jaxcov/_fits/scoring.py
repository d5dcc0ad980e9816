"""The one scorer: how unlike a good row each row is, and how many good rows would score as high.

A row's *normal deviate* comes from its distance, or under the general model from `ranking.py`. Its
*outlier score* is that deviate, bent so that just the rows in the rejection region pass the cutoff.
A *p-value* needs the distribution of a good new row's score. That is tabulated on stand-ins for new
rows: draws from the Gaussian if that is the model, and otherwise the kept rows, each as if it had
been left out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._fits.estimate import Estimate, as_complete, where_measured
from jaxcov._fits.ranking import Ranking, ranking_deviates
from jaxcov._models.em import Cells
from jaxcov._numerics.blocks import quadratic_values, total
from jaxcov._numerics.distributions import Distribution, left_out_factor, p_value_of, tabulate
from jaxcov._numerics.pursuit import unit
from jaxcov._numerics.sampling import key_or_default, random_bits, random_normal
from jaxcov._operator.whitening import whiten
from jaxcov._runtime import loops
from jaxcov._runtime.branching import held_fixed, lazy_cond, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.rejection import FENCE_RAMP, DistanceTest, Rejection, extended
from jaxcov._status import is_concrete

# Drawn rows have lengths at even steps of the normal deviate, and weights to match. They then
# resolve the tail as RESOLVED rows would.
DRAWN, DRAWN_DEVIATES, RESOLVED = 8192, (-4.0, 6.0), 1e6
# A fit with missing cells is as noisy as one of fewer rows, by this power of the share of cells
# seen. It is fitted to simulations with a tenth to two fifths of the cells missing at random.
SEEN_POWER = 3.7


class Calibration(NamedTuple):
    """What p-values need of the fitted rows."""

    is_tabulated: Array  # whether good rows are not Gaussian, so that their scores are tabulated
    distribution: Distribution  # of those left-out scores. It is NaN if they are not known.
    inflation: Array  # otherwise, what filled cells add to a new row's log squared distance


class Scorer(NamedTuple):
    rejection: Rejection
    distance_test: DistanceTest
    ranking: Ranking | None  # a placeholder unless `is_ranked`
    calibration: Calibration
    cutoff: Array  # the outlier score over which a row is an outlier
    is_ranked: Array  # whether the ranking gives the deviates, in place of the distance test
    distance_can_flag: Array  # whether a distance can pass the cutoff outside the rejection region

    def pruned(self) -> "Scorer":
        """The scorer without its ranking, if that is known to be unused, to save compiling it."""
        is_unused = is_concrete(self.is_ranked) and not on_host(self.is_ranked).any()
        return self._replace(ranking=None) if is_unused else self


ScoreParams = tuple[Estimate, Scorer]


def _left_out(test: DistanceTest, x: Array, fitted: Array | None) -> Array:
    """The rows as far out as they would lie if the whitening had come from the others alone."""
    if fitted is None:
        return x
    norms = jnp.sum(whiten(x, test.whitening) ** 2, 1)
    stretch = jnp.sqrt(left_out_factor(norms, jnp.where(norms < test.kept, fitted, 0), test.kept))
    return test.whitening.centre + stretch[:, None] * (x - test.whitening.centre)


def _deviates(scorer: Scorer, x: Array, fitted: Array | None = None) -> tuple[Array, Array]:
    """Each row's normal deviate by the model's own measure, and by distance."""
    test, ranking = scorer.distance_test, scorer.ranking
    by_distance = test.deviates(jnp.sum(whiten(_left_out(test, x, fitted), test.whitening) ** 2, 1))
    if ranking is None:
        return by_distance, by_distance
    ranked = functools.partial(ranking_deviates, ranking, x, None if fitted is None else test.kept)
    return loops.cond(scorer.is_ranked, ranked, lambda: by_distance), by_distance


def _bent(scorer: Scorer, x: Array, deviates: Array) -> Array:
    """The `deviates`, raised over the cutoff in the rejection region and capped at it outside."""
    cutoff = scorer.cutoff
    in_regions, past_fences = scorer.rejection.depths(x, scorer.distance_test.whitening)
    depth = jnp.maximum(in_regions, past_fences)
    past_knee = jnp.maximum(deviates - (cutoff - 1), 0)
    kept = jnp.minimum(deviates, cutoff - 1) + past_knee / (1 + past_knee)
    rejected = cutoff + jax.nn.softplus(deviates - 2) + 0.5
    rejected += 2 * FENCE_RAMP * jnp.maximum(past_fences, 0)
    return cutoff + jnp.minimum(jnp.abs(depth), 1) * (jnp.where(depth > 0, rejected, kept) - cutoff)


def _scores(scorer: Scorer, rows: Array, filled: Array | None, fitted: Array | None) -> Array:
    """The scores of complete rows. One that stands for an incomplete row is rejected only if it is
    as `filled` too: lengthening a row can take its good cells past a fence."""
    deviates, by_distance = _deviates(scorer, rows, fitted)
    scores = [
        _bent(scorer, _left_out(scorer.distance_test, version, fitted), deviates)
        for version in (rows, filled)
        if version is not None
    ]
    least = jnp.where(scorer.distance_can_flag, by_distance, -jnp.inf)
    return jnp.maximum(functools.reduce(jnp.minimum, scores), least)


def outlier_scores(params: ScoreParams, x: Array, fitted: Array | None = None) -> Array:
    """Rows that were `fitted` with these weights are scored as if each had been left out."""
    (estimate, scorer), x = lax.stop_gradient((params, x))
    rows, filled = as_complete(*estimate.as_tested(x))
    return where_measured(estimate, rows, _scores(scorer, rows, filled, fitted))


def predict_outliers(params: ScoreParams, x: Array) -> Array:
    return ~(outlier_scores(params, x) <= params[1].cutoff)


def direction_scores(params: ScoreParams, x: Array) -> Array:
    """The first region's score, in standard deviations of Gaussian rows, or else the deviates.

    For the distance from a point, it is the projection toward that point.
    """
    (estimate, scorer), x = lax.stop_gradient((params, x))
    rows, _ = as_complete(*estimate.as_tested(x))
    rejection, whitening = scorer.rejection, scorer.distance_test.whitening
    matrix, signs, (_, high, _) = (part[0] for part in rejection.regions[:3])
    slopes = (
        whitening.projector
        @ whitening.root
        @ ((whitening.scale / rejection.scale)[:, None] * matrix[:-1])
    )
    # In whitened rows y the score's square is y A yᵀ + 2 y b, plus a constant.
    quadratic = (slopes * signs) @ slopes.T
    linear = (slopes * signs) @ (extended(whitening.centre[None], rejection) @ matrix)[0]
    whitened, is_ball = whiten(rejection.rescaled(rows, whitening), whitening), high < jnp.inf
    along = whitened @ unit(jnp.where(is_ball & quadratic.any(), -linear, slopes[:, -1]))
    form = quadratic_values(whitened, quadratic, 2 * linear) - jnp.trace(quadratic)
    form /= jnp.sqrt(2 * jnp.sum(quadratic**2) + 4 * jnp.sum(linear**2)) + 1e-20
    scores = jnp.where(is_ball | ~quadratic.any(), along, form)
    scores = jnp.where(rejection.regions.used > 0, scores, _deviates(scorer, rows)[0])
    return where_measured(estimate, rows, scores)


def inflation_by(table: Cells, rank: Array) -> Array:
    """What a table's missing cells add to a new row's log squared distance.

    Wrong cells have also taken the good ones' tails with them.
    """

    def by_noise(count: Array) -> Array:
        return jnp.log(count / jnp.maximum(count - rank, 0.1 * count))

    missing, weights, _, lost = lax.stop_gradient(table)
    count = total(weights)
    seen = jnp.maximum(1 - weights @ missing.mean(1, weights.dtype) / count, 0.01)
    by_tails = 0 if lost is None else lost.mean()
    return by_noise(count * seen**SEEN_POWER) - by_noise(count) + by_tails


@stage()
def _of_drawn_rows(scorer: Scorer) -> Distribution:
    whitening, distribution, _ = scorer.distance_test
    d, dtype = len(whitening.scale), whitening.scale.dtype
    deviates = np.linspace(*DRAWN_DEVIATES, DRAWN, dtype=dtype)
    weights = np.exp(-(deviates**2) / 2)
    logs = distribution.quantile(jnp.asarray(deviates)) + scorer.calibration.inflation
    noise = random_normal(random_bits(key_or_default(None), DRAWN * d)).reshape(DRAWN, d)
    whitened = unit(noise.astype(dtype) @ whitening.projector) * jnp.exp(logs / 2)[:, None]
    rows = whitening.centre + whitening.scale * (whitened @ whitening.root)
    scores = _scores(scorer._replace(ranking=None), rows, None, None)
    return tabulate(scores, jnp.asarray(RESOLVED * weights / weights.sum()))


def score_distribution(scorer: Scorer) -> Distribution:
    """The distribution of a good new row's score, for one fit."""
    scorer = jax.tree.map(held_fixed, scorer)
    is_drawn = ~on_host(scorer.calibration.is_tabulated)
    return lazy_cond(is_drawn, lambda: _of_drawn_rows(scorer), scorer.calibration.distribution)


def p_values(parameters: tuple[ScoreParams, Distribution], x: Array) -> Array:
    params, distribution = parameters
    return p_value_of(distribution, outlier_scores(params, x))
