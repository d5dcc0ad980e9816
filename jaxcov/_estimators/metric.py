"""Released pickles name this module."""

from jaxcov._fits.metric import Metric

__all__ = ["Metric"]
