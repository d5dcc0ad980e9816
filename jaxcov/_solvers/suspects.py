"""What a solver found bad rows by."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.whitening import Refinement
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take

# Suspects that are remembered. Further forms push out the oldest; further clusters are left to
# the forms, which find many at a time.
MAX_FORMS = 24
MAX_CLUSTERS = 6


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

    def append(self, item: Array, wanted: Array) -> "Stack":
        """With `item` as the oldest, if it is wanted and there is room."""
        wanted &= self.size < len(self.items)
        slot = jnp.where(wanted, self.size, len(self.items))
        return Stack(self.items.at[slot].set(item, mode="drop"), self.size + wanted)


class Suspects(NamedTuple):
    """Both are in whitened coordinates."""

    forms: Stack  # symmetric matrices V, which score a row by (y, 1) V (y, 1)ᵀ
    clusters: Stack  # points near which there are too many rows

    def moved(self, refinement: Refinement) -> "Suspects":
        """The same suspects in the coordinates of the refined frame."""

        def move(index: Array, forms: Array) -> Array:
            form = refinement.backward @ take(forms, index) @ refinement.backward.T
            return put(forms, index, form / jnp.maximum(jnp.linalg.norm(form), 1e-20))

        forms = loops.fori_loop(0, self.forms.size, move, self.forms.items)
        centres = self.clusters.items @ refinement.forward[:-1, :-1] + refinement.forward[-1, :-1]
        return Suspects(Stack(forms, self.forms.size), Stack(centres, self.clusters.size))


def no_suspects(like: Array, forms: int = MAX_FORMS, clusters: int = MAX_CLUSTERS) -> Suspects:
    d = like.shape[1]
    return Suspects(
        Stack(jnp.zeros((forms, d + 1, d + 1), like.dtype), jnp.int32(0)),
        Stack(jnp.zeros((clusters, d), like.dtype), jnp.int32(0)),
    )
