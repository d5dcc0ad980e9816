"""Checking the arguments in Python, and bringing a table onto the device without losing digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits.precision import Units, choose_units, loses_digits, narrow
from jaxcov._fits.tables import TableLike, as_matrix, as_scalar, as_weights
from jaxcov._models import MODELS
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.memory import available_bytes
from jaxcov._runtime.padding import padded_length
from jaxcov._solvers.problem import SPARE_ROWS, Solver
from jaxcov._status import is_concrete

# A fit holds at least this many d×d matrices at once, or fewer if there are too few rows for the
# spectral test. Both are rounded down from measurements. Under ALWAYS_ROOM bytes, none is checked.
MATRICES, MATRICES_IF_WIDE, ALWAYS_ROOM = 100, 24, 1 << 30


class Arguments(NamedTuple):
    """What every estimator is given, after the checks."""

    rows: int  # `x` may have padding below them
    x: Array | np.ndarray
    sample_weight: Array | np.ndarray | None
    eps: Array | np.ndarray
    key: Array | None
    units: Units
    solver: Solver

    def with_targets(self, values: Array | np.ndarray) -> tuple:
        """These arguments, with each row's target or label paired with its sample weight."""
        by_row = self.sample_weight, values
        return self.rows, self.x, by_row, self.eps, self.key, self.units, self.solver


def working_type(dtype: np.dtype) -> np.dtype:
    """Float64 stays, if JAX has it enabled. Everything else is computed in float32."""
    is_double = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize >= 8
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def as_table(
    x: TableLike, *, centered: bool, isotropic: bool
) -> tuple[int, Array | np.ndarray, Units]:
    """The number of rows, the rows in their working type and perhaps padded, and their units.

    `isotropic` gives all columns one unit.
    """
    x = as_matrix(x)
    dtype = working_type(x.dtype)
    if isinstance(x, np.ndarray) and loses_digits(x, dtype):
        units = choose_units(x, centered=centered, isotropic=isotropic)
        return len(x), narrow(x, units), units
    zeros = np.zeros(x.shape[1], dtype)
    is_half = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize < 4
    # A sum in a half type is taken in float32 and rounded once, so one roundoff is enough.
    roundoff = np.array([0.5, 1], dtype) * float(jnp.finfo(x.dtype).eps) if is_half else None
    units = Units(origin=zeros, remainder=zeros, unit=zeros + 1, roundoff=roundoff)
    return len(x), x if x.dtype == dtype else x.astype(dtype), units


def valid_eps(eps: Array | float) -> Array | bool:
    return (eps >= 0) & (eps < 0.5)


def as_eps(eps: ArrayLike, dtype: np.dtype) -> Array | np.ndarray:
    eps = held_fixed(as_scalar("eps", eps, dtype, "a fraction in [0, 0.5)", valid_eps))
    # A value just under one half must not be rounded up to it.
    return np.minimum(eps, np.nextafter(dtype.type(0.5), 0)) if isinstance(eps, np.ndarray) else eps


def valid_shrinkage(shrinkage: Array | float) -> Array | bool:
    return (shrinkage >= 0) & (shrinkage <= 1)


def as_shrinkage(shrinkage: ArrayLike | str, dtype: np.dtype) -> Array | np.ndarray | None:
    """The share, or None if it is "auto" or is known to be zero."""
    if isinstance(shrinkage, str):
        if shrinkage != "auto":
            raise ValueError(f'shrinkage must be a number in [0, 1] or "auto", not {shrinkage!r}.')
        return None
    share = as_scalar("shrinkage", shrinkage, dtype, "in [0, 1]", valid_shrinkage)
    return None if is_concrete(share) and share == 0 else share


def check_key(key: Array | None) -> None:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = getattr(key, "dtype", None) == np.uint32 and getattr(key, "ndim", None) == 1
    if not (key is None or (is_typed and key.ndim == 0) or is_raw):
        raise TypeError("key must be None or one JAX random key, such as jax.random.key(0).")


def check_solver(solver: object) -> None:
    if isinstance(solver, type) or not isinstance(solver, Solver):
        raise TypeError(f"solver must be jaxcov.Filter() or jaxcov.PrimalDual(), not {solver!r}.")


def check_model(model: object) -> None:
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, not {model!r}.")


def check_room_for_covariance(given: Arguments) -> None:
    """Raise at once if the d×d matrices of a fit cannot be held."""
    d = given.x.shape[1]
    matrices = MATRICES_IF_WIDE if padded_length(given.rows, d) <= d + SPARE_ROWS else MATRICES
    needed = matrices * d * d * given.x.dtype.itemsize
    if needed < ALWAYS_ROOM:
        return
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or available_bytes()
    if needed > room:
        raise ValueError(
            f"A covariance of {d:,} columns needs at least {needed / 1e9:,.0f} GB, and there are "
            f"{room / 1e9:,.0f}. robust_pca and poison_scores take any number of columns, and "
            "the components can be passed to robust_covariance."
        )


def checked_arguments(
    x: TableLike,
    eps: ArrayLike,
    key: Array | None,
    solver: Solver,
    sample_weight: TableLike | None = None,
    *,
    centered: bool,
    isotropic: bool,
) -> Arguments:
    check_key(key)
    check_solver(solver)
    rows, x, units = as_table(x, centered=centered, isotropic=isotropic)
    return Arguments(
        rows=rows,
        x=x,
        sample_weight=as_weights(sample_weight, rows, x.dtype),
        eps=as_eps(eps, x.dtype),
        key=key,
        units=units,
        solver=solver,
    )


def as_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
