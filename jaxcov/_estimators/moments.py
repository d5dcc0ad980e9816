"""Released pickles name this module."""

from jaxcov._fits.moments import Moments

__all__ = ["Moments"]
