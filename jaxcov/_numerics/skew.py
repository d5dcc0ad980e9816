"""The logarithmic scale on which some stored fits judge a skewed column. No new fit has one.

It is the inverse of Tukey's g-transform, x = centre + scale · (exp(g·z) − 1) / g, continued as a
straight line on the short side, so that every value has an image.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The logarithm ends this many standard deviations out on the short side.
STRAIGHT_FROM = 3.0


class Unskewing(NamedTuple):
    """Each column's logarithmic scale."""

    centre: Array
    scale: Array  # the slope of x in z at the centre
    skew: Array  # g, which is 0 for a column that is only standardised

    def forward(self, x: Array) -> Array:
        """The z of each x."""
        side = jnp.where(self.skew < 0, -1, 1).astype(self.skew.dtype)
        size = jnp.maximum(jnp.abs(self.skew), 1e-6)
        values = side * jnp.clip((x - self.centre) / self.scale, -1e12, 1e12)
        curved = jnp.maximum(values, jnp.expm1(-STRAIGHT_FROM * size) / size)
        straight = (values - curved) * jnp.exp(STRAIGHT_FROM * size)
        return side * (jnp.log1p(size * curved) / size + straight)

    def in_place(self, x: Array) -> Array:
        """`forward` in the columns' own units, for the skewed columns alone."""
        changed = (self.skew != 0) & jnp.isfinite(x)
        return jnp.where(
            changed, self.centre + self.scale * self.forward(jnp.where(changed, x, 0)), x
        )
