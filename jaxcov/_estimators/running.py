"""`running_covariance`: a robust covariance of rows that come in batches."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcov._estimators.arguments import as_eps, check_key, check_model
from jaxcov._estimators.covariance import robust_covariance
from jaxcov._fits.precision import value_and_remainder
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.tables import (
    Names,
    TableLike,
    as_scalar,
    matched,
    names_of,
    outside_the_package,
    weights_as_given,
)
from jaxcov._numerics.columns import finite_rows
from jaxcov._numerics.row_counts import LIGHTEST
from jaxcov._numerics.sampling import (
    Reservoir,
    add_rows,
    key_or_default,
    merge_reservoirs,
    present_mass,
    random_bits,
    random_key,
)
from jaxcov._runtime import loops
from jaxcov._runtime.padding import padded_length
from jaxcov._runtime.running import is_eager
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import check_counts

# The default capacity is this times d²/eps² rows, which leaves a sampling error of 0.7·eps. It is
# no less than FEWEST rows, unless that would take more than MOST_VALUES: 64 MB in float32.
OVERSAMPLING, FEWEST, MOST_VALUES = 2, 8192, 1 << 24
# Rows that are this many half-lives old have too little weight to be worth a slot.
HALF_LIVES = 8
# A table on the host is taken this many values at a time, so that it may be larger than memory.
CHUNK = 1 << 22
# Narrowing a batch is worth a warning if it moves values by this share of their column's range.
NOTABLE_ROUNDING = 1e-3
_OPTIONS = set(inspect.signature(robust_covariance).parameters) - {"x", "eps", "sample_weight"}


@jax.tree_util.register_pytree_with_keys_class
class NamedReservoir(Reservoir):
    """A state that has been given a data frame. Its checkpoint is that of any other state."""

    columns: Names | None = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Names | None]:
        keys = map(jax.tree_util.GetAttrKey, self._fields)
        return list(zip(keys, self, strict=True)), self.columns

    @classmethod
    def tree_unflatten(cls, columns: Names | None, parts: Iterable[Array]) -> Self:
        state = cls(*parts)
        state.columns = columns
        return state


def _columns_of(state: Reservoir) -> Names | None:
    return getattr(state, "columns", None)


def _named(state: Reservoir, columns: Names | None) -> Reservoir:
    return state if columns is None else NamedReservoir.tree_unflatten(columns, state)


def running_covariance(
    eps: ArrayLike = 0.1,
    *,
    capacity: int | None = None,
    halflife: ArrayLike | None = None,
    **options: Any,
) -> "RunningCovariance":
    """A robust covariance of a stream, as `init`, `update`, `merge` and `fit`.

    The state is a random sample of the rows, in a pytree of arrays of fixed size. So the defence
    holds whether the bad rows come first, last or in bursts. All four work under `jit` and `vmap`.

    Args:
        eps: An upper bound on the corrupted share of the stream. With a `halflife` it is a share of
            the discounted weight, so a burst counts for more while it is recent.
        capacity: The rows in the sample. They add an error of about d/√capacity. By default it is
            2·d²/eps², at least 8192, as a power of two, but at most 2²⁴ values (64 MB).
        halflife: The number of later rows after which a row counts for half, to follow a drift.
        **options: Those of `robust_covariance`, for `fit`.

    Example:
        >>> import jax, jaxcov
        >>> running = jaxcov.running_covariance(0.1, capacity=2000)
        >>> x = jax.random.normal(jax.random.key(0), (20, 500, 8)).at[0].add(50.0)
        >>> state = running.init(8, jax.random.key(1))
        >>> for batch in x:
        ...     state = running.update(state, batch)
        >>> bool(abs(running.fit(state).location).max() < 0.1)
        True
    """
    as_eps(eps, np.dtype(np.float32))
    if unknown := set(options) - _OPTIONS:
        raise TypeError(f"robust_covariance has no option {min(unknown)!r} for a stream.")
    check_model(options.get("model", "auto"))
    if capacity is not None:
        check_counts(2, capacity=capacity)
    if halflife is not None:
        halflife = as_scalar("halflife", halflife, np.dtype("f4"), "above 0", lambda h: h > 0)
    return RunningCovariance(eps, capacity=capacity, halflife=halflife, options=options)


@dataclasses.dataclass(frozen=True, eq=False)
class RunningCovariance:
    """What `running_covariance` returns."""

    eps: ArrayLike
    capacity: int | None
    halflife: ArrayLike | None
    options: dict[str, Any]

    def init(self, d: int, key: Array | None = None, *, dtype: DTypeLike = np.float32) -> Reservoir:
        """An empty state for rows of `d` columns. With `dtype` float64, it keeps 14 digits."""
        check_counts(1, d=d)
        check_key(key)
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
        held = np.float32 if np.dtype(dtype) == np.float32 else np.complex64
        return _empty(
            key, capacity=int(self.capacity or self._capacity_for(d)), d=int(d), dtype=held
        )

    def update(
        self, state: Reservoir, batch: TableLike, sample_weight: TableLike | None = None
    ) -> Reservoir:
        """The state with an (n, d) batch. Rows that `fit` could not use are padding.

        The first data frame names the columns, and later ones are matched to those names.
        """
        columns = _columns_of(state) or names_of(batch)
        state, rows = _checked(state), matched(batch, _columns_of(state))
        d = state.rows.shape[1]
        if rows.ndim != 2 or rows.shape[1] != d:
            raise ValueError(f"batch must have shape (rows, {d}), but its shape is {rows.shape}.")
        weights = weights_as_given(sample_weight, len(rows))
        if isinstance(rows, jax.Array) and len(rows):
            return _named(
                _add(rows, state, weights, self._decay, incomplete=self._uses_incomplete), columns
            )
        step = max(CHUNK // d, 1)
        for start in range(0, len(rows), step):
            part = _as_held(np.asarray(rows[start : start + step]), state.rows.dtype)
            own = None if weights is None else weights[start : start + step]
            part, own = _padded(part, own)
            state = _add(part, state, own, self._decay, incomplete=self._uses_incomplete)
        return _named(state, columns)

    def merge(self, state: Reservoir, other: Reservoir) -> Reservoir:
        """One state for the rows of both. With a `halflife`, the two streams end at one time."""
        ours, theirs = (_checked(each).rows for each in (state, other))
        if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
            raise ValueError(
                "Only states of one capacity, width and dtype can be merged, but these hold "
                f"{ours.shape} of {ours.dtype} and {theirs.shape} of {theirs.dtype}."
            )
        first, second = _columns_of(state), _columns_of(other)
        if first and second and first != second:
            raise ValueError(f"The states have different columns: {first} and {second}.")
        return _named(_merge(_checked(state), _checked(other), self._decay), first or second)

    def fit(self, state: Reservoir) -> CovarianceFit:
        """`robust_covariance` of the sample. Its `weights` are those of the state's first rows.

        An empty state is a `ValueError`, or under a trace gives `NO_DATA`.
        """
        rows, weights = self._sample(state)
        options: dict[str, Any] = {"key": _fit_key(state)} | self.options
        fit = robust_covariance(rows, self.eps, sample_weight=weights, **options)
        return fit.with_columns(_columns_of(state))

    def _sample(self, state: Reservoir) -> tuple[Any, Any]:
        """The rows that are held, and their weights unless all are known to be equal."""
        weights, rows = _weights(_checked(state), self._decay), state.rows
        if not is_eager(state, weights):
            return _whole(rows), weights
        weights = jax.device_get(weights)
        if not weights.any():
            raise ValueError("The state is empty: no batch has had a usable row.")
        filled = 1 + int(np.flatnonzero(weights)[-1])
        rows, weights = jax.device_get(rows)[:filled], weights[:filled]
        rows = rows.real.astype(float) + rows.imag if rows.dtype == np.complex64 else rows
        return rows, None if np.ptp(weights) == 0 else weights

    @property
    def _decay(self) -> Any:
        return np.float32(0) if self.halflife is None else 1 / self.halflife

    @property
    def _uses_incomplete(self) -> bool:
        return self.options.get("incomplete") == "use"

    def _capacity_for(self, d: int) -> int:
        if any(isinstance(value, jax.core.Tracer) for value in (self.eps, self.halflife)):
            raise ValueError("With a traced eps or halflife, give the capacity.")
        eps, halflife = (np.asarray(jax.device_get(v), float) for v in (self.eps, self.halflife))
        wanted = OVERSAMPLING * (d / max(float(eps), 1e-6)) ** 2
        wanted = max(np.fmin(wanted, HALF_LIVES * halflife), FEWEST)
        return 2 ** max(min(math.ceil(math.log2(wanted)), int(math.log2(MOST_VALUES / d))), 1)


def _checked(state: Reservoir) -> Reservoir:
    """The state without its names, so that all streams share their programs."""
    if not isinstance(state, Reservoir):
        raise TypeError(f"state must come from init or update, and is a {type(state).__name__}.")
    if state.rows.ndim != 2:
        raise ValueError("This is a batch of states. Use jax.vmap, or merge them one by one.")
    return Reservoir(*state)


def _as_held(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A finite value stays finite, so that a huge one is an outlier and no padding."""
    if not np.can_cast(rows.dtype, np.float32):
        limit, rows = np.finfo(np.float32).max, np.asarray(rows, np.float64)
        rows = np.where(np.isfinite(rows), np.clip(rows, -limit, limit), np.nan)
        values, remainders = value_and_remainder(rows)
        if dtype == np.complex64:
            return values + 1j * remainders
        ranges, lost = np.fmax.reduce(rows) - np.fmin.reduce(rows), np.abs(remainders).max(0)
        if np.any((lost > NOTABLE_ROUNDING * ranges) & (ranges > 0)) and len(rows) > 8:
            warnings.warn(
                "Float32 rounds away much of a column's variation. Centre the column, or start "
                "from init(d, key, dtype=float).",
                stacklevel=outside_the_package(),
            )
    return rows.astype(dtype)


