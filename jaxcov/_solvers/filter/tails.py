"""What the tests know of each score's two tails."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.distributions import QUARTILE
from jaxcov._numerics.quantiles import Tails

# The gap test measures a tail in units of the distance beyond which this share of the rows lie.
# It does not depend on eps, so that no evidence does.
REFERENCE = 0.11
# The fences continue a tail from the points with these shares of the rows beyond them. In a short
# table they move inward, to have at least FEWEST rows beyond them, but never past MOST.
SHARES, FEWEST, MOST = np.array([0.2, 0.014]), np.array([10, 4]), np.array([0.4, 0.2])


class Summary(NamedTuple):
    """The arrays are (2, k): for the upper tail of each score, and for the lower."""

    tails: Tails
    kept: Array  # the weight that was counted
    median: Array
    # Distances from the median:
    quartile: Array
    reference: Array
    outer: Array  # (2, 2, k) at `outer_shares`

    @property
    def spread(self) -> Array:
        """(k,) the standard deviation of a Gaussian with these quartiles."""
        return (self.quartile[0] + self.quartile[1]) / (2 * QUARTILE)


def outer_shares(kept: Array, shares: np.ndarray = SHARES) -> Array:
    return jnp.clip(
        jnp.asarray(FEWEST, kept.dtype) / kept, *jnp.asarray([shares, MOST], kept.dtype)
    )


def summarise(tails: Tails, kept: Array, shares: np.ndarray = SHARES) -> Summary:
    inner = jnp.asarray([0.5, 0.25, REFERENCE], kept.dtype)
    levels = jnp.concatenate([inner, outer_shares(kept, shares)])
    found = tails.quantiles(levels * kept)
    distances = found - found[0]
    return Summary(
        tails=tails,
        kept=kept,
        median=found[0],
        quartile=distances[1],
        reference=distances[2],
        outer=distances[3:],
    )
