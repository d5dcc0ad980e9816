"""Diagnostic plots of a robust covariance. They need the extra `plots`.

Each takes a fit and the rows that it was fitted to, draws on the axes `ax` or on new ones, and
returns the axes.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jaxcov.plots needs matplotlib: install jaxcov's extra 'plots'.") from error

from jaxcov.plots._cells import cell_map
from jaxcov.plots._distances import (
    chi2_quantiles,
    direction,
    distance_by_row,
    distance_distance,
    outlier_map,
)
from jaxcov.plots._pairs import correlations, tolerance_ellipses

__all__ = [
    "cell_map",
    "chi2_quantiles",
    "correlations",
    "direction",
    "distance_by_row",
    "distance_distance",
    "outlier_map",
    "tolerance_ellipses",
]
