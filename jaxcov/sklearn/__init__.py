"""Estimators for scikit-learn, in place of `MinCovDet`, `PCA`, `LinearRegression` and others.

They need the extra `sklearn`.
"""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxcov.sklearn needs scikit-learn: install jaxcov's extra 'sklearn'."
    ) from error

from jaxcov.sklearn._covariance import RobustCovariance
from jaxcov.sklearn._detector import RobustOutlierDetector
from jaxcov.sklearn._pca import RobustPCA
from jaxcov.sklearn._supervised import RobustDiscriminantAnalysis, RobustLinearRegression

__all__ = [
    "RobustCovariance",
    "RobustDiscriminantAnalysis",
    "RobustLinearRegression",
    "RobustOutlierDetector",
    "RobustPCA",
]
