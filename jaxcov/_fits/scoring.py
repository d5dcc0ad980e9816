"""The measures of a covariance fit: distances, outlier scores, and what a row's cells should be."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits import completing, metric
from jaxcov._fits.completing import Unskewed
from jaxcov._fits.measures import Measure, or_nan
from jaxcov._fits.metric import Metric
from jaxcov._fits.units import Units
from jaxcov._models.answer import NAMES
from jaxcov._models.cells import CUTOFF
from jaxcov._models.general import sieve
from jaxcov._models.general.ranking import deviates
from jaxcov._models.general.sieve import Sieve
from jaxcov._numerics import whitening
from jaxcov._numerics.distances import left_out_factor
from jaxcov._numerics.saddlepoint import Law
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers import detector
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.suspects import Suspects
from jaxcov._status import is_concrete


class Estimate(NamedTuple):
    """All that distances and cells need, so that every model shares their programs."""

    metric: Metric
    blur: Array | None
    unskewed: Unskewed | None


class Calibration(NamedTuple):
    """What p-values need of the fitted rows."""

    law: Law  # of their left-out scores, or zeros if the model has a law of its own
    inflation: Array  # what filled cells add to a new row's log squared distance under that law


class Scorer(NamedTuple):
    """What it takes to measure new rows."""

    metric: Metric
    detector: Detector
    sieve: Sieve
    made_by: Array  # a position in the models' NAMES
    # How coarse each standardised column is, if the fit uses rows with holes. Else they get NaN.
    blur: Array | None = None
    # If given, a row off the range scores at least this many times its distance. Only fits of the
    # first release have it, since a cutoff on that scale may be stored with them.
    off_range_gain: Array | None = None
    unskewed: Unskewed | None = None  # of a cellwise fit
    calibration: Calibration | None = None  # fits of earlier releases have none

    @property
    def estimate(self) -> Estimate:
        return Estimate(metric=self.metric, blur=self.blur, unskewed=self.unskewed)


class Deciders(NamedTuple):
    """A scorer, less the parts that are known to have no say, so that they are not compiled."""

    estimate: Estimate
    detector: Detector
    sieve: Sieve | None  # None if another model is known to have made the fit
    made_by: Array | None  # None if the model is known
    off_range_gain: Array | None


def deciders_of(scorer: Scorer) -> Deciders:
    rule = Deciders(
        estimate=scorer.estimate,
        detector=scorer.detector,
        sieve=scorer.sieve,
        made_by=scorer.made_by,
        off_range_gain=scorer.off_range_gain,
    )
    suspects = scorer.detector.suspects
    deciding = (scorer.made_by, *(stack.size for stack in suspects))
    if scorer.made_by.ndim or not all(map(is_concrete, deciding)):
        return rule
    with_law, made_by, *sizes = jax.device_get((scorer.sieve.with_law, *deciding))
    general = scorer.sieve if with_law else scorer.sieve._replace(with_law=None)
    if not any(sizes) or (NAMES[made_by] == "general" and not with_law):
        suspects = Suspects(*(stack._replace(items=None) for stack in suspects))
    return rule._replace(
        detector=scorer.detector._replace(suspects=suspects),
        sieve=general if NAMES[made_by] == "general" else None,
        made_by=None,
    )


def _succeeded(estimate: Estimate) -> Array:
    return ~jnp.isnan(estimate.metric.moments.location[0])


def _of_whole_rows(estimate: Estimate, x: Array, function: Callable[[Array], Array]) -> Array:
    """If the fit uses rows with holes, each is measured as an equally unlikely whole one."""
    rows = x if estimate.blur is None else completing.as_complete(estimate.metric, x)
    return or_nan(jnp.isfinite(rows).all(1) & _succeeded(estimate), function(rows))


def _of_judged_rows(estimate: Estimate, x: Array, function: Callable[[Array], Array]) -> Array:
    judged, rows = completing.as_judged(estimate.metric, estimate.unskewed, x)
    return or_nan(
        _succeeded(estimate)[None], _of_whole_rows(estimate._replace(metric=judged), rows, function)
    )


@stage()
def precision(estimate: Estimate, units: Units) -> Array:
    return jnp.where(_succeeded(estimate), metric.precision(estimate.metric, units.unit), jnp.nan)


def whiten(estimate: Estimate, x: Array) -> Array:
    if estimate.blur is not None:
        x = jnp.where(jnp.isfinite(x).any(1, keepdims=True), impute(estimate, x), x)
    whitened = functools.partial(metric.whiten, estimate.metric)
    return _of_whole_rows(estimate._replace(blur=None), x, whitened)


def mahalanobis(estimate: Estimate, x: Array) -> Array:
    return _of_whole_rows(estimate, x, functools.partial(metric.mahalanobis, estimate.metric))


def contributions(estimate: Estimate, x: Array) -> Array:
    return _of_whole_rows(estimate, x, functools.partial(metric.contributions, estimate.metric))


def _by_model(
    rule: Deciders, x: Array, by_sieve: Measure[Sieve], by_detector: Measure[Detector]
) -> tuple[Array, Array]:
    """What the general model and the law's tests say, or −∞ for one that has no say."""
    (_, tests, general, made_by, _), x = lax.stop_gradient((rule, x))
    silent = jnp.full(len(x), -jnp.inf, x.dtype)
    if general is None:
        return silent, by_detector(tests, x)
    if made_by is None:
        return by_sieve(general, x), silent if general.with_law is None else by_detector(tests, x)
    is_general = made_by == NAMES.index("general")
    with_law = ~is_general if general.with_law is None else ~is_general | general.with_law
    return (
        loops.cond(is_general, lambda: by_sieve(general, x), lambda: silent),
        loops.cond(with_law, lambda: by_detector(tests, x), lambda: silent),
    )


