"""The immutable pytrees that the estimators return."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._estimators import metric
from jaxcov._estimators.inputs import Units, as_numbers, loses_digits, narrow
from jaxcov._models.answer import NAMES
from jaxcov._models.general import sieve
from jaxcov._models.general.sieve import Sieve
from jaxcov._numerics.sharding import over_rows
from jaxcov._numerics.staging import stage
from jaxcov._operator.certificate import Certificate
from jaxcov._solvers import detector
from jaxcov._status import Finding, Status, is_concrete

# Findings under which the estimate is NaN, and those under which it is never certified.
FAILED = Finding.NO_DATA | Finding.INVALID_ARGUMENT
UNCERTIFIED = (
    FAILED
    | Finding.OVERFLOW
    | Finding.TOO_FEW_ROWS
    | Finding.TOO_MANY_OUTLIERS
    | Finding.OUT_OF_STEPS
    | Finding.NOT_CERTIFIED
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Fit:
    location: Array
    weights: Array
    status: Status
    certificate: Certificate
    nonfinite_rows: Array
    _units: Units
    _offset: Array  # the location in those units

    @property
    def outliers(self) -> Array:
        """(n,) booleans: the rows that lost over half of their weight, non-finite rows included."""
        return self.weights < 0.5

    @property
    def certified(self) -> Array:
        """Whether the certificate holds for the returned weights, and nothing voids it."""
        return ~self.status.has(UNCERTIFIED)

    def precise_location(self) -> np.ndarray:
        """The location as NumPy float64, with the digits that float32 drops from a timestamp."""
        offset = np.asarray(self._offset, np.float64) * np.asarray(self._units.unit)
        return self._units.precise_origin() + offset

    def _details(self) -> str:
        return ""

    def __repr__(self) -> str:
        name = type(self).__name__
        if not (is_concrete(self.weights) and is_concrete(self.status.code)):
            return f"{name}(weights={self.weights!r}, ...)"
        *batch, n = self.weights.shape
        size = f"{n} rows, {self.location.shape[-1]} columns"
        if batch:
            certified = int(self.certified.sum())
            return f"{name}: batch {tuple(batch)} of {size}; {certified} certified"
        ignored = int(self.nonfinite_rows)
        removed = (n - ignored - float(self.weights.sum())) / max(n - ignored, 1)
        flagged = int(self.outliers.sum()) - ignored
        rest = f"; {ignored} more not finite" if ignored else ""
        return (
            f"{name}: {size}{self._details()}\n"
            f"  outliers     {flagged} rows; {removed:.1%} of the weight removed{rest}\n"
            f"  certificate  {describe_certificate(self)}\n"
            f"  status       {self.status}"
        )


def describe_certificate(fit: _Fit) -> str:
    """Whether one fit's certificate holds, what voids it if its numbers pass, and the numbers."""
    eigenvalue, threshold, sensitivity = (float(value) for value in fit.certificate)
    verdict = "holds" if fit.certified else "fails"
    if not fit.certified and not eigenvalue > threshold:
        verdict = f"voided by {Status(fit.status.code & int(UNCERTIFIED)).name}"
    numbers = f"top eigenvalue {eigenvalue:.3g}, threshold {threshold:.3g}"
    return f"{verdict}: {numbers}, sensitivity {sensitivity:.3g}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MeanFit(_Fit):
    """The result of `robust_mean`.

    Attributes:
        location: (d,) the estimate.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: The top eigenvalue of the kept rows' covariance, and its threshold.
        nonfinite_rows: How many rows hold NaN or infinity.
    """


