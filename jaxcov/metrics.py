"""The paper's two errors, and the excess over what the good rows alone would give.

Each takes (..., d, d) matrices and broadcasts over the leading axes.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxcov._runtime.staging import stage

__all__ = ["additive_error", "excess_error", "multiplicative_error", "shape_error"]


def _matrices(estimate: ArrayLike, truth: ArrayLike) -> Sequence[Array]:
    shapes = jnp.shape(estimate), jnp.shape(truth)
    if len(shapes[1]) < 2 or not shapes[0][-2:] == shapes[1][-2:] == (shapes[1][-1],) * 2:
        raise ValueError(f"Expected two square matrices of one size, but got shapes {shapes}.")
    dtype = jnp.result_type(estimate, truth, jnp.float32)
    return jnp.broadcast_arrays(jnp.asarray(estimate, dtype), jnp.asarray(truth, dtype))


def _whitened(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimate, truth = _matrices(estimate, truth)
    root = jnp.linalg.cholesky(truth)
    half = solve_triangular(root, estimate, lower=True)
    return solve_triangular(root, half.mT, lower=True), jnp.eye(root.shape[-1], dtype=root.dtype)


@stage()
def multiplicative_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖Σ^(−1/2) Σ̂ Σ^(−1/2) − I‖_F, the error of Theorem 1.2. It is NaN if Σ is singular."""
    whitened, identity = _whitened(estimate, truth)
    return jnp.linalg.matrix_norm(whitened - identity)


@stage()
def shape_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The multiplicative error once the whitened estimate is scaled to trace d."""
    whitened, identity = _whitened(estimate, truth)
    scale = jnp.linalg.trace(whitened) / len(identity)
    return jnp.linalg.matrix_norm(whitened / scale[..., None, None] - identity)


@stage()
def additive_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """‖Σ̂ − Σ‖_F / ‖Σ‖₂, the error of Theorem 1.3."""
    estimate, truth = _matrices(estimate, truth)
    largest = jnp.linalg.eigvalsh(truth)[..., -1:, None]
    return jnp.linalg.matrix_norm((estimate - truth) / largest)


@stage()
def excess_error(
    estimate: ArrayLike, reference: ArrayLike, truth: ArrayLike, eps: ArrayLike
) -> Array:
    """The multiplicative error beyond that of `reference`, in units of eps·ln(1/eps).

    `reference` is usually the sample covariance of the good rows alone.
    """
    beyond = multiplicative_error(estimate, truth) - multiplicative_error(reference, truth)
    return beyond / -(jnp.log(eps) * eps)
