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
# A quick run has no time to compile the general model into every program.
ASSUME_GAUSSIAN = jax.config.values["jax_disable_most_optimizations"]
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
    if function is jaxcov.robust_covariance and ASSUME_GAUSSIAN:
        options.setdefault("model", "gaussian")
    return Estimator(function, (("solver", SOLVERS[solver]), *options.items()))


@functools.partial(jax.jit, static_argnums=0)
def single(estimate: Estimator, x: Array, eps: Array) -> Any:
    return estimate(x, eps)


@functools.partial(jax.jit, static_argnums=0)
def vmapped(estimate: Estimator, x: Array, eps: Array) -> Any:
    return jax.vmap(estimate)(x, eps)


def _padded(x: np.ndarray, capacity: int) -> np.ndarray:
    return np.pad(x, [(0, max(capacity - len(x), 0)), (0, 0)], constant_values=np.nan)


def fit_all(
    estimate: Estimator, samples: Sequence[Sample], capacity: int = 0, *, batched: bool = True
) -> list[Any]:
    """One fit per sample. Shorter tables are padded to `capacity` rows with ignored NaNs.

    A vmapped program takes about twice as long to compile, so a shape that is used once may turn
    `batched` off. PrimalDual is never batched: every lane would wait on the slowest in each SDP.
    """
    problems = [(_padded(sample.x, capacity), np.float32(sample.eps)) for sample in samples]
    if not batched or isinstance(dict(estimate.options)["solver"], jaxcov.PrimalDual):
        return [jax.device_get(single(estimate, *problem)) for problem in problems]
    fits = []
    for start in range(0, len(problems), LANES):
        chunk = problems[start : start + LANES]
        lanes = zip(*(chunk[lane % len(chunk)] for lane in range(LANES)), strict=True)
        batch = vmapped(estimate, *map(np.stack, lanes))
        leaves, structure = jax.tree.flatten(jax.device_get(batch))
        fits += [structure.unflatten(leaf[lane] for leaf in leaves) for lane in range(len(chunk))]
    return fits
