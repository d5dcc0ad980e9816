"""The exponential oracle of the paper's Section 5, by a truncated Taylor series."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._operator.points import Points
from jaxcov._runtime.loops import by_platform, varying
from jaxcov._runtime.staging import precise

# The most values in a batch of temporaries on an accelerator: 512 MB in float32.
BATCH_VALUES = 1 << 27


class Scaled(NamedTuple):
    """The vector direction · exp(log_scale), which float32 may not be able to hold."""

    direction: Array
    log_scale: Array


def taylor_exponential(apply: Callable[[Array], Array], vector: Array, *, degree: int) -> Scaled:
    """Σ_{k ≤ degree} Aᵏ v / k!, for a positive semidefinite A given as `apply`.

    This is exp(A)v to a relative error of δ once the degree passes e²·‖A‖ and ln(2/δ). With a
    larger A it still favours the top eigenvectors, as a power iteration does.
    """

    def add_term(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, partial_sum, log_scale = state
        term = apply(term) / k
        partial_sum = partial_sum + term
        size = jnp.maximum(jnp.abs(partial_sum).max(), jnp.finfo(vector.dtype).tiny)
        return term / size, partial_sum / size, log_scale + jnp.log(size)

    start = (vector, vector, jnp.zeros((), vector.dtype))
    _, direction, log_scale = lax.fori_loop(1, degree + 1, add_term, varying(start))
    return Scaled(direction, log_scale)


class Exponential(NamedTuple):
    """A sketch M of exp(Ψ) / tr exp(Ψ).

    Attributes:
        scores: (n,) M • z_i z_iᵀ for every point.
        factor: (sketch, ...) M = Σ_k factor[k] factor[k]ᵀ, whose trace is exactly 1.
    """

    scores: Array
    factor: Array


@precise
def exponential_oracle(
    key: Array, points: Points, weights: Array, scale: Array | float, *, degree: int, sketch: int
) -> Exponential:
    """exp(Ψ) • z_i z_iᵀ / tr exp(Ψ) for all i, where Ψ is `scale` times the weighted mean of z zᵀ.

    A Taylor polynomial of this `degree` for exp(Ψ/2) is applied to `sketch` random vectors, a
    Johnson–Lindenstrauss sketch. Ψ is only ever multiplied by, through `points`.
    """
    second_moment = points.second_moment(weights)

    def sketch_row(key: Array) -> tuple[Array, Array, Array]:
        half = taylor_exponential(
            lambda v: scale / 2 * second_moment(v), points.draw(key), degree=degree
        )
        return half.direction, half.log_scale, points.project(half.direction)

    def run(batch: int | None) -> tuple[Array, Array, Array]:
        return lax.map(sketch_row, jax.random.split(key, sketch), batch_size=batch)

    # For outer products a batch needs n × d × sketch of memory, which only saves launches.
    if points.element.ndim == 1:
        rows, log_scales, projections = run(sketch)
    else:
        room = BATCH_VALUES // (len(weights) * len(points.element))
        batch = max(
            size for size in range(1, sketch + 1) if sketch % size == 0 and size <= max(room, 1)
        )
        rows, log_scales, projections = by_platform(
            cpu=lambda: run(None), accelerator=lambda: run(batch)
        )
    sizes = jnp.exp(log_scales - log_scales.max())
    sizes /= jnp.linalg.norm(sizes[:, None] * rows.reshape(sketch, -1))
    factor = jnp.einsum("k,k...->k...", sizes, rows)
    return Exponential(jnp.sum((sizes[:, None] * projections) ** 2, 0), factor)
