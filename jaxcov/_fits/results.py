"""The immutable pytrees that the estimators of a mean and of a covariance return."""

import dataclasses
import math
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits import scoring
from jaxcov._fits.base import (
    Fit,
    as_jax,
    check_is_known,
    checked_rate,
    describe_certificate,
    result_class,
)
from jaxcov._fits.estimate import (
    Estimate,
    contributions,
    correlation,
    expected_cells,
    hides_a_direction,
    impute,
    mahalanobis,
    matrix_rounding,
    never_indefinite,
    pseudo_inverse,
    score_cells,
    whitened_rows,
)
from jaxcov._fits.measures import Measure, for_each_fit
from jaxcov._fits.precision import in_own_precision, loses_digits, overflows
from jaxcov._fits.scoring import ScoreParams, Scorer
from jaxcov._fits.standard_errors import (
    Statistic,
    delta_method,
    influence_errors,
    standard_offsets,
)
from jaxcov._fits.tables import TableLike, as_weights
from jaxcov._models.answer import NAMES
from jaxcov._models.cells import CUTOFF
from jaxcov._numerics.distributions import Distribution, score_at
from jaxcov._numerics.lanczos import MARGIN
from jaxcov._operator.certificate import WEAK_THRESHOLD
from jaxcov._runtime.branching import on_host
from jaxcov._runtime.running import is_for_numpy
from jaxcov._solvers.primal_dual.refinement import Trace
from jaxcov._status import FAILED, Finding, is_concrete


@result_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MeanFit(Fit):
    """The result of `robust_mean`.

    Attributes:
        location: (d,) the estimate.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: The top eigenvalue of the kept rows' covariance, and its threshold.
        nonfinite_rows: How many rows hold NaN or infinity.
    """

    _KIND: ClassVar[str] = "mean"


