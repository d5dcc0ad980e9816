"""The one store of compiled programs, through which every outermost stage is called.

It is bounded in number, and by the process's memory mappings. A program is forgotten by dropping
the store's reference to it, so a thread that is running it is not disturbed.

On CPU a fit's kernels take about 1,500 memory mappings. Linux allows a process 65,530 by default,
and XLA crashes when they run out, so a loop over thirty table shapes would end the process.
"""

import contextlib
import contextvars
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Wrapped

# A fit and its methods take about ten. The least recently used go first.
MOST_PROGRAMS = 256
# If this share of the mappings is in use without the store's programs, JAX's own caches go too.
NEARLY_FULL = 0.8
# The share that the store may always fill, however much the rest of the process holds: two fits.
HEADROOM = 0.07
# On CPU these options halve the compiler's time and memory, and slow a fit by a tenth or so. Up to
# TINY values no kernel is optimised: a fit that is four times as slow takes tens of milliseconds.
TINY = 1 << 14
QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    # Each module has a fixed cost, which unoptimised kernels are too quick to repay.
    "xla_cpu_parallel_codegen_split_count": 2,
    # These two tidy nested loops again and again, which is half of what time remains.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}

# Given a jitted stage, the compiler's options, and its traced and static arguments, this calls it.
Caller = Callable[[Wrapped, dict[str, Any], tuple, dict[str, Any]], Any]
_caller: contextvars.ContextVar[Caller | None] = contextvars.ContextVar("caller", default=None)
# The compiler's options while the host runs a table stage by stage, and None at other times.
_options: contextvars.ContextVar[dict[str, Any] | None]
_options = contextvars.ContextVar("options", default=None)
# The programs that other threads are compiling must still fit, and so must the caller's own.
CROWDED = 0.6


class Store:
    def __init__(self) -> None:
        self._programs: OrderedDict[Hashable, Wrapped] = OrderedDict()
        self._lock = threading.RLock()
        self._allowed = CROWDED
        # Counting the mappings takes milliseconds, so it waits until something has been compiled.
        self.may_have_grown = False

    def get(self, key: Hashable, make: Callable[[], Wrapped]) -> Wrapped:
        with self._lock:
            self.make_room()
            if key not in self._programs:
                self._programs[key], self.may_have_grown = make(), True
            self._programs.move_to_end(key)
            while len(self._programs) > MOST_PROGRAMS:
                self._programs.popitem(last=False)
            return self._programs[key]

    def make_room(self) -> None:
        with self._lock:
            grown, self.may_have_grown = self.may_have_grown, False
            if not grown or share_used() <= self._allowed:
                return
            self._programs.clear()
            gc.collect()
            if share_used() > NEARLY_FULL:
                # They hold what is compiled outside a stage, such as the loops of `jaxcov.paper`.
                jax.clear_caches()
                gc.collect()
            self._allowed = max(CROWDED, share_used() + HEADROOM)


_store = Store()


def _note_compilation(*_: object, **__: object) -> None:
    _store.may_have_grown = True


# One jitted function is compiled again for another sharding, or under another `vmap` or `grad`.
jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def make_room() -> None:
    """In a crowded process, forget programs before another is compiled."""
    _store.make_room()


def is_for_cpu() -> bool:
    """Whether what is being traced belongs to an eager call on a CPU, and can run nowhere else."""
    return bool(_options.get())


def call(function: Callable[..., Any], static: tuple[str, ...], args: tuple, kwargs: dict) -> Any:
    """`function(*args, **kwargs)`, by the stored program for arguments like these."""
    options, caller = _options.get(), _caller.get()

    def jitted() -> Wrapped:
        # JAX keeps what it compiles for as long as the function lives, so each program has its own.
        own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        known = {name: options[name] for name in _known_quick_options()} if options else None
        return jax.jit(own, static_argnames=static, compiler_options=known)

    shapes = tuple(getattr(leaf, "shape", None) for leaf in jax.tree.leaves(args))
    program = _store.get(
        (function, tuple((options or {}).items()), shapes, *map(kwargs.get, static)), jitted
    )
    if options is not None:
        return caller(program, options, args, kwargs) if caller else program(*args, **kwargs)
    result = program(*args, **kwargs)
    # JAX may read a NumPy table in place, and its owner may refill it once this has returned.
    is_borrowed = any(isinstance(arg, np.ndarray) and arg.ndim > 1 for arg in args)
    return jax.block_until_ready(result) if is_borrowed else result


@contextlib.contextmanager
def stage_by_stage(rows: Array) -> Iterator[None]:
    """Compile the stages as suits a table of this size. It is only for an eager call."""
    quick = all(device.platform == "cpu" for device in rows.devices())
    level = {"xla_backend_optimization_level": int(rows.size > TINY)}
    token = _options.set(QUICK | level if quick else {})
    try:
        yield
    finally:
        _options.reset(token)


@contextlib.contextmanager
def programs_called_by(caller: Caller) -> Iterator[None]:
    """For a front end that keeps an eager call's compiled stages, or shows which one is running."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


@functools.cache
def _known_quick_options() -> dict[str, Any]:
    """The options in QUICK that this release of XLA knows."""
    probe = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), np.float32))

    def are_known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    return QUICK if are_known(QUICK) else {k: v for k, v in QUICK.items() if are_known({k: v})}


def share_used() -> float:
    """The share in use of the memory mappings that Linux allows. Other systems have no limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0
