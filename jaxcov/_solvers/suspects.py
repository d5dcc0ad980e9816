"""What a solver found bad rows by."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._runtime.kernels import take


class Stack(NamedTuple):
    """A list of fixed capacity, newest first."""

    items: Any  # an array, or None for a stack that is known to be empty
    size: Array

    def extend(self, items: Array, count: Array | int) -> "Stack":
        """With the first `count` of `items` in front."""
        slots = jnp.arange(len(self.items))
        source = jnp.where(slots < count, slots, slots - count + len(items))
        size = jnp.minimum(self.size + count, len(self.items))
        return Stack(take(jnp.concatenate([items, self.items]), source), size)


class Suspects(NamedTuple):
    """Both are in whitened coordinates."""

    forms: Stack  # symmetric matrices V, which score a row by (y, 1) V (y, 1)ᵀ
    clusters: Stack  # points near which there are too many rows


def no_suspects(like: Array, forms: int) -> Suspects:
    """With room for so many forms."""
    d = like.shape[1]
    return Suspects(
        Stack(jnp.zeros((forms, d + 1, d + 1), like.dtype), jnp.int32(0)),
        Stack(jnp.zeros((1, d), like.dtype), jnp.int32(0)),
    )