@result_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CovarianceFit(Fit):
    """The result of a covariance estimator.

    The methods take rows of shape (..., d) and give NaN for a row that is not finite, unless the
    fit uses such rows. Then a row with missing cells is measured as an equally unlikely whole one.
    On a batch of fits from `jax.vmap`, the rows must have the batch's leading axes.

    Attributes:
        covariance: (d, d) the estimate, symmetric and positive semidefinite.
        location: (d,) the mean of the kept rows; zero under `assume_centered`.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: The top eigenvalue, its threshold and the sensitivity.
        error_bound: A bound on ‖S^(−1/2) Σ̂ S^(−1/2) − I‖_F, where S is the good rows' own
            covariance, if at most `eps` of the rows were replaced. It is infinite where nothing
            can be said.
        shrinkage: The share by which the estimate was shrunk toward its diagonal.
        sampled_rows: 0, since the certificate is for all the rows. In a stored fit of a very long
            table, it can be the size of the random sample that an earlier release tested.
        rank: The number of directions in which the kept rows vary by more than rounding.
        nonfinite_rows: How many rows hold NaN or infinity.
        products: The work done, in n×d×d matrix products. A sample covariance is one.
        trace: Each round of `PrimalDual(trace=True)`, else None.
    """

    covariance: Array
    rank: Array
    products: Array
    trace: Trace | None
    error_bound: Array | float
    sampled_rows: Array
    shrinkage: Array
    _outliers: Array
    _model: Array  # a position in the models' NAMES
    _estimate: Estimate
    _scorer: Scorer

    _KIND: ClassVar[str] = "covariance"
    _MEASURING: ClassVar[tuple[str, ...]] = (*Fit._MEASURING, "_estimate", "_scorer")

    @property
    def outliers(self) -> Array:
        """(n,) booleans: the rows that `predict_outliers` flags, and those of sample weight 0.

        They were removed outright, though "auto" may give back up to a quarter of their weight. A
        row that was only downweighted is no outlier. Under `PrimalDual` and the additive
        estimators, they are the rows that lost over half of their weight.
        """
        return self._outliers

    @property
    def model(self) -> Any:
        """Which model made the fit: "gaussian", "elliptical", "general" or "few rows".

        It needs concrete values, and is an array of names for a batch. Under "auto" it is
        "gaussian" if the rows pass for that, or if thinned rows got at most a quarter of their
        weight back. Otherwise the status has `NOT_GAUSSIAN`.
        """
        names = np.asarray(NAMES)[jax.device_get(self._model)]
        return names if names.ndim else str(names)

    @property
    def precision(self) -> Array:
        """(d, d) the inverse of the covariance, or its pseudo-inverse if it is singular."""
        function, fit = for_each_fit(pseudo_inverse, self.location.ndim - 1), self._precise
        return as_jax(in_own_precision(function, (fit._estimate, fit._units)))

    @property
    def correlation(self) -> Array:
        """(d, d) the correlations. Those of a constant column with the others are NaN."""
        function = for_each_fit(correlation, self.location.ndim - 1)
        return as_jax(in_own_precision(function, (self._precise._estimate,)))

    def standard_error(
        self, statistic: Statistic, x: TableLike, *, sample_weight: TableLike | None = None
    ) -> Any:
        """The standard error of `statistic(location, covariance)`, in the shape of its value.

        It is the delta method on the kept rows, which assumes no shape for them. It measures
        sampling noise, and not what unseen bad rows did. Each value costs one product like xᵀx.

        Args:
            statistic: Any function that `jax.grad` can differentiate, which returns arrays.
            x, sample_weight: Those that the fit was made from.

        Raises:
            ValueError: If the fit is a batch, or is not the weighted moments of these rows. An
                elliptical fit is not, nor one that filled in cells. Under a trace that gives NaN.
        """
        rows, fit = self._matched(x), self._precise
        shape = (*self.weights.shape, self.location.shape[-1])
        if rows.shape != shape or rows.ndim != 2:
            advice = " For a batch of fits, use jax.vmap." * (len(shape) > 2)
            raise ValueError(f"x must be the {shape} fitted rows, not {rows.shape}.{advice}")
        weights = self.weights, as_weights(sample_weight, len(rows), self.weights.dtype)
        rows = self._measure(standard_offsets, fit._estimate, rows)
        estimate = self._estimate, self._units.unit, self.shrinkage

        def errors(*gradients: Array) -> Array:
            found, are_own = influence_errors(len(rows), rows, weights, *estimate, gradients).rest
            if is_concrete(are_own) and not jax.device_get(are_own):
                raise ValueError(
                    "The fit is not the weighted moments of x. Pass the rows and the sample_weight "
                    "that it was made from, in their order. For an elliptical fit, or one that "
                    "filled in cells, use a bootstrap."
                )
            return found

        return delta_method(statistic, (self.location, self.covariance), errors)

    def precise_covariance(self) -> np.ndarray:
        """The covariance as NumPy float64, with the narrow directions that float32 drops."""
        factor, estimate = self._factor(), self._host_estimate()
        covariance = factor.swapaxes(-1, -2) @ factor * never_indefinite(estimate, float)
        return covariance / 2 + covariance.swapaxes(-1, -2) / 2

    def _host_estimate(self) -> Estimate:
        return jax.tree.map(lambda a: np.asarray(a, float), jax.device_get(self._precise._estimate))

    def _factor(self) -> np.ndarray:
        """F in float64, with FᵀF the covariance."""
        whitening, (location, standard), *_ = self._host_estimate()
        varies = np.diagonal(standard, axis1=-2, axis2=-1) > 0
        scale = whitening.scale * np.asarray(self._precise._units.unit) * varies + 0 * location
        return np.asarray(whitening.projector @ whitening.root * scale[..., None, :])

    def _in_float32(self) -> Self:
        estimate, variances = self._estimate, np.diagonal(self.covariance, axis1=-2, axis2=-1)
        lost = matrix_rounding(np.float32, variances.shape[-1])
        fit = super()._in_float32()
        fit = fit._with_finding(Finding.OVERFLOW, overflows(variances, squares=True).any(-1))
        fit = fit._with_finding(Finding.ILL_CONDITIONED, hides_a_direction(estimate, lost))
        covariance = self.covariance * never_indefinite(estimate, np.float32)
        return dataclasses.replace(fit, covariance=covariance)

    @property
    def _score_params(self) -> ScoreParams:
        return self._precise._estimate, self._precise._scorer.pruned()

    @property
    def _uses_incomplete(self) -> bool:
        """Whether the fit measures an incomplete row by the cells that it has."""
        return self._estimate.coarseness is not None

    @property
    def _has_direction(self) -> bool:
        """Whether `direction_scores` are along a direction, and not distances in its stead."""
        return bool(self._scorer.rejection.regions.used)

    @property
    def _has_weak_test(self) -> bool:
        """Whether sampling noise makes up most of the spectral test's threshold."""
        return float(self.certificate.threshold) > WEAK_THRESHOLD

    @property
    def score_cutoff(self) -> Array:
        """The outlier score over which a row is an outlier. A clean table seldom reaches it."""
        return self._scorer.cutoff

    def whiten(self, x: TableLike) -> Array:
        """(x − location) L⁻ᵀ, for the Cholesky factor L of the covariance.

        If the covariance is singular, the kept rows get a projector of its rank as covariance.
        """
        return self._measure(whitened_rows, self._precise._estimate, x)

    def mahalanobis(self, x: TableLike) -> Array:
        """Squared distances. A row that leaves a singular estimate's range gets over 10⁶."""
        return self._measure(mahalanobis, self._precise._estimate, x)

    def outlier_scores(self, x: TableLike) -> Array:
        """How unlike a good row each row is, in standard deviations of a normal.

        It takes in the distance and the directions and clusters that were found, so it ranks bad
        rows of ordinary length above good ones, and flagged rows above kept ones.
        """
        return self._measure(scoring.outlier_scores, self._score_params, x)

    def p_values(self, x: TableLike) -> Array:
        """The share of good new rows that would score at least as high as each of these.

        It holds for new rows that are drawn like the kept ones. A fitted row gets too high a value.

        Raises:
            ValueError: If the fit was stored in format 1 or earlier, and its model is not the
                Gaussian one.
        """
        return self._measure(scoring.p_values, (self._score_params, self._score_distribution()), x)

    def predict_outliers(self, x: TableLike, *, false_alarm_rate: ArrayLike | None = None) -> Array:
        """Whether each row's score is over `score_cutoff`, or the row is not finite.

        With a `false_alarm_rate` in (0, 1), which may be traced, the test is whether its p-value is
        at most that. A rate under one in the number of kept rows is an extrapolation, and warns.
        """
        if false_alarm_rate is None:
            return self._measure(scoring.predict_outliers, self._score_params, x)
        return self._alarms(self.p_values(x), false_alarm_rate, self._scorer.distance_test.kept)

    def _score_distribution(self) -> Distribution:
        scorer = self._precise._scorer._replace(ranking=None)
        check_is_known(scorer.calibration.distribution)
        function = for_each_fit(scoring.score_distribution, self.location.ndim - 1)
        return in_own_precision(function, (scorer,))

    def _cutoff_at(self, false_alarm_rate: float) -> float:
        """The score of one fit that this share of good new rows exceed."""
        rate = checked_rate(false_alarm_rate, self._scorer.distance_test.kept)
        return float(score_at(self._score_distribution(), rate))

    def contributions(self, x: TableLike) -> Array:
        """Each column's share of each row's distance. The shares are at least 0 and sum to 1."""
        x = self._matched(x, by_column=True)
        return self._measure(contributions, self._precise._estimate, x)

    def direction_scores(self, x: TableLike) -> Array:
        """The rows along the first direction that the solver found, in standard deviations.

        If it found none, these are the normal deviates of the distances.
        """
        return self._measure(scoring.direction_scores, self._score_params, x)

    def impute(self, x: TableLike) -> Array | np.ndarray:
        """The rows with each missing or infinite cell replaced by its conditional mean.

        Every other cell is as it was. So NumPy rows that are wider than the fit's type come back as
        NumPy float64.
        """
        x = self._matched(x, by_column=True)
        return self._replaced(x, ~_numpy_for(x).isfinite(x), impute)

    def _replaced(
        self, x: Array | np.ndarray, cells: Array | np.ndarray, by: Measure[Estimate]
    ) -> Array | np.ndarray:
        """`x`, with these cells set `by` a measure that gives values in the fit's units."""
        values = self._precise_measure(by, self._precise._estimate, x)
        xp, dtype = _numpy_for(x, values), jax.dtypes.canonicalize_dtype(self.location.dtype)

        def for_each_row(part: Any) -> Any:
            part = np.asarray(jax.device_get(part), float) if xp is np else jnp.asarray(part)
            return part.reshape(*part.shape[:-1], *[1] * (x.ndim - part.ndim), -1)

        units = jax.tree.map(for_each_row, self._precise._units)
        rows = xp.where(cells, units.restore(xp.asarray(values)), x)
        return rows if loses_digits(x, dtype) else jax.device_put(rows.astype(dtype))

    def _summary(self) -> tuple[str, dict[str, str]]:
        certificate = describe_certificate(self, is_weak=self._has_weak_test)
        lines = {"certificate": certificate, "accuracy": describe_bound(self)}
        return f", rank {int(self.rank)}, {self.model} model", lines


