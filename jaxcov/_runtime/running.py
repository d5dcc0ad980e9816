"""Running an estimator: as one traced program, or stage by stage on values that are at hand.

Stage by stage, the rows are padded to one of a few lengths, a stage that the data does not call for
is never compiled, and a small table's stages are compiled for a quick start.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime import mappings
from jaxcov._runtime.padding import LARGE, cut, pad
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage, stages_run_by
from jaxcov._status import Finding, Status

Fit = TypeVar("Fit")

# Up to this many values, these options compile three times as fast, and the fit that they make four
# times as slow still takes only tens of milliseconds.
SMALL = 1 << 16
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}

# Given a jitted stage, the compiler's options, and its traced and static arguments, this calls it.
Caller = Callable[[Any, dict[str, Any], tuple, dict[str, Any]], Any]
_caller: contextvars.ContextVar[Caller | None] = contextvars.ContextVar("caller", default=None)


@contextlib.contextmanager
def programs_called_by(caller: Caller) -> Iterator[None]:
    """For a front end that keeps compiled stages, or shows which one is running."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those that this release of XLA knows."""
    probe = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.float32))
    known = {}
    for name, value in QUICK.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            probe.compile({name: value})
            known[name] = value
    return known


_programs: dict[tuple[Any, bool], Any] = {}
_shapes: set[tuple[int, ...]] = set()


def _jitted(function: Callable[..., Any], static: tuple[str, ...], quick: bool) -> Any:
    if (function, quick) not in _programs:
        options = _quick_options() if quick else None
        jitted = jax.jit(function, static_argnames=static, compiler_options=options)
        _programs[function, quick] = jitted
    return _programs[function, quick]


def _make_room_for(shape: tuple[int, ...]) -> None:
    """Before a new shape is compiled in a crowded process, forget the programs of the others."""
    if shape not in _shapes and mappings.are_crowded():
        for jitted in list(_programs.values()):
            jitted.clear_cache()
        _shapes.clear()
        gc.collect()
    _shapes.add(shape)


@contextlib.contextmanager
def stage_by_stage(rows: Array) -> Iterator[None]:
    """Compile the stages as suits a table of this size, and let the host decide between them."""
    _make_room_for(rows.shape)
    quick = rows.size <= SMALL and all(device.platform == "cpu" for device in rows.devices())

    def run(function: Any, static: tuple[str, ...], args: tuple, kwargs: dict[str, Any]) -> Any:
        jitted, caller = _jitted(function, static, quick), _caller.get()
        if caller is None:
            return jitted(*args, **kwargs)
        return caller(jitted, QUICK if quick else {}, args, kwargs)

    with stages_run_by(run):
        yield


def is_local_and_concrete(*values: Any) -> bool:
    """Whether these values are known now, on one device, with no trace around them."""

    def is_elsewhere(leaf: Any) -> bool:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return isinstance(leaf, jax.core.Tracer)
        return not isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding)

    probe = jax.device_put(np.float32(0))
    return not any(map(is_elsewhere, jax.tree.leaves((values, probe))))


def padded(x: Array | np.ndarray) -> Array:
    """A large table that is on its device stays as it is, since padding would copy it."""
    return x if isinstance(x, jax.Array) and x.size >= LARGE else pad(x)


def _by_row(fit: Any) -> dict[str, Array]:
    return {name: getattr(fit, name) for name in ("weights", "cell_scores") if hasattr(fit, name)}


def _without_padding(fit: Any, n: int) -> Any:
    if len(fit.weights) == n:
        return fit
    nonfinite, code = jax.device_get((fit.nonfinite_rows, fit.status.code))
    nonfinite = np.int32(nonfinite - (len(fit.weights) - n))
    code = np.int32(code if nonfinite else code & ~int(Finding.NONFINITE_ROWS))
    nonfinite, code = jax.device_put(
        (nonfinite, code), fit.location.sharding if fit.location.committed else None
    )
    by_row = {name: cut(values, n) for name, values in _by_row(fit).items()}
    return dataclasses.replace(fit, **by_row, nonfinite_rows=nonfinite, status=Status(code))


def estimator(*static: str) -> Callable[[Callable[..., Fit]], Callable[..., Fit]]:
    """Run `estimate(x, sample_weight, ...)`, which only calls stages and chooses between them.

    The result is called with the number of rows too, of which `x` may already hold more as padding.
    Its weights are laid out like the rows of `x`.
    """

    def decorate(estimate: Callable[..., Any]) -> Callable[..., Fit]:
        @stage(*static)
        def whole(*arrays: Any, **options: Any) -> Any:
            def split(*arrays: Any) -> tuple[Any, Any]:
                fit = estimate(*arrays, **options)
                by_row = _by_row(fit)
                return by_row, dataclasses.replace(fit, **dict.fromkeys(by_row, jnp.zeros(0)))

            by_row, fit = over_rows(split, *arrays)
            return dataclasses.replace(fit, **by_row)

        def run(n: int, x: Any, sample_weight: Any, *arrays: Any, **options: Any) -> Any:
            if not is_local_and_concrete(x, sample_weight, arrays):
                return whole(x if len(x) == n else x[:n], sample_weight, *arrays, **options)
            rows = padded(x)
            if sample_weight is not None:
                sample_weight = np.pad(jax.device_get(sample_weight), (0, len(rows) - n))
            with stage_by_stage(rows):
                return _without_padding(estimate(rows, sample_weight, *arrays, **options), n)

        return run

    return decorate
