"""Running an estimator on a table, so that its fit shows nothing of the padding."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._fits.base import BY_ROW, Fit
from jaxcov._fits.precision import Units
from jaxcov._operator.whitening import Whitening
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_eager, on_rows
from jaxcov._status import Finding, Status

F = TypeVar("F", bound=Fit)


def estimator(*static: str) -> Callable[[Callable[..., F]], Callable[..., F]]:
    """Decorate `estimate(x, sample_weight, ...)` to pad the rows, and cut the per-row fields back.

    The result takes the true number of rows as an extra first argument.
    """

    def decorate(estimate: Callable[..., F]) -> Callable[..., F]:
        @on_rows(*static)
        def split(*arrays: Any, **options: Any) -> tuple[dict[str, Array], F]:
            fit = jax.tree.map(_finished, estimate(*arrays, **options), is_leaf=_has_roundoff)
            by_row = {name: getattr(fit, name) for name in BY_ROW if hasattr(fit, name)}
            return by_row, dataclasses.replace(fit, **dict.fromkeys(by_row))  # type: ignore[arg-type]

        def run(*arguments: Any, **options: Any) -> F:
            by_row, fit, padding = split(*arguments, **options)
            remainders = _zeros(fit._remainders_shape, like=fit.location)
            fit = dataclasses.replace(fit, **by_row, _remainders=remainders)
            return _uncounted(fit, padding) if padding else fit

        return run

    return decorate


def _zeros(shape: tuple[int, ...], *, like: Array) -> Array:
    """Zeros on the device of `like`. In an eager call nothing is compiled."""
    if is_eager(like):
        return beside(np.zeros(shape, like.dtype), like)
    return jnp.zeros_like(like, shape=shape)


def _has_roundoff(part: object) -> bool:
    return isinstance(part, Whitening | Units)


def _finished(part: Any) -> Any:
    """Drop `roundoff`, so that all fits share one tree structure."""
    return part._replace(roundoff=None) if _has_roundoff(part) else part


def _uncounted(fit: F, padding: int) -> F:
    """Take the padding out of the fit's `nonfinite_rows`, and out of its status."""
    nonfinite, code = jax.device_get((fit.nonfinite_rows, fit.status.code))
    if nonfinite == padding:
        code = code & ~int(Finding.NONFINITE_ROWS)
    return dataclasses.replace(
        fit,
        nonfinite_rows=beside(np.asarray(nonfinite - padding, np.int32), fit.location),
        status=Status(beside(np.asarray(code, np.int32), fit.location)),
    )
