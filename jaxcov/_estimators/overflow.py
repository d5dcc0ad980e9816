"""A covariance whose variances lie beyond the range of the working type."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcov._estimators import inputs
from jaxcov._fits.results import CovarianceFit
from jaxcov._status import Finding


def fit_in_range(
    estimate: Callable[[np.ndarray], CovarianceFit], x: np.ndarray, *, centered: bool
) -> CovarianceFit:
    """`estimate(x)`. If that overflows, it is made from the centred and scaled rows instead.

    The covariance is then NumPy float64, which holds variances that float32 does not.
    """
    fit = estimate(x)
    if not int(fit.status) & Finding.OVERFLOW:
        return fit
    n, rows, units = inputs.as_table(x, centered=centered, isotropic=False)
    fit = estimate(np.asarray(rows[:n]))
    unit = np.asarray(units.unit, np.float64)
    covariance: Any = np.asarray(fit.covariance) * np.outer(unit, unit)
    with np.errstate(over="ignore", under="ignore"):
        offset = np.asarray(fit.location) * unit
        location: Any = (units.precise_origin() + offset).astype(fit.location.dtype)
    return dataclasses.replace(fit, covariance=covariance, location=location, _units=units)
