"""Clocks, peak memory and fresh processes."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil

from experiments.harness.context import Context

T = TypeVar("T")

# A warm time is the best of this many calls, or of fewer once they have taken PATIENCE seconds.
REPEATS = 8
PATIENCE = 0.5


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def best_time(
    function: Callable[..., T], *arguments: Any, patience: float = PATIENCE
) -> tuple[T, float]:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < patience:
        result, seconds = timed(function, *arguments)
        times.append(seconds)
    return result, min(times)


def peak_bytes() -> int:
    """The most memory held so far: by the device on an accelerator, else by this process."""
    if jax.default_backend() != "cpu":
        return jax.devices()[0].memory_stats()["peak_bytes_in_use"]
    if psutil.LINUX:
        # getrusage would report the parent's peak, which a child inherits on Linux.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if psutil.WINDOWS:
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def growth(function: Callable[[], object]) -> int:
    """The most bytes that one call adds to this process, sampled every millisecond."""
    process = psutil.Process()
    before = most = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(timed, function)
        while not call.done():
            most = max(most, process.memory_info().rss)
            time.sleep(0.001)
        call.result()
    return most - before


def _forget_compiled_programs() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def isolated(context: Context, function: Callable[..., T], *arguments: Any) -> T:
    """Call the function in a new interpreter that has no compilation cache.

    A quick run calls it here instead, so that it shares this process's compiled programs.
    """
    if context.quick:
        return function(*arguments)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, _forget_compiled_programs) as pool:
        return pool.submit(function, *arguments).result()
