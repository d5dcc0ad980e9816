"""The result of `robust_regression`."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._fits.base import Fit, result_class
from jaxcov._fits.estimate import or_nan
from jaxcov._fits.supervised import SupervisedFit, in_columns, listed
from jaxcov._fits.tables import TableLike


class Line(NamedTuple):
    """The prediction origin + level + (u − offset) @ slopes, for a row u in the fit's units."""

    slopes: Array
    origin: Array
    level: Array


@result_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RegressionFit(SupervisedFit):
    """The result of `robust_regression`. If `y` had m columns, the first six attributes have a
    last axis of that length.

    Attributes:
        coefficients: (d,) so that the prediction is `x @ coefficients + intercept`.
        intercept: It is zero under `assume_centered`.
        scale: The standard deviation of the kept rows' residuals.
        standard_errors: (d,) of the coefficients, by the sandwich formula HC3, which allows the
            noise to vary from row to row. They measure sampling noise, and not what unseen bad
            rows or shrinkage did. That of a `collinear` predictor is infinite.
        intercept_error: The intercept's standard error.
        missing_targets: How many rows were left out for lack of the target.
        collinear: (d,) booleans: the predictors that are constant in the kept rows, or follow from
            others. The coefficients are then the shortest that fit, for standardised predictors.
        location: (d,) the mean of the kept rows' predictors.
        rank: The number of directions in which those vary.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: That of the joint rows (x, y), before any was given back.
        nonfinite_rows: How many rows hold NaN or infinity, in `x` or in `y`.
    """

    coefficients: Array
    intercept: Array
    scale: Array
    standard_errors: Array
    intercept_error: Array
    missing_targets: Array
    _line: Line

    _KIND: ClassVar[str] = "regression"
    _MEASURING: ClassVar[tuple[str, ...]] = (*Fit._MEASURING, "_line")

    @property
    def targets(self) -> tuple[Any, ...]:
        """The targets' names: those of a series or a data frame, or else "y", or "y0" and so on."""
        return self._labels

    @property
    def _label_count(self) -> int:
        return self.intercept.size // self.nonfinite_rows.size

    def predict(self, x: TableLike) -> Array:
        """The fitted values for rows of shape (..., d). A row that is not finite gets NaN."""
        return self._measure(_predict, (self._precise._offset, self._precise._line), x)

    def _summary(self) -> tuple[str, dict[str, str]]:
        fit, rows, m = jax.device_get(self), ["intercept", *self._predictors], len(self.targets)
        values = np.vstack([np.reshape(fit.intercept, m), fit.coefficients.reshape(-1, m)])
        errors = np.vstack([np.reshape(fit.intercept_error, m), fit.standard_errors.reshape(-1, m)])
        table = [["", *(cell for name in self.targets for cell in (name, "standard error"))]]
        for name, *pair in zip(rows, values, errors, strict=True):
            table.append([name, *(f"{number:.4g}" for number in np.ravel(pair, "F"))])
        scales = ", ".join(f"{scale:.4g}" for scale in np.ravel(fit.scale))
        lines = {"coefficients": in_columns(table), "scale": scales}
        if np.any(fit.missing_targets):
            lines["missing"] = (
                f"some rows lack the target {listed(fit.targets, fit.missing_targets)}"
            )
        return "", lines | super()._summary()[1]


def _predict(parameters: tuple[Array, Line], x: Array) -> Array:
    (offset, line), is_finite = parameters, jnp.isfinite(x).all(1)
    changes = jnp.where(is_finite[:, None], x - offset, 0) @ line.slopes
    return or_nan(is_finite, line.origin + (line.level + changes))
