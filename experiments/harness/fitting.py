"""Running an estimator over many samples with `vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxcov
from experiments.harness.samples import Sample

# Trials per vmapped call. One size for every call means one compile per estimator and shape.
LANES = 4
SOLVERS = {"Filter": jaxcov.Filter(), "PrimalDual": jaxcov.PrimalDual()}


class Estimator(NamedTuple):
    """A jaxcov function with its options. Equal estimators share their compiled programs."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]

    def __call__(self, x: Array, eps: Array) -> Any:
        return self.function(x, eps, **dict(self.options))


def estimator(
    function: Callable[..., Any] = jaxcov.robust_covariance, solver: str = "Filter", **options: Any
) -> Estimator:
    return Estimator(function, (("solver", SOLVERS[solver]), *options.items()))


@functools.partial(jax.jit, static_argnums=0)
def single(estimate: Estimator, x: Array, eps: Array) -> Any:
    return estimate(x, eps)


@functools.partial(jax.jit, static_argnums=0)
def vmapped(estimate: Estimator, x: Array, eps: Array) -> Any:
    return jax.vmap(estimate)(x, eps)


def fit_all(estimate: Estimator, samples: Sequence[Sample], capacity: int = 0) -> list[Any]:
    """One fit per sample. Shorter tables are padded to `capacity` rows with ignored NaNs."""
    fits = []
    for start in range(0, len(samples), LANES):
        chunk = samples[start : start + LANES]
        lanes = [chunk[lane % len(chunk)] for lane in range(LANES)]
        x = np.stack([sample.x for sample in lanes])
        x = np.pad(x, [(0, 0), (0, max(capacity - x.shape[1], 0)), (0, 0)], constant_values=np.nan)
        batch = vmapped(estimate, x, np.float32([sample.eps for sample in lanes]))
        leaves, structure = jax.tree.flatten(jax.device_get(batch))
        fits += [structure.unflatten(leaf[lane] for leaf in leaves) for lane in range(len(chunk))]
    return fits
