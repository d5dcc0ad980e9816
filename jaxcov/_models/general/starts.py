"""Rows from which to search for groups. They are chosen by length, not by their order."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.general.sample import SearchSample
from jaxcov._numerics.pursuit import unit
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import take

# Rows of all lengths, most of them long, that are compared with one another.
CANDIDATES = 256


class ByLength(NamedTuple):
    order: Array  # of the kept rows, the longest first, and then of the others
    kept: Array

    @classmethod
    def of(cls, sample: SearchSample) -> "ByLength":
        present = sample.weights > 0
        order = jnp.argsort(jnp.where(present, -sample.norms, jnp.inf))
        return cls(order, present.sum(dtype=sample.norms.dtype))

    def at(self, places: Array) -> Array:
        return take(self.order, jnp.clip(places, 0, jnp.maximum(self.kept - 1, 0)))

    def spread(self, count: int, power: float = 1) -> tuple[Array, Array]:
        """So many different rows, more of them long if the `power` is over 1; and which exist."""
        steps = np.arange(count, dtype="f4")
        spare = jnp.maximum(self.kept - count, 0)
        return self.at(spare * (steps / count) ** power + steps), self.kept > steps


def evenly(*counts: int) -> np.ndarray:
    """For each count in turn, so many points that cover the unit interval."""
    return np.array([(k + 0.5) / count for count in counts for k in range(count)], "f4")


def diverse(cosines: Array, merits: Array, count: int) -> Array:
    """For each row of `merits` in turn, so many directions that have it and differ."""

    def choose(merits: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(merits, 1)
        return merits * jnp.maximum(1 - take(cosines, best) ** 2, 0) ** 2, best

    return loops.scan(choose, merits, length=count)[1].T.ravel()


def supported_rows(sample: SearchSample, by_length: ByLength, count: int) -> Array:
    """So many long rows that many others are parallel to, and then as many of any length."""
    chosen, exist = by_length.spread(CANDIDATES, power=2.5)
    rows = take(sample.whitened, chosen)
    cosines = unit(rows) @ unit(rows).T
    support = jnp.where(exist & exist[:, None], cosines**8, 0).sum(1) - 0.999
    merits = jnp.stack([support * jnp.linalg.norm(rows, axis=1), support])
    return take(rows, diverse(cosines, merits, count))
