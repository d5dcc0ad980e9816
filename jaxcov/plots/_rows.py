"""The rows that a plot shows, checked against the fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcov import CovarianceFit, PCAFit


class DrawnRows(NamedTuple):
    """The rows that the fit can measure, with any missing cells filled in."""

    values: np.ndarray
    flagged: np.ndarray
    is_drawn: np.ndarray  # over all the rows given
    given: np.ndarray

    def measure(self, method: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
        """A method of the fit on these rows. It runs on all, in the shape already compiled."""
        return np.asarray(method(self.given), np.float64)[self.is_drawn]


def checked_rows(fit: CovarianceFit | PCAFit, x: ArrayLike, flagged: ArrayLike | None) -> DrawnRows:
    values = np.asarray(fit._matched(x), np.float64)
    width = fit.location.shape[-1]
    if values.ndim != 2 or values.shape[1] != width:
        raise ValueError(f"x must have shape (rows, {width}) like the fit, not {values.shape}.")
    flags = np.asarray(fit.outliers if flagged is None else flagged, bool)
    if flags.shape != values.shape[:1]:
        raise ValueError(
            f"x has {len(values)} rows, but the flags have shape {flags.shape}. For other rows "
            "than those fitted, pass flagged, as from fit.predict_outliers(x)."
        )
    present, whole = np.isfinite(values), values
    is_drawn = np.asarray(present.all(axis=1))
    if isinstance(fit, CovarianceFit) and fit._uses_incomplete and not is_drawn.all():
        is_drawn, whole = np.asarray(present.any(axis=1)), np.asarray(fit.impute(values), float)
    if is_drawn.sum() < 2:
        raise ValueError("x needs at least 2 rows without NaN or infinity.")
    return DrawnRows(
        values=whole[is_drawn], flagged=flags[is_drawn], is_drawn=is_drawn, given=values
    )
