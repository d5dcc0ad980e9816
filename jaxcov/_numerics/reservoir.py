"""A weighted random sample of a stream, in a fixed number of slots.

Rows are dealt to the slots in turn. A slot keeps one of its rows, chosen by weight, and the weight
of them all. So no row is lost until the slots are full, and any set of rows has its own share of
the sample's weight on average, wherever in the stream it lay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.sampling import random_bits


class Reservoir(NamedTuple):
    """The state of `running_covariance`. It holds real rows of the stream.

    Attributes:
        rows: (capacity, d) the sample. A float64 is held as two float32, in a complex64.
        mass: (capacity,) the weight of the rows that each slot stands for, or 0 if it is empty.
        stamps: (capacity,) the `clock` at which that weight was last discounted.
        clock: The number of usable rows so far, modulo 2³².
        cursor: The slot that the next row is dealt to.
        key: The data of a random key.
    """

    rows: Array
    mass: Array
    stamps: Array
    clock: Array
    cursor: Array
    key: Array


def random_key(state: Reservoir) -> Array:
    return jax.random.wrap_key_data(state.key, impl="threefry2x32")


def _uniform(state: Reservoir, count: int) -> Array:
    bits = random_bits(random_key(state), count, stream=state.clock)
    return (bits >> 8).astype(jnp.float32) / 2**24


def _discounted(mass: Array, age: Array, decay: Array) -> Array:
    return mass * jnp.exp2(-decay * age.astype(jnp.float32))


def present_mass(state: Reservoir, decay: Array) -> Array:
    """`decay` is one over the half-life."""
    return _discounted(state.mass, state.clock - state.stamps, decay)


def add(state: Reservoir, rows: Array, weights: Array, decay: Array) -> Reservoir:
    """With these rows, which are no more than there are slots. Those of weight 0 take no turn."""
    capacity, counts = len(state.mass), (weights > 0).astype(jnp.uint32)
    turns = jnp.cumsum(counts)
    slots = jnp.where(weights > 0, (state.cursor + turns - 1) % capacity, capacity)
    stamps = state.clock + turns
    before, then = (part.at[slots].get(mode="clip") for part in (state.mass, state.stamps))
    mass = _discounted(before, stamps - then, decay) + weights
    taken = jnp.where(_uniform(state, len(rows)) * mass < weights, slots, capacity)
    return state._replace(
        rows=state.rows.at[taken].set(rows, mode="drop"),
        mass=state.mass.at[slots].set(mass, mode="drop"),
        # Reading `mass` makes this wait until the old stamps are read, or XLA would copy them all.
        stamps=state.stamps.at[jnp.where(mass > 0, slots, capacity)].set(stamps, mode="drop"),
        clock=state.clock + turns[-1],
        cursor=(state.cursor + turns[-1]) % capacity,
    )


def merge(state: Reservoir, other: Reservoir, decay: Array) -> Reservoir:
    """A sample of both streams, which are taken to end at the same time."""
    shift = state.cursor.astype(jnp.int32)
    rows, added = (jnp.roll(part, shift, 0) for part in (other.rows, present_mass(other, decay)))
    mass = present_mass(state, decay) + added
    state = state._replace(clock=state.clock + other.clock, key=state.key + other.key[::-1] + 1)
    taken = _uniform(state, len(mass)) * mass < added
    return state._replace(
        rows=jnp.where(taken[:, None], rows, state.rows),
        mass=mass,
        stamps=jnp.full_like(state.stamps, state.clock),
        cursor=(state.cursor + other.cursor) % len(mass),
    )
