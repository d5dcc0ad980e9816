"""The action of a matrix exponential, by its truncated Taylor series."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._runtime.loops import varying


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
