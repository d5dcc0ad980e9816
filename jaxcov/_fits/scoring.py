"""The measures of a covariance fit: distances, outlier scores, and what a row's cells should be."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits import completing, metric
from jaxcov._fits.completing import CellModel
from jaxcov._fits.measures import or_nan
from jaxcov._fits.metric import Metric
from jaxcov._fits.ranking import Ranking, deviates
from jaxcov._fits.units import Units
from jaxcov._models.answer import NAMES
from jaxcov._models.cells import CUTOFF
from jaxcov._numerics import whitening
from jaxcov._numerics.distances import left_out_factor
from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime import loops
from jaxcov._runtime.branching import on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers import detector, rejection
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.rejection import Rejection
from jaxcov._solvers.suspects import Suspects
from jaxcov._status import is_concrete


class Estimate(NamedTuple):
    """All that distances and cells need, so that every model shares their programs."""

    metric: Metric
    coarseness: Array | None
    cells: CellModel | None


class Calibration(NamedTuple):
    """What p-values need of the fitted rows."""

    law: Law  # of their left-out scores, or zeros if the model has a law of its own
    inflation: Array  # what filled cells add to a new row's log squared distance under that law


class Scorer(NamedTuple):
    """What it takes to measure new rows."""

    metric: Metric
    rejection: Rejection
    detector: Detector  # gives a row's normal deviate if good rows are Gaussian or elliptical
    ranking: Ranking  # gives it under the general model, and is a placeholder otherwise
    made_by: Array  # a position in the models' NAMES
    cutoff: Array  # the outlier score over which a row is an outlier
    with_detector: Array  # whether the detector's deviate can pass it outside the rejection region
    # How coarse each standardised column is, if the fit uses rows with holes. Else they get NaN.
    coarseness: Array | None = None
    # If given, a row off the range scores at least this many times its distance. Only fits of the
    # first release have it, since a cutoff on that scale may be stored with them.
    off_range_gain: Array | None = None
    cells: CellModel | None = None  # of a cellwise fit
    calibration: Calibration | None = None  # fits of earlier releases have none

    @property
    def estimate(self) -> Estimate:
        return Estimate(metric=self.metric, coarseness=self.coarseness, cells=self.cells)


class ScoreParams(NamedTuple):
    """What scoring needs. Unused parts are None, so they are not compiled."""

    estimate: Estimate
    rejection: Rejection
    detector: Detector
    ranking: Ranking | None
    is_general: Array
    cutoff: Array
    with_detector: Array
    off_range_gain: Array | None


def score_params(scorer: Scorer) -> ScoreParams:
    ranking: Ranking | None = scorer.ranking
    suspects, made_by = scorer.detector.suspects, on_host(scorer.made_by)
    is_general = made_by == NAMES.index("general")
    if not made_by.ndim and all(map(is_concrete, (made_by, *(stack.size for stack in suspects)))):
        ranking = ranking if is_general else None
        if not any(jax.device_get([stack.size for stack in suspects])):
            suspects = Suspects(*(stack._replace(items=None) for stack in suspects))
    return ScoreParams(
        estimate=scorer.estimate,
        rejection=scorer.rejection,
        detector=scorer.detector._replace(suspects=suspects),
        ranking=ranking,
        is_general=is_general,
        cutoff=scorer.cutoff,
        with_detector=scorer.with_detector,
        off_range_gain=scorer.off_range_gain,
    )


def _succeeded(estimate: Estimate) -> Array:
    return ~jnp.isnan(estimate.metric.moments.location[0])


def _of_whole_rows(estimate: Estimate, x: Array, function: Callable[[Array], Array]) -> Array:
    """If the fit uses rows with holes, each is measured as an equally unlikely whole one."""
    rows = x if estimate.coarseness is None else completing.as_complete(estimate.metric, x)[0]
    return or_nan(jnp.isfinite(rows).all(1) & _succeeded(estimate), function(rows))


@stage()
def precision(estimate: Estimate, units: Units) -> Array:
    return jnp.where(_succeeded(estimate), metric.precision(estimate.metric, units.unit), jnp.nan)


def whiten(estimate: Estimate, x: Array) -> Array:
    if estimate.coarseness is not None:
        x = jnp.where(jnp.isfinite(x).any(1, keepdims=True), impute(estimate, x), x)
    whitened = functools.partial(metric.whiten, estimate.metric)
    return _of_whole_rows(estimate._replace(coarseness=None), x, whitened)


def mahalanobis(estimate: Estimate, x: Array) -> Array:
    return _of_whole_rows(estimate, x, functools.partial(metric.mahalanobis, estimate.metric))


def contributions(estimate: Estimate, x: Array) -> Array:
    return _of_whole_rows(estimate, x, functools.partial(metric.contributions, estimate.metric))


def _left_out(frame: whitening.Frame, x: Array, fitted: Array | None, count: Array) -> Array:
    """The rows as far out as they would lie if the whitening had come from the others alone."""
    if fitted is None:
        return x
    norms = jnp.sum(whitening.whiten(x, frame) ** 2, 1)
    stretch = jnp.sqrt(left_out_factor(norms, jnp.where(norms < count, fitted, 0), count))
    return frame.centre + stretch[:, None] * (x - frame.centre)


def _ranked_or(tested: Array, params: ScoreParams, x: Array, fitted: Array | None = None) -> Array:
    """The ranking's normal deviates under the general model, and else the `tested` ones."""
    if (ranking := params.ranking) is None:
        return tested
    return loops.cond(params.is_general, lambda: deviates(ranking, x, fitted), lambda: tested)


