"""Estimators for scikit-learn, in place of `MinCovDet`, `EllipticEnvelope` and `PCA`.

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

__all__ = ["RobustCovariance", "RobustOutlierDetector", "RobustPCA"]