@result_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CellwiseFit(CovarianceFit):
    """The result of `robust_covariance_cellwise`: a `CovarianceFit` that also judges single cells.

    `weights` and `outliers` are about whole rows, once their wrong cells are set aside.

    Attributes:
        cell_scores: (n, d) each cell less what its row's other trusted cells predict, scaled so
            that its limit is at ±2.58. In Gaussian rows that is in standard deviations. A missing
            cell scores 0.
    """

    cell_scores: Array

    _KIND: ClassVar[str] = "cellwise"

    @property
    def cell_outliers(self) -> Array:
        """(n, d) booleans: the cells whose score is beyond ±2.58."""
        return jnp.asarray(abs(on_host(self.cell_scores)) > CUTOFF)

    def score_cells(self, x: TableLike) -> Array:
        """`cell_scores` for any rows."""
        return self._measure(score_cells, self._precise._estimate, self._matched(x, by_column=True))

    def impute(self, x: TableLike, *, outliers: bool = False) -> Array | np.ndarray:
        """The rows with missing cells, and with `outliers` wrong ones, at their expected values."""
        if not outliers:
            return super().impute(x)
        x = self._matched(x, by_column=True)
        scores = on_host(self.score_cells(x))
        cells = (abs(scores) > CUTOFF) | ~_numpy_for(x).isfinite(x)
        return self._replaced(x, cells, expected_cells)

    def _summary(self) -> tuple[str, dict[str, str]]:
        flagged, (details, lines) = np.asarray(self.cell_outliers), super()._summary()
        return details, {
            "cells": f"{flagged.sum()} flagged, in {flagged.any(1).sum()} rows"
        } | lines


