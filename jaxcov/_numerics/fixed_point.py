"""Fixed points of slow iterations, by Anderson's acceleration, and their derivatives.

SQUAREM extrapolates by a second difference of neighbouring steps, which float32 rounds away where
a step gains a thousandth. Anderson's secants span the whole way that was gone (Walker and Ni 2011).
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcov._runtime import loops

R = TypeVar("R")

MEMORY, MAX_STEPS = 8, 500
# In tolerances: what rounding adds to a step, and the extrapolation that may remain at the end.
NOISE, REMAINING = 0.01, 40.0


def tolerance(like: Array) -> float:
    """On a relative step."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


class Norms(NamedTuple):
    """How changes are measured near a point."""

    errors: Callable[[Array], Array]  # linear, in tolerances
    size: Callable[[Array], Array]  # an extrapolation is cut to a size of 1


class Found(NamedTuple, Generic[R]):
    point: Array
    extra: R  # what else the last step gave
    converged: Array


class _State(NamedTuple, Generic[R]):
    found: Found[R]
    trial: Array
    last: Array  # (2, ...) the last step's image and residual
    secants: Array  # (MEMORY, 2, ...) their differences from step to step
    steps: Array


def fixed_point(
    step: Callable[[Array], tuple[Array, R]], norms_at: Callable[[Array], Norms], first: Found[R]
) -> Found[R]:
    """Steps from `first`, unless that has converged already."""

    def advance(state: _State[R]) -> _State[R]:
        image, extra = step(state.trial)
        norms, last = norms_at(image), jnp.stack([image, image - state.trial])
        newest = jnp.where(state.steps > 0, last - state.last, 0)
        secants = jnp.concatenate([newest[None], state.secants[:-1]])
        errors = jax.vmap(norms.errors)(jnp.concatenate([secants[:, 1], last[1:]]))
        damping = NOISE * jnp.eye(MEMORY, MEMORY + 1, dtype=image.dtype)
        triangle = jnp.linalg.qr(jnp.vstack([errors.reshape(MEMORY + 1, -1).T, damping]), mode="r")
        shares = solve_triangular(triangle[:MEMORY, :MEMORY], triangle[:MEMORY, MEMORY])
        jump = -jnp.tensordot(shares, secants[:, 0], 1)
        ahead = norms.errors(jump)
        left = jnp.maximum(jnp.abs(errors[-1]), jnp.abs(ahead) / REMAINING).max()
        # Against the step, the secants lead to where it is shortest, which need be no fixed point.
        jump *= jnp.sum((errors[-1] + ahead) * errors[-1]) > 0
        return _State(
            found=Found(image, extra, converged=~(left > 1)),
            trial=image + jump / jnp.maximum(norms.size(jump), 1),
            last=last,
            secants=secants,
            steps=state.steps + 1,
        )

    secants = jnp.zeros((MEMORY, 2, *first.point.shape), first.point.dtype)
    return loops.while_loop(
        lambda state: ~state.found.converged & (state.steps < MAX_STEPS),
        advance,
        _State(first, trial=first.point, last=secants[0], secants=secants, steps=jnp.int32(0)),
    ).found


def motion(linearised: Callable[[Array], Array], push: Array) -> Array:
    """How far a fixed point moves if its step is pushed by so much: v = linearised(v) + push."""

    def norms_at(point: Array) -> Norms:
        unit = tolerance(point) * jnp.abs(point).max() + jnp.finfo(point.dtype).tiny
        return Norms(errors=lambda change: change / unit, size=lambda _: jnp.zeros_like(unit))

    def solve(operator: Callable[[Array], Array], target: Array) -> Array:
        first = Found(target, None, converged=jnp.bool_(False))
        return fixed_point(lambda v: (v - operator(v) + target, None), norms_at, first).point

    return lax.custom_linear_solve(lambda v: v - linearised(v), push, solve, solve)
