"""Telling the host of each round.

A program holds a number in place of the caller's function, so another function needs no other
program.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaxcov._solvers.problem import Problem

Progress = Callable[[int, int], None]

_listeners: dict[int, Progress] = {}
_numbers = itertools.count()


@contextlib.contextmanager
def listening(progress: Progress | None, *, persistent: bool) -> Iterator[np.int32 | None]:
    """The number that stands for `progress`. Under a trace it is `persistent`, to run any time."""
    if progress is None:
        yield None
        return
    number = next(_numbers)
    _listeners[number] = progress
    try:
        yield np.int32(number)
    finally:
        if not persistent:
            jax.effects_barrier()
            del _listeners[number]


def report(problem: Problem, done: Array, limit: int) -> None:
    if problem.listener is not None:
        jax.debug.callback(
            lambda number, done: _listeners[int(number)](int(done), limit), problem.listener, done
        )
