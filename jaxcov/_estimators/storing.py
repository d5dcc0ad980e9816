"""Released pickles name this module."""

from jaxcov._fits.storing import from_state

__all__ = ["from_state"]
