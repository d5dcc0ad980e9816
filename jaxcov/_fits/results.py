"""The immutable pytrees that the estimators return."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._fits import exporting, float64_refit, measures
from jaxcov._fits.measures import Model
from jaxcov._fits.persistence import Persistent
from jaxcov._fits.units import Units, loses_digits
from jaxcov._models.answer import NAMES
from jaxcov._models.cells import CUTOFF
from jaxcov._numerics.lanczos import MARGIN
from jaxcov._operator.certificate import Certificate
from jaxcov._runtime.branching import on_host
from jaxcov._runtime.padding import beside, is_on_host
from jaxcov._runtime.running import is_local_and_concrete
from jaxcov._solvers import detector
from jaxcov._status import Finding, Status, is_concrete

# Findings under which the estimate is NaN, and those under which it is never certified.
FAILED = Finding.NO_DATA | Finding.INVALID_ARGUMENT | Finding.UNOBSERVED
UNCERTIFIED = (
    FAILED
    | Finding.OVERFLOW
    | Finding.TOO_FEW_ROWS
    | Finding.TOO_MANY_OUTLIERS
    | Finding.OUT_OF_STEPS
    | Finding.NOT_CERTIFIED
    | Finding.GROUPS
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Fit(Persistent):
    location: Array
    weights: Array
    status: Status
    certificate: Certificate
    nonfinite_rows: Array
    _units: Units
    _offset: Array  # the location in those units
    _weightless: Array  # rows of sample weight 0

    @property
    def outliers(self) -> Array:
        """(n,) booleans: the rows that lost over half of their weight, and those that had none."""
        if is_local_and_concrete(self.weights) and is_on_host(self.weights):
            return beside(jax.device_get(self.weights) < 0.5, self.weights)
        with jax.transfer_guard_host_to_device("allow"):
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

    def _accuracy(self) -> str:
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
        nonfinite, weightless = int(self.nonfinite_rows), int(self._weightless)
        ignored = nonfinite + weightless
        removed = (n - ignored - float(self.weights.sum())) / max(n - ignored, 1)
        flagged = int(self.outliers.sum()) - ignored
        rest = f"; {nonfinite} more not finite" if nonfinite else ""
        rest += f"; {weightless} more of sample weight 0" if weightless else ""
        return (
            f"{name}: {size}{self._details()}\n"
            f"  outliers     {flagged} rows; {removed:.1%} of the weight removed{rest}\n"
            f"  certificate  {describe_certificate(self)}\n"
            f"{self._accuracy()}"
            f"  status       {self.status}"
        )


def describe_certificate(fit: _Fit) -> str:
    """Whether one fit's certificate holds, what voids it if its numbers pass, and the numbers."""
    eigenvalue, threshold, sensitivity = (float(value) for value in fit.certificate)
    verdict = "holds" if fit.certified else "fails"
    if not fit.certified and not eigenvalue > threshold:
        verdict = f"voided by {Status(fit.status.code & int(UNCERTIFIED)).name}"
    numbers = f"top eigenvalue {eigenvalue:.3g}, threshold {threshold:.3g}"
    if sampled := int(getattr(fit, "sampled_rows", 0)):
        verdict += f" on a random sample of {sampled} rows"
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CovarianceFit(_Fit):
    """The result of a covariance estimator.

    The methods take rows of shape (..., d) and give NaN for a row that is not finite, unless the
    fit uses such rows. Then a row with holes is measured as an equally unlikely whole one. On a
    batch of fits from `jax.vmap`, the rows must have the batch's leading axes.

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
        sampled_rows: The size of the random sample that the certificate is for, or 0 if it is for
            all the rows. Only very long tables are sampled.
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
    error_bound: Array | float
    sampled_rows: Array
    shrinkage: Array

    @property
    def model(self) -> Any:
        """Which model made the fit: "gaussian", "elliptical", "general" or "few rows".

        It needs concrete values, and is an array of names for a batch. Under "auto" the status says
        why: it has `NOT_GAUSSIAN` just when the general model was used.
        """
        names = np.asarray(NAMES)[jax.device_get(self._model.made_by)]
        return names if names.ndim else str(names)

    @property
    def precision(self) -> Array:
        """(d, d) the inverse of the covariance, or its pseudo-inverse if it is singular."""
        function: Any = measures.precision
        for _ in self.location.shape[:-1]:
            function = jax.vmap(function)
        return float64_refit.measured(function, (self._model, self._units))

    def precise_covariance(self) -> np.ndarray:
        """The covariance as NumPy float64, with every digit that the fit has."""
        frame, (_, standard) = jax.device_get(self._model.metric)
        if standard.dtype == self.covariance.dtype:
            return np.array(self.covariance, np.float64)
        scale = frame.scale * self._units.unit
        covariance = standard * scale[..., :, None] * scale[..., None, :]
        return covariance / 2 + covariance.swapaxes(-1, -2) / 2

    @property
    def score_cutoff(self) -> Array:
        """The outlier score that a clean sample of this size is unlikely to reach."""
        return float64_refit.measured(detector.score_cutoff, (self._model.detector,))

    def whiten(self, x: Any) -> Array:
        """(x − location) L⁻ᵀ, for the Cholesky factor L of the covariance.

        If the covariance is singular, the kept rows get a projector of its rank as covariance.
        """
        return self._measure(measures.whiten, x)

    def mahalanobis(self, x: Any) -> Array:
        """Squared distances. A row that leaves a singular estimate's range gets over 10⁶."""
        return self._measure(measures.mahalanobis, x)

    def outlier_scores(self, x: Any) -> Array:
        """How unlike a good row each row is, in standard deviations of a normal.

        It takes in the distance and the directions and clusters that were found, so it ranks bad
        rows of ordinary length above good ones, and flagged rows above kept ones.
        """
        return self._measure(measures.outlier_scores, x)

    def predict_outliers(self, x: Any) -> Array:
        """Whether each row's score is over `score_cutoff`, or the row is not finite."""
        return self._measure(measures.predict_outliers, x)

    def contributions(self, x: Any) -> Array:
        """Each column's share of each row's distance. The shares are at least 0 and sum to 1."""
        return self._measure(measures.contributions, self._matched(x, by_column=True))

    def direction_scores(self, x: Any) -> Array:
        """The rows along the first direction that the solver found, in standard deviations.

        If it found none, these are the normal deviates of the distances.
        """
        return self._measure(measures.direction_scores, x)

    def impute(self, x: Any) -> Any:
        """The rows with each missing or infinite cell replaced by its conditional mean.

        Every other cell is as it was. So NumPy rows that are wider than the fit's type come back as
        NumPy float64.
        """
        x = self._matched(x, by_column=True)
        return self._replaced(x, ~_numpy_for(x).isfinite(x), self._measure(measures.impute, x))

    def _replaced(self, x: Any, cells: Any, values: Array) -> Any:
        """`x`, with these cells set to values that are in the fit's units."""
        xp = _numpy_for(x, values)
        origin, remainder, unit = (
            xp.asarray(part, float if xp is np else part.dtype).reshape(
                *part.shape[:-1], *[1] * (x.ndim - part.ndim), -1
            )
            for part in self._units
        )
        rows = xp.where(cells, origin + (remainder + unit * xp.asarray(values)), x)
        return rows if loses_digits(x, values.dtype) else jnp.asarray(rows, values.dtype)

    def _details(self) -> str:
        return f", rank {int(self.rank)}, {self.model} model"

    def _accuracy(self) -> str:
        return f"  accuracy     {describe_bound(self)}\n"

    def _measure(self, measure: measures.Measure, x: Any) -> Array:
        x = self._matched(x)
        *batch, d = self.location.shape
        if x.ndim <= len(batch) or x.shape[-1] != d or list(x.shape[: len(batch)]) != batch:
            expected = ", ".join([*map(str, batch), "...", str(d)])
            raise ValueError(f"x must have shape ({expected}), but its shape is {x.shape}.")
        function = functools.partial(measures.measure_rows, measure, batch=len(batch))
        return float64_refit.measured(function, (self._model, self._units), x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CellwiseFit(CovarianceFit):
    """The result of `robust_covariance_cellwise`: a `CovarianceFit` that also judges single cells.

    `weights` and `outliers` are about whole rows, once their wrong cells are set aside.

    Attributes:
        cell_scores: (n, d) each cell less what its row's other trusted cells predict, in standard
            deviations of that prediction. A missing cell scores 0.
    """

    cell_scores: Array

    @property
    def cell_outliers(self) -> Array:
        """(n, d) booleans: the cells whose score is beyond ±2.58, as one good cell in 100 is."""
        return jnp.asarray(abs(on_host(self.cell_scores)) > CUTOFF)

    def score_cells(self, x: Any) -> Array:
        """`cell_scores` for any rows."""
        return self._measure(measures.cell_scores, self._matched(x, by_column=True))

    def impute(self, x: Any, *, outliers: bool = False) -> Any:
        """As for any fit. With `outliers`, wrong cells are replaced too, and predict no other."""
        if not outliers:
            return super().impute(x)
        x = self._matched(x, by_column=True)
        scores = on_host(self.score_cells(x))
        cells = (abs(scores) > CUTOFF) | ~_numpy_for(x).isfinite(x)
        return self._replaced(x, cells, self._measure(measures.expected_cells, x))

    def _accuracy(self) -> str:
        flagged = np.asarray(self.cell_outliers)
        cells = f"{flagged.sum()} flagged, in {flagged.any(1).sum()} rows"
        return f"  cells        {cells}\n{super()._accuracy()}"


def _numpy_for(*values: Any) -> Any:
    """NumPy where the values are at hand, since it compiles nothing and has float64."""
    return np if is_local_and_concrete(values) and all(map(is_on_host, values)) else jnp


exporting.register(CellwiseFit, CovarianceFit, MeanFit)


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
    if fit._model.blur is not None:
        return "no bound where cells are filled in, or where eps of the rows could hide"
    if not float(fit.certificate.sensitivity) * math.sqrt(MARGIN) < 1:
        return "no bound: among rows like these, eps of them could hide and set a variance at will"
    return "no bound for this estimator, at this eps and number of rows"
