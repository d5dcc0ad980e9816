"""Random samples of a table's rows, and of a stream's, in a fixed number of slots.

Rows are dealt to the slots in turn. A slot keeps one of its rows, chosen by weight, and the weight
of them all. So no row is lost until the slots are full, and any set of rows has its own share of
the sample's weight on average, wherever in the stream it lay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import loops
from jaxcov._runtime.kernels import once
from jaxcov._runtime.padding import padded_length

# The seed of the key that `key=None` stands for.
DEFAULT_SEED = 0
# The fewest rows in a pilot sample, and the fewest per dimension of the outer products.
PILOT_ROWS = 8192
PILOT_ROWS_PER_DIMENSION = 2
# A pilot pays for itself only if it is at most one row in this many.
MIN_STRIDE = 8


def key_or_default(key: Array | None) -> Array:
    return jax.random.key(np.uint32(DEFAULT_SEED)) if key is None else key


def random_bits(key: Array, count: int, stream: Array | int = 0) -> Array:
    """`count` random uint32, from a counter that is mixed with each word of the key in turn.

    The mixing is MurmurHash3's last step. It takes one kernel, where `jax.random` takes ten.
    """
    bits = jnp.arange(1, count + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    for word in (jnp.uint32(stream), *jax.random.key_data(key)):
        bits += word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            bits = (bits ^ bits >> shift) * jnp.uint32(factor)
    return bits


def random_normal(bits: Array) -> Array:
    """A standard normal float32 for each of these, by Box and Muller's method on their halves."""
    radius, angle = (
        (half.astype(jnp.float32) + 0.5) / 65536 for half in (bits >> 16, bits & 65535)
    )
    return once(jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle))


def pilot_size(n: int, d: int) -> int:
    """The rows in the pilot sample: all n, or a number that does not depend on n."""
    size = max(PILOT_ROWS, PILOT_ROWS_PER_DIMENSION * d * (d + 1) // 2)
    return size if padded_length(n, d) >= MIN_STRIDE * size else n


def spread_rows(key: Array, weights: Array, size: int, stream: int = 0) -> Array:
    """One random row from each of `size` equal runs, so that no order of the rows is special.

    The runs end with the last row that has weight, so padding changes nothing.
    """
    places = jnp.arange(len(weights), dtype=jnp.uint32)
    extent = jnp.maximum(jnp.where(weights > 0, places + 1, 0).max(), size).astype(jnp.uint32)
    runs = jnp.arange(size + 1, dtype=jnp.uint32)
    longer = jnp.floor(runs.astype(jnp.float32) / size * (extent % size).astype(jnp.float32))
    edges = runs * (extent // size) + longer.astype(jnp.uint32)
    return edges[:-1] + random_bits(key, size, stream) % jnp.diff(edges)


def pilot_rows(key: Array, usable: Array, d: int) -> Array | None:
    """The rows of a pilot sample, or None if the table is too small for one."""
    size = pilot_size(len(usable), d)
    return None if size == len(usable) else spread_rows(key, usable, size)


def sample_rows(key: Array, usable: Array, d: int, size: int) -> Array | None:
    """`size` random rows, or None if that would not halve the table."""
    return spread_rows(key, usable, size) if padded_length(len(usable), d) > 2 * size else None


def first_rows(weights: Array, size: int) -> Array:
    """Where the first `size` rows with weight are, and then n. No step gathers sharded rows."""
    n = len(weights)
    places = jnp.where(weights > 0, jnp.arange(n, dtype=jnp.int32), n)

    def find(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, found, place = state
        return rows.at[found].set(place), found + 1, jnp.where(places > place, places, n).min()

    first = (jnp.full(size, n, jnp.int32), jnp.int32(0), places.min())
    return loops.while_loop(lambda state: (state[1] < size) & (state[2] < n), find, first)[0]


def subsample(rows: Array | None, turn: Array | int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays at these rows, or whole. Each `turn` moves on by one row, for a fresh sample."""
    if rows is None:
        return arrays
    picks = (rows + jnp.asarray(turn, rows.dtype)) % len(arrays[0])
    return tuple(array[picks] for array in arrays)


def draw_rows(key: Array, among: Array, count: int) -> Array:
    """One random row from each of `count` equal runs of the marked rows, skipping the others."""
    ranks = jnp.cumsum(among, dtype=jnp.int32)
    places = jnp.arange(count) + jax.random.uniform(key, (count,), jnp.float32)
    wanted = jnp.minimum((places / count * ranks[-1]).astype(jnp.int32), ranks[-1] - 1)
    return jnp.sum(ranks[:, None] <= wanted, 0)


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


def add_rows(state: Reservoir, rows: Array, weights: Array, decay: Array) -> Reservoir:
    """Add these rows, which are no more than there are slots. Those of weight 0 take no turn."""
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


def merge_reservoirs(state: Reservoir, other: Reservoir, decay: Array) -> Reservoir:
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
