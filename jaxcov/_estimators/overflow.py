"""A covariance whose variances lie beyond the range of the working type."""

from collections.abc import Callable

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
    _, _, outer = inputs.as_table(x, centered=centered, isotropic=False)
    unit = np.asarray(outer.unit, np.float64)
    with np.errstate(over="ignore", under="ignore"):
        fit = estimate((x - outer.precise_origin()) / unit)
        inner, dtype = fit._units, fit.location.dtype
        units = outer._replace(
            remainder=(outer.remainder + inner.precise_origin() * unit).astype(dtype),
            unit=(np.asarray(inner.unit) * unit).astype(dtype),
        )
        covariance = fit.precise_covariance() * np.outer(unit, unit)
        location = (outer.precise_origin() + fit.precise_location() * unit).astype(dtype)
    return fit._with(covariance=covariance, location=location, _units=units)