def _numpy_for(*values: Array | np.ndarray) -> ModuleType:
    """NumPy where it can be used, since it compiles nothing and has float64."""
    return np if is_for_numpy(*values) else jnp


def describe_bound(fit: CovarianceFit) -> str:
    """One fit's error bound in words, or why there is none."""
    bound = float(fit.error_bound)
    if math.isfinite(bound):
        assumed = " and the good ones are Gaussian" if fit.model == "gaussian" else ""
        return (
            f"if at most eps of the rows are bad{assumed}, then at worst the variance of any "
            f"column, or of any combination of them, is off by {math.ceil(100 * bound)}% of the "
            "good rows' own"
        )
    if fit.status.has(FAILED | Finding.OVERFLOW):
        return "no bound, since the fit failed"
    if fit.status.has(Finding.TOO_FEW_ROWS):
        return "no bound, with so few rows"
    if fit.status.has(Finding.TOO_MANY_OUTLIERS):
        return "no bound, since more than eps of the rows look bad"
    if fit._uses_incomplete:
        return "no bound where cells are filled in, or where eps of the rows could hide"
    if not float(fit.certificate.sensitivity) * math.sqrt(MARGIN) < 1:
        return "no bound: among rows like these, eps of them could hide and set a variance at will"
    return "no bound for this estimator, at this eps and number of rows"
