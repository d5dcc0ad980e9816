"""A few numbers of rows, so that tables of similar length share their compiled programs."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime.staging import stage

# Padding may double a table, but adds no more than this many values or else an eighth of the rows.
FEWEST_ROWS = 128
FREE_VALUES = 1 << 15
# JAX shares a host buffer that is aligned like this, where it would copy any other.
ALIGNMENT = 64
# From this many values on, memory matters more than time: 256 MB in float32.
LARGE = 1 << 26

_least = contextvars.ContextVar("least", default=0)


def padded_length(n: int, d: int) -> int:
    power = max(FEWEST_ROWS, 1 << (n - 1).bit_length())
    free = 1 << (max(FREE_VALUES // d, 1).bit_length() - 1)
    return n + -n % min(power, max(free, power // 16))


@contextlib.contextmanager
def alike(lengths: list[int], d: int) -> Iterator[None]:
    """Pad tables of these lengths to the longest one's, as far as that costs little."""
    token = _least.set(padded_length(min(max(lengths), max(2 * FREE_VALUES // d, 1)), d))
    try:
        yield
    finally:
        _least.reset(token)


def _length_for(n: int, d: int) -> int:
    return max(padded_length(n, d), _least.get())


def room_for(n: int, d: int, dtype: np.dtype) -> np.ndarray:
    """An array of the padded length, whose first n rows are yet to be set and the others NaN."""
    size = _length_for(n, d) * d * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    rows = memory[start : start + size].view(dtype).reshape(-1, d)
    rows[n:] = np.nan
    return rows


def is_on_host(x: Array | np.ndarray) -> bool:
    return not isinstance(x, jax.Array) or all(device.platform == "cpu" for device in x.devices())


def beside(values: np.ndarray, like: Array | np.ndarray) -> Array:
    """The values on the device that `like` is committed to, if it is."""
    sharding = like.sharding if isinstance(like, jax.Array) and like.committed else None
    return jax.device_put(values, sharding)


@stage("count")
def _with_rows_below(x: Array | np.ndarray, *, count: int) -> Array:
    """Pad with infinity, which is ignored like NaN, but does not trip `jax.debug_nans`."""
    return jnp.pad(x, ((0, count), (0, 0)), constant_values=np.inf)


def pad(x: Array | np.ndarray) -> Array:
    """The rows on their device, with unusable rows below. On CPU that is done without compiling.

    A large table that is on its device stays as it is, since padding would copy it.
    """
    n, d = x.shape
    if _length_for(n, d) == n or (isinstance(x, jax.Array) and x.size >= LARGE):
        return x if isinstance(x, jax.Array) else jax.device_put(x)
    if not is_on_host(x):
        return _with_rows_below(x, count=_length_for(n, d) - n)
    rows = room_for(n, d, x.dtype)
    rows[:n] = jax.device_get(x)
    return beside(rows, x)


def cut(values: Array, n: int) -> Array:
    """The first n rows."""
    if len(values) == n:
        return values
    if not is_on_host(values):
        return jax.lax.slice_in_dim(values, 0, n)
    return beside(jax.device_get(values)[:n], values)
