"""What a fit says about rows, old or new: one value or one vector for each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits import completing, metric
from jaxcov._fits.units import Units, loses_digits, narrow
from jaxcov._models.answer import NAMES
from jaxcov._models.cells import CUTOFF
from jaxcov._models.general import sieve
from jaxcov._models.general.sieve import Sieve
from jaxcov._numerics.blocks import map_rows
from jaxcov._runtime import loops
from jaxcov._runtime.padding import cut, is_on_host
from jaxcov._runtime.running import is_local_and_concrete, padded, stage_by_stage
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage
from jaxcov._solvers import detector
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.suspects import Suspects
from jaxcov._status import is_concrete


class Model(NamedTuple):
    """What it takes to measure new rows."""

    metric: metric.Metric
    detector: Detector
    sieve: Sieve
    made_by: Array  # a position in the models' NAMES
    # How coarse each standardised column is, if the fit uses rows with holes. Else they get NaN.
    blur: Array | None = None
    # If given, a row off the range scores at least this many times its distance. Only fits of the
    # first release have it, since a cutoff on that scale may be stored with them.
    off_range_gain: Array | None = None


# A measure is also told whether the general model made the fit, or None if that is traced.
Measure = Callable[[Model, Array, bool | None], Array]


def measure_rows(measure: Measure, model: Model, units: Units, x: Array, batch: int) -> Array:
    """The measure of rows of shape (..., d), by a fit with this many leading `batch` axes."""
    d, dtype = x.shape[-1], model.metric.frame.scale.dtype
    at_hand = not batch and is_local_and_concrete(x, model, units)
    rows: Any = x
    offsets: Units | None = units
    if at_hand:
        rows = (jax.device_get(x) if is_on_host(x) and x.ndim != 2 else x).reshape(-1, d)
    if loses_digits(x, dtype) and is_concrete(units.unit) and not batch:
        rows, offsets = narrow(rows.reshape(-1, d), jax.device_get(units)), None
        rows = rows if at_hand else rows[: x.size // d].reshape(x.shape)
    if not at_hand:
        function = functools.partial(_apply, measure=measure, general=None)
        for _ in range(batch):
            function = jax.vmap(function)
        return function(model, offsets, rows)

    rows = padded(rows if rows.dtype == dtype else rows.astype(dtype))
    made_by, forms, clusters = jax.device_get(
        (model.made_by, *(s.size for s in model.detector.suspects))
    )
    general = bool(made_by == NAMES.index("general"))
    if forms + clusters == 0:
        # Without suspects there is no need to compile their tests.
        bare = Suspects(*(stack._replace(items=None) for stack in model.detector.suspects))
        model = model._replace(detector=model.detector._replace(suspects=bare))
    with stage_by_stage(rows):
        values = _apply(model, offsets, rows, measure=measure, general=general)
    return cut(values, x.size // d, x.shape[:-1])


@stage("measure", "general")
def _apply(
    model: Model, units: Units | None, x: Array, *, measure: Measure, general: bool | None
) -> Array:
    def per_row(rows: Array, model: Model, units: Units | None) -> Array:
        if units is not None:
            origin, remainder, unit = lax.stop_gradient(units)
            rows = (rows - origin - remainder) / unit
        if model.blur is not None and measure is whiten:
            rows = jnp.where(
                jnp.isfinite(rows).any(1, keepdims=True), impute(model, rows, None), rows
            )
        elif model.blur is not None and measure not in _BY_CELL:
            rows = completing.as_complete(model.metric, rows)
        values = measure(model, rows, general)
        known = jnp.isfinite(rows).all(1) | (measure in _BY_CELL)
        known &= ~jnp.isnan(model.metric.moments.location[0])
        unknown = True if values.dtype == bool else jnp.nan
        return jnp.where(known.reshape(-1, *[1] * (values.ndim - 1)), values, unknown)

    def all_rows(rows: Array, *fit: Model | Units | None) -> tuple[Array, None]:
        return map_rows(lambda block: per_row(block, *fit), rows), None  # type: ignore[arg-type]

    rows = x.astype(model.metric.frame.scale.dtype).reshape(-1, x.shape[-1])
    values, _ = over_rows(all_rows, rows, model, units)
    return values.reshape(x.shape[:-1] + values.shape[1:])


@stage()
def precision(model: Model, units: Units) -> Array:
    failed = jnp.isnan(model.metric.moments.location[0])
    return jnp.where(failed, jnp.nan, metric.precision(model.metric, units.unit))


def whiten(model: Model, x: Array, _: bool | None) -> Array:
    return metric.whiten(model.metric, x)


def mahalanobis(model: Model, x: Array, _: bool | None) -> Array:
    return metric.mahalanobis(model.metric, x)


def contributions(model: Model, x: Array, _: bool | None) -> Array:
    return metric.contributions(model.metric, x)


def _by_model(
    model: Model,
    x: Array,
    general: bool | None,
    by_sieve: Callable[..., Array],
    by_detector: Callable[..., Array],
) -> Array:
    """Each model scores rows by what it found."""
    model, x = lax.stop_gradient((model, x))
    ways = (lambda: by_sieve(model.sieve, x), lambda: by_detector(model.detector, x))
    if general is None:
        return loops.cond(model.made_by == NAMES.index("general"), *ways)
    return ways[not general]()


def outlier_scores(model: Model, x: Array, general: bool | None) -> Array:
    cutoff = lax.stop_gradient(detector.score_cutoff(model.detector))
    by_sieve = functools.partial(sieve.outlier_scores, cutoff=cutoff)
    scores = _by_model(model, x, general, by_sieve, detector.outlier_scores)
    if model.off_range_gain is None:
        return scores
    distances = lax.stop_gradient(metric.mahalanobis(model.metric, x))
    leaves = distances >= metric.OFF_RANGE_DISTANCE
    return jnp.where(
        leaves, jnp.maximum(scores, model.off_range_gain * jnp.sqrt(distances)), scores
    )


def predict_outliers(model: Model, x: Array, general: bool | None) -> Array:
    return ~(outlier_scores(model, x, general) <= detector.score_cutoff(model.detector))


def direction_scores(model: Model, x: Array, general: bool | None) -> Array:
    return _by_model(model, x, general, sieve.direction_scores, detector.direction_scores)


def impute(model: Model, x: Array, _: bool | None) -> Array:
    return completing.filled(model.metric, x, ~jnp.isfinite(x))


def cell_scores(model: Model, x: Array, _: bool | None) -> Array:
    return completing.cell_scores(model.metric, model.blur, x)


def expected_cells(model: Model, x: Array, _: bool | None) -> Array:
    """With wrong cells replaced too."""
    wrong = jnp.abs(cell_scores(model, x, None)) > CUTOFF
    return completing.filled(model.metric, x, wrong | ~jnp.isfinite(x))


# These answer for any row, whatever it lacks.
_BY_CELL = (impute, cell_scores, expected_cells)