class Model(NamedTuple):
    """What it takes to measure new rows."""

    metric: metric.Metric
    detector: detector.Detector
    # A fit that was stored before there was a general model has neither of these.
    sieve: Sieve | None = None
    made_by: Array | None = None  # a position in the models' NAMES


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CovarianceFit(_Fit):
    """The result of a covariance estimator.

    The methods take rows of shape (..., d) and give NaN for a row that is not finite. On a batch
    of fits from `jax.vmap`, the rows must have the batch's leading axes.

    Attributes:
        covariance: (d, d) the estimate, symmetric and positive semidefinite.
        location: (d,) the mean of the kept rows; zero under `assume_centered`.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: The top eigenvalue, its threshold and the sensitivity.
        rank: The number of directions in which the kept rows vary by more than rounding.
        nonfinite_rows: How many rows hold NaN or infinity.
        products: The work done, in n×d×d matrix products. A sample covariance is one.
        trace: Each round of `PrimalDual(trace=True)`, else None.
    """

    covariance: Array
    rank: Array
    products: Array
    trace: Any
    _model: Model

    @property
    def model(self) -> Any:
        """Which model made the fit: "gaussian", "elliptical", "general" or "few rows".

        It needs concrete values, and is an array of names for a batch. Under "auto" the status says
        why: it has `NOT_GAUSSIAN` just when the general model was used.
        """
        made_by: Any = self._model.made_by
        if made_by is None:
            made_by = np.asarray(self._model.detector.directional, int)
        names = np.asarray(NAMES)[np.asarray(made_by)]
        return names if names.ndim else str(names)

    @property
    def precision(self) -> Array:
        """(d, d) the inverse of the covariance, or its pseudo-inverse if it is singular."""
        return self._batched(_precision)(self._model, self._units)

    @property
    def score_cutoff(self) -> Array:
        """The outlier score that a clean sample of this size is unlikely to reach."""
        return detector.score_cutoff(self._model.detector)

    def whiten(self, x: Any) -> Array:
        """(x − location) L⁻ᵀ, for the Cholesky factor L of the covariance.

        If the covariance is singular, the kept rows get a projector of its rank as covariance.
        """
        return self._measure(_whiten, x)

    def mahalanobis(self, x: Any) -> Array:
        """Squared distances. A row that leaves a singular estimate's range gets over 10⁶."""
        return self._measure(_mahalanobis, x)

    def outlier_scores(self, x: Any) -> Array:
        """How unlike a good row each row is, in standard deviations of a normal.

        It takes in the distance and the directions and clusters that were found, so it ranks bad
        rows of ordinary length above good ones, and flagged rows above kept ones.
        """
        return self._measure(_outlier_scores, x)

    def predict_outliers(self, x: Any) -> Array:
        """Whether each row's score is over `score_cutoff`, or the row is not finite."""
        scores, cutoff = self.outlier_scores(x), self.score_cutoff
        return ~(scores <= cutoff.reshape(cutoff.shape + (1,) * (scores.ndim - cutoff.ndim)))

    def contributions(self, x: Any) -> Array:
        """Each column's share of each row's distance. The shares are at least 0 and sum to 1."""
        return self._measure(_contributions, x)

    def direction_scores(self, x: Any) -> Array:
        """The rows along the first direction that the solver found, in standard deviations.

        If it found none, these are the normal deviates of the distances.
        """
        return self._measure(_direction_scores, x)

    def _details(self) -> str:
        return f", rank {int(self.rank)}, {self.model} model"

    def _batched(self, function: Callable[..., Array]) -> Callable[..., Array]:
        for _ in self.location.shape[:-1]:
            function = jax.vmap(function)
        return function

    def _measure(self, measure: Callable[[Model, Array], Array], x: Any) -> Array:
        x, units = as_numbers(x), self._units
        *batch, d = self.location.shape
        if x.ndim <= len(batch) or x.shape[-1] != d or list(x.shape[: len(batch)]) != batch:
            expected = ", ".join([*map(str, batch), "...", str(d)])
            raise ValueError(f"x must have shape ({expected}), but its shape is {x.shape}.")
        if loses_digits(x, self.location.dtype) and is_concrete(units.unit) and not batch:
            x = narrow(x.reshape(-1, d), units).reshape(x.shape)
            return _apply(self._model, None, x, measure=measure)
        return self._batched(lambda *args: _apply(*args, measure=measure))(self._model, units, x)


@stage("measure")
def _apply(
    model: Model, units: Units | None, x: Array, *, measure: Callable[[Model, Array], Array]
) -> Array:
    def per_row(rows: Array, model: Model) -> tuple[Array, None]:
        values = measure(model, rows)
        known = jnp.isfinite(rows).all(1) & ~jnp.isnan(model.metric.moments.location[0])
        return jnp.where(known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan), None

    rows = x.astype(model.metric.frame.scale.dtype).reshape(-1, x.shape[-1])
    if units is not None:
        unit = lax.stop_gradient(units.unit)
        rows = (rows - lax.stop_gradient(units.origin) - lax.stop_gradient(units.remainder)) / unit
    values, _ = over_rows(per_row, rows, model)
    return values.reshape(x.shape[:-1] + values.shape[1:])


@stage()
def _precision(model: Model, units: Units) -> Array:
    failed = jnp.isnan(model.metric.moments.location[0])
    return jnp.where(failed, jnp.nan, metric.precision(model.metric, units.unit))


def _whiten(model: Model, x: Array) -> Array:
    return metric.whiten(model.metric, x)


def _mahalanobis(model: Model, x: Array) -> Array:
    return metric.mahalanobis(model.metric, x)


def _contributions(model: Model, x: Array) -> Array:
    return metric.contributions(model.metric, x)


def _by_model(
    model: Model, x: Array, general: Callable[..., Array], other: Callable[..., Array]
) -> Array:
    """Each model scores rows by what it found."""
    model, x = lax.stop_gradient((model, x))
    if model.sieve is None:
        return other(model.detector, x)
    is_general = model.made_by == NAMES.index("general")
    return lax.cond(is_general, lambda: general(model.sieve, x), lambda: other(model.detector, x))


def _stored_scores(model: Model, x: Array) -> Array:
    """For a fit stored before there was a general model. A cutoff stored with it is on this scale."""
    distances, scores = (
        metric.mahalanobis(model.metric, x),
        detector.outlier_scores(model.detector, x),
    )
    leaves = distances >= metric.OFF_RANGE_DISTANCE
    return jnp.where(leaves, jnp.maximum(scores, jnp.sqrt(distances)), scores)


def _outlier_scores(model: Model, x: Array) -> Array:
    if model.sieve is None:
        return _stored_scores(*lax.stop_gradient((model, x)))
    cutoff = lax.stop_gradient(detector.score_cutoff(model.detector))
    general = functools.partial(sieve.outlier_scores, cutoff=cutoff)
    return _by_model(model, x, general, detector.outlier_scores)


def _direction_scores(model: Model, x: Array) -> Array:
    return _by_model(model, x, sieve.direction_scores, detector.direction_scores)
