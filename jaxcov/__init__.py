"""Covariance estimation in JAX when an adversary has replaced a fraction of the rows.

The names below are imported on first use, so the command line starts without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcov import attacks, metrics, optim, paper
    from jaxcov._estimators.additive import robust_covariance_additive, robust_covariance_crude
    from jaxcov._estimators.covariance import robust_covariance, robust_covariance_cellwise
    from jaxcov._estimators.discriminant import robust_discriminant
    from jaxcov._estimators.mean import robust_mean
    from jaxcov._estimators.pca import robust_pca
    from jaxcov._estimators.poison import poison_by_class, poison_scores
    from jaxcov._estimators.regression import robust_regression
    from jaxcov._estimators.running import running_covariance
    from jaxcov._fits.discriminant import DiscriminantFit
    from jaxcov._fits.pca_result import PCAFit
    from jaxcov._fits.regression import RegressionFit
    from jaxcov._fits.results import CellwiseFit, CovarianceFit, MeanFit
    from jaxcov._fits.storing import load
    from jaxcov._operator.certificate import Certificate
    from jaxcov._solvers.filter import Filter
    from jaxcov._solvers.primal_dual import PrimalDual
    from jaxcov._status import Status

__all__ = [
    "CellwiseFit",
    "Certificate",
    "CovarianceFit",
    "DiscriminantFit",
    "Filter",
    "MeanFit",
    "PCAFit",
    "PrimalDual",
    "RegressionFit",
    "Status",
    "attacks",
    "load",
    "metrics",
    "optim",
    "paper",
    "poison_by_class",
    "poison_scores",
    "robust_covariance",
    "robust_covariance_additive",
    "robust_covariance_cellwise",
    "robust_covariance_crude",
    "robust_discriminant",
    "robust_mean",
    "robust_pca",
    "robust_regression",
    "running_covariance",
]

_HOMES = {
    "CellwiseFit": "_fits.results",
    "Certificate": "_operator.certificate",
    "CovarianceFit": "_fits.results",
    "DiscriminantFit": "_fits.discriminant",
    "Filter": "_solvers.filter",
    "MeanFit": "_fits.results",
    "PCAFit": "_fits.pca_result",
    "PrimalDual": "_solvers.primal_dual",
    "RegressionFit": "_fits.regression",
    "Status": "_status",
    "load": "_fits.storing",
    "poison_by_class": "_estimators.poison",
    "poison_scores": "_estimators.poison",
    "robust_covariance": "_estimators.covariance",
    "robust_covariance_additive": "_estimators.additive",
    "robust_covariance_cellwise": "_estimators.covariance",
    "robust_covariance_crude": "_estimators.additive",
    "robust_discriminant": "_estimators.discriminant",
    "robust_mean": "_estimators.mean",
    "robust_pca": "_estimators.pca",
    "robust_regression": "_estimators.regression",
    "running_covariance": "_estimators.running",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxcov' has no attribute {name!r}")
    module = importlib.import_module(f"jaxcov.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
