"""Ways to write a step so that it takes XLA fewer kernels, each of which costs compile time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def once(value: Array) -> Array:
    """`value`, computed in one kernel however many others read it.

    XLA copies a cheap last step into each reader, and then every costly step before it needs a
    kernel of its own. It never copies a division.
    """
    return value / lax.optimization_barrier(jnp.ones_like(value))


def together(*values: Array) -> Array:
    """Arrays of one shape, stacked. They and all that leads up to them take one kernel."""
    return once(jnp.stack(values))


def broadcast_like(value: Array, like: Array) -> Array:
    """A scalar in the shape of `like`, so that no formula in it takes a kernel of its own."""
    return lax.optimization_barrier(jnp.broadcast_to(value, like.shape))


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` for an index in range, without a scatter's checks."""
    return lax.dynamic_update_index_in_dim(array, value, index.astype(jnp.uint32), 0)


def take(array: Array, index: ArrayLike) -> Array:
    """`array[index]` for indices in range, without the work of tracing NumPy's indexing rules."""
    index = lax.convert_element_type(index, jnp.uint32)
    if not index.ndim:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    rest = tuple(range(index.ndim, index.ndim + array.ndim - 1))
    axes = lax.GatherDimensionNumbers(rest, collapsed_slice_dims=(0,), start_index_map=(0,))
    index = lax.expand_dims(index, [index.ndim])
    return lax.gather(array, index, axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` for a small matrix. It joins its neighbours' kernel, as a dot would not."""
    return jnp.sum(matrix * vector, -1)


def sum_and_squares(weights: Array) -> Array:
    """Σw and Σw² of weights that are not negative, as one product. Each sum takes three kernels.

    A million terms leave only three digits, which will do for a ratio of the two.
    """
    return jnp.stack([jnp.sign(weights), weights]) @ weights


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` of a small matrix, likewise."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), -1)