def scores_of_whole_rows(
    params: ScoreParams, x: Array, fitted: Array | None = None, filled: Array | None = None
) -> Array:
    """Rows that were `fitted` with these weights are scored as if each had been left out.

    Where `x` stands for rows with holes, they are rejected only if they are as `filled` too.
    Lengthening a row can take its good cells past a fence, and filling it makes it too short.
    """
    params, x, filled = lax.stop_gradient((params, x, filled))
    frame, count = params.detector.frame, params.detector.kept
    moved = _left_out(frame, x, fitted, count)
    tested = detector.outlier_scores(params.detector, moved)
    unusual = _ranked_or(tested, params, x, None if fitted is None else count)
    scores = rejection.outlier_scores(params.rejection, moved, unusual, params.cutoff)
    if filled is not None:
        moved = _left_out(frame, filled, fitted, count)
        as_filled = rejection.outlier_scores(params.rejection, moved, unusual, params.cutoff)
        scores = jnp.minimum(scores, as_filled)
    scores = jnp.maximum(scores, jnp.where(params.with_detector, tested, -jnp.inf))
    if params.off_range_gain is None:
        return scores
    distances = metric.mahalanobis(params.estimate.metric, x)
    least = params.off_range_gain * jnp.sqrt(distances)
    return jnp.where(distances >= metric.OFF_RANGE_DISTANCE, jnp.maximum(scores, least), scores)


def outlier_scores(params: ScoreParams, x: Array, fitted: Array | None = None) -> Array:
    estimate = params.estimate
    judged, x = completing.as_judged(estimate.metric, estimate.cells, x)
    rows, filled = (x, None) if estimate.coarseness is None else completing.as_complete(judged, x)
    scores = scores_of_whole_rows(params, rows, fitted, filled)
    return or_nan(jnp.isfinite(rows).all(1) & _succeeded(estimate), scores)


def predict_outliers(params: ScoreParams, x: Array) -> Array:
    return ~(outlier_scores(params, x) <= params.cutoff)


def direction_scores(params: ScoreParams, x: Array) -> Array:
    def score(rows: Array) -> Array:
        fixed, rows = lax.stop_gradient((params, rows))
        return jnp.where(
            fixed.rejection.regions.used > 0,
            rejection.direction_scores(fixed.rejection, fixed.detector.frame, rows),
            _ranked_or(detector.direction_scores(fixed.detector, rows), fixed, rows),
        )

    judged, x = completing.as_judged(params.estimate.metric, params.estimate.cells, x)
    scores = _of_whole_rows(params.estimate._replace(metric=judged), x, score)
    return or_nan(_succeeded(params.estimate)[None], scores)


def impute(estimate: Estimate, x: Array) -> Array:
    filled = completing.filled(estimate.metric, x, ~jnp.isfinite(x), estimate.cells)
    return jnp.where(_succeeded(estimate), filled, jnp.nan)


def cell_scores(estimate: Estimate, x: Array) -> Array:
    scores = completing.cell_scores(estimate.metric, estimate.coarseness, estimate.cells, x)
    return jnp.where(_succeeded(estimate), scores, jnp.nan)


def expected_cells(estimate: Estimate, x: Array) -> Array:
    """With wrong cells replaced too."""
    wrong = jnp.abs(cell_scores(estimate, x)) > CUTOFF
    return impute(estimate, jnp.where(wrong, jnp.nan, x))
