"""One histogram for each score, from which every test reads its counts and quantiles.

Counting, unlike sorting, adds up over blocks and over devices.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.quantiles import RUN, histogram
from jaxcov._runtime.kernels import once, take

# A value t falls in the cell that the leading bits of the float 1 + 3|t| name. So cells are 0.02
# wide at zero, 3 to 6% of t wide further out, and end at 1365.
OCTAVES, MANTISSA_BITS, SLOPE = 12, 4, 3.0
HALF = OCTAVES << MANTISSA_BITS
CELLS = 2 * HALF
_SHIFT, _ONE = 23 - MANTISSA_BITS, 127 << MANTISSA_BITS
_UPPER = (((np.arange(HALF + 1, dtype=np.int32) + _ONE) << _SHIFT).view(np.float32) - 1) / SLOPE
BORDERS = np.concatenate([-_UPPER[:0:-1], _UPPER])


def cell_of(values: Array) -> Array:
    size = (1 + SLOPE * jnp.abs(values)).astype(jnp.float32)
    steps = jnp.clip((lax.bitcast_convert_type(size, jnp.int32) >> _SHIFT) - _ONE, 0, HALF - 1)
    return jnp.where(values > 0, HALF + steps, HALF - 1 - steps)


def count(values: Array, weights: Array) -> Array:
    """(CELLS,) the weight in each cell, for (n,) values."""
    return histogram(cell_of(values), weights, CELLS)


class Tails(NamedTuple):
    """The upper tails of k scores, and those of their negatives. Both arrays are (2, k, CELLS)."""

    mass: Array  # the weight in each cell
    beyond: Array  # the weight in that cell and all above it

    def quantiles(self, weights: Array) -> Array:
        """(levels, 2, k) the values that have each of these `weights` beyond them."""
        widths = jnp.asarray(np.diff(BORDERS), self.mass.dtype)
        passed = (self.beyond - weights[:, None, None, None]) / (self.mass + 1e-9)
        return (jnp.clip(passed, 0, 1) - (np.arange(CELLS) < HALF)) @ widths

    def past(self, values: Array, first: int = 0) -> tuple[Array, Array]:
        """The cells' borders just above (2, scores, j) values, and the exact weight beyond those.

        The values are for the scores from the `first` on.
        """
        cells = jnp.minimum(cell_of(values) + 1, CELLS - 1)
        tails = np.arange(self.mass.size // CELLS, dtype=np.int32).reshape(2, -1, 1)
        slots = cells + CELLS * tails[:, first : first + values.shape[1]]
        borders = jnp.asarray(BORDERS, self.mass.dtype)
        return once(take(borders, cells)), once(take(self.beyond.ravel(), slots))

    def weight_beyond(self, values: Array, first: int, smear: Array) -> Array:
        """Beyond (scores, j) values themselves, with each cell's weight spread evenly over its own
        width and `smear`."""
        borders, smear = jnp.asarray(BORDERS, self.mass.dtype), smear[..., None]
        passed = (borders[1:] + smear / 2 - values[..., None]) / (jnp.diff(borders) + smear)
        return jnp.sum(self.mass[0, first : first + len(values), None] * jnp.clip(passed, 0, 1), -1)


def both_tails(mass: Array) -> Tails:
    """The sums run from the far end, where a single row must not be lost to rounding."""
    mass = once(jnp.stack([mass, mass[:, ::-1]]))
    within = mass.reshape(-1, RUN) @ jnp.asarray(np.tri(RUN), mass.dtype)
    within = within.reshape(-1, CELLS // RUN, RUN)
    is_later = np.tri(CELLS // RUN, k=-1, dtype=bool).T
    later = jnp.where(is_later, within[:, None, :, 0], 0).sum(-1, keepdims=True)
    return Tails(mass, (within + later).reshape(mass.shape))