def _padded(rows: np.ndarray, weights: Any) -> tuple[np.ndarray, Any]:
    """To one of a few lengths, so that ragged batches share their programs."""
    padding = padded_length(*rows.shape) - len(rows)
    if weights is not None:
        weights = (np if isinstance(weights, np.ndarray) else jnp).pad(weights, (0, padding))
    return np.pad(rows, ((0, padding), (0, 0)), constant_values=np.nan), weights


@stage("capacity", "d", "dtype")
def _empty(key: Array | None, *, capacity: int, d: int, dtype: type) -> Reservoir:
    return Reservoir(
        rows=jnp.zeros((capacity, d), dtype),
        mass=jnp.zeros(capacity, jnp.float32),
        stamps=jnp.zeros(capacity, jnp.uint32),
        clock=jnp.uint32(0),
        cursor=jnp.uint32(0),
        key=random_bits(key_or_default(key), 2),
    )


@stage("incomplete")
@over_rows(by_row=False)
def _add(rows: Any, state: Reservoir, weights: Any, decay: Any, *, incomplete: bool) -> Reservoir:
    if state.rows.dtype == jnp.complex64 and rows.dtype in (jnp.float64, jnp.int32, jnp.int64):
        single = rows.astype(jnp.float32)
        rows = jax.lax.complex(single, (rows - single.astype(rows.dtype)).astype(jnp.float32))
    rows = rows.astype(state.rows.dtype)
    usable = jnp.isfinite(rows).any(1) if incomplete else finite_rows(rows.real)
    given = 1 if weights is None else jnp.where(jnp.isfinite(weights), weights, 0)
    weights = (usable * given).astype(jnp.float32)
    capacity = len(state.mass)
    if len(rows) <= capacity:
        return add_rows(state, rows, weights, decay)

    def in_turns(part: Array) -> Array:
        padding = [(0, -len(part) % capacity)] + [(0, 0)] * (part.ndim - 1)
        return jnp.pad(part, padding).reshape(-1, capacity, *part.shape[1:])

    def add(state: Reservoir, turn: tuple[Array, Array]) -> tuple[Reservoir, None]:
        return add_rows(state, *turn, decay), None

    return loops.scan(add, state, (in_turns(rows), in_turns(weights)))[0]


_merge = stage()(merge_reservoirs)


@stage()
def _weights(state: Reservoir, decay: Any) -> Array:
    mass = present_mass(state, decay)
    return jnp.where(state.mass > 0, jnp.maximum(mass, LIGHTEST * mass.max()), 0)


@stage()
def _whole(rows: Array) -> Array:
    """Pairs in the widest float that the process has."""
    if rows.dtype != jnp.complex64:
        return rows
    return rows.real.astype(float) + rows.imag.astype(float)


@stage()
def _fit_key(state: Reservoir) -> Array:
    return jax.random.fold_in(random_key(state), 1)
