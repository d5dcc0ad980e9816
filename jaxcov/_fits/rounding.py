"""What a covariance loses when it is written as a matrix of floats.

A frame resolves a direction whose deviation is a few roundoffs of the columns'. A matrix holds
squares, and so needs the root of that. These functions take NumPy or JAX arrays, and batches.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcov._fits.metric import Metric

# A correlation matrix is rounded by up to this many roundoffs, times the root of its size.
ROUNDOFFS = 8
# From this error on, that bound is worth a word. The error that is met is a fifth of it or less.
NOTABLE = 0.2


def matrix_rounding(dtype: DTypeLike, d: int) -> float:
    return ROUNDOFFS * float(jnp.finfo(dtype).eps) * d**0.5


def _variances(metric: Metric) -> Any:
    standard = metric.moments.covariance
    return (standard * np.eye(standard.shape[-1], dtype=bool)).sum(-1)


def sensitivity(metric: Metric) -> Any:
    """The multiplicative error, on the estimate's range, per share that each variance grows by."""
    transform = metric.frame.transform @ metric.frame.projector
    change = transform.swapaxes(-1, -2) @ (_variances(metric)[..., None] * transform)
    return (change**2).sum((-2, -1)) ** 0.5


def never_indefinite(metric: Metric, dtype: DTypeLike) -> Any:
    """The factor for each entry of the covariance that outweighs its rounding, where it could."""
    projector = metric.frame.projector
    identity = np.eye(projector.shape[-1], dtype=bool)
    rounding = matrix_rounding(dtype, len(identity))
    is_singular = (projector * identity).sum((-2, -1)) < (_variances(metric) > 0).sum(-1) - 0.5
    at_risk = is_singular | (rounding * sensitivity(metric) > 1)
    return 1 + rounding * (at_risk[..., None, None] & identity).astype(projector.dtype)


def hides_a_direction(metric: Metric, rounding: Any) -> Any:
    """Whether so much rounding of the correlations would blur a direction that the frame has."""
    return rounding * sensitivity(metric) > NOTABLE
