"""Released pickles name this module."""

from jaxcov._fits.results import CovarianceFit, MeanFit, Model

__all__ = ["CovarianceFit", "MeanFit", "Model"]
