"""Projection pursuit: turn many directions at once toward what a contrast looks for.

Among whitened rows, a contrast's gradient and Fisher's direction to a group are both a weighted sum
of the rows. So every search is the same fixed-point iteration, and differs only in those weights.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._runtime import loops

M = TypeVar("M")


class Turn(NamedTuple):
    """The next direction is g + (inertia − overshoot · g·v) v, where g = pulls @ rows."""

    pulls: Array  # (k, n)
    overshoot: Array | float = 0.0  # at 1, only the part of g across the old direction counts
    inertia: Array | float = 1e-10


class Pursuit(NamedTuple, Generic[M]):
    directions: Array  # (k, d), of unit length
    own: Array  # (k, n): what each row adds to its own projection, or zero if that is ignored
    memory: M  # the contrast's


def unit(vectors: Array) -> Array:
    return vectors * _inverse_length(vectors)


def _inverse_length(vectors: Array) -> Array:
    return lax.rsqrt(jnp.sum(vectors**2, -1, keepdims=True) + 1e-30)


def pursue(
    rows: Array,
    starts: Array,
    contrast: Callable[[Array, Array, M], tuple[Turn, M]],
    memory: M,
    steps: Array | int,
    *,
    norms: Array | None = None,
    projector: Array | None = None,
) -> Pursuit[M]:
    """Follow `contrast(step, projections, memory)` from each of the `starts`.

    Given the rows' squared `norms`, each row is projected without its own pull on the direction.
    Otherwise any few rows would confirm themselves as a group. Given a `projector`, the directions
    stay in its range.
    """
    columns = rows.T

    def normalised(last: Pursuit[M]) -> Pursuit[M]:
        directions = last.directions if projector is None else last.directions @ projector
        scale = _inverse_length(directions)
        own = last.own if norms is None else scale * last.own
        return Pursuit(scale * directions, own, last.memory)

    def step(number: Array, last: Pursuit[M]) -> Pursuit[M]:
        last = normalised(last)
        turn, memory = contrast(number, last.directions @ columns - last.own, last.memory)
        gradient = turn.pulls @ rows
        kept = turn.inertia - turn.overshoot * jnp.sum(gradient * last.directions, 1, keepdims=True)
        own = last.own if norms is None else turn.pulls * norms + kept * last.own
        return Pursuit(gradient + kept * last.directions, own, memory)

    own = jnp.zeros(() if norms is None else (len(starts), len(rows)), rows.dtype)
    return normalised(loops.fori_loop(0, steps, step, Pursuit(starts, own, memory)))