def _left_out(frame: whitening.Frame, x: Array, fitted: Array | None, count: Array) -> Array:
    """The rows as far out as they would lie if the whitening had come from the others alone."""
    if fitted is None:
        return x
    norms = jnp.sum(whitening.whiten(x, frame) ** 2, 1)
    stretch = jnp.sqrt(left_out_factor(norms, jnp.where(norms < count, fitted, 0), count))
    return frame.centre + stretch[:, None] * (x - frame.centre)


def outlier_scores(rule: Deciders, x: Array, fitted: Array | None = None) -> Array:
    """Rows that were `fitted` with these weights are scored as if each had been left out."""
    cutoff = lax.stop_gradient(detector.score_cutoff(rule.detector))

    count = lax.stop_gradient(rule.detector.kept)

    def by_sieve(general: Sieve, rows: Array) -> Array:
        unusual = deviates(general.ranking, rows, None if fitted is None else count)
        moved = seen = _left_out(general.frame, rows, fitted, count)
        if rule.estimate.blur is not None:
            _, given = completing.as_judged(rule.estimate.metric, rule.estimate.unskewed, x)
            seen = lax.stop_gradient(given)
        return sieve.outlier_scores(general, moved, seen, cutoff, unusual)

    def by_tests(tests: Detector, rows: Array) -> Array:
        return detector.outlier_scores(tests, _left_out(tests.frame, rows, fitted, count))

    def score(rows: Array) -> Array:
        scores = jnp.maximum(*_by_model(rule, rows, by_sieve, by_tests))
        if rule.off_range_gain is None:
            return scores
        distances = metric.mahalanobis(rule.estimate.metric, rows)
        least = lax.stop_gradient(rule.off_range_gain * jnp.sqrt(distances))
        return jnp.where(distances >= metric.OFF_RANGE_DISTANCE, jnp.maximum(scores, least), scores)

    return _of_judged_rows(rule.estimate, x, score)


def predict_outliers(rule: Deciders, x: Array) -> Array:
    return ~(outlier_scores(rule, x) <= detector.score_cutoff(rule.detector))


def direction_scores(rule: Deciders, x: Array) -> Array:
    def score(rows: Array) -> Array:
        counted, tested = _by_model(rule, rows, sieve.direction_scores, detector.direction_scores)
        has_group = rule.sieve is not None and rule.sieve.groups.size > 0
        return jnp.where(has_group | (tested == -jnp.inf), counted, tested)

    return _of_judged_rows(rule.estimate, x, score)


def impute(estimate: Estimate, x: Array) -> Array:
    filled = completing.filled(estimate.metric, x, ~jnp.isfinite(x), estimate.unskewed)
    return jnp.where(_succeeded(estimate), filled, jnp.nan)


def cell_scores(estimate: Estimate, x: Array) -> Array:
    scores = completing.cell_scores(estimate.metric, estimate.blur, estimate.unskewed, x)
    return jnp.where(_succeeded(estimate), scores, jnp.nan)


def expected_cells(estimate: Estimate, x: Array) -> Array:
    """With wrong cells replaced too."""
    wrong = jnp.abs(cell_scores(estimate, x)) > CUTOFF
    return impute(estimate, jnp.where(wrong, jnp.nan, x))
