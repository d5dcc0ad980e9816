"""Functions of small matrices, from products alone.

LAPACK would do, but on CPU it wakes a pool of BLAS threads that then spin on the cores which the
next pass over the rows needs, and nearly double its time. Products also batch well under vmap.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcov._runtime import loops

R = TypeVar("R")

# McWeeny's iteration moves an eigenvalue away from one half by a factor of 1.5 per step.
MAX_PURIFICATIONS = 60
# Newton–Schulz steps that reach float64 accuracy from eigenvalues in [1/2, 1].
MAX_ROOT_STEPS = 6
# Beyond this size, twenty products take longer than LAPACK's threads spin.
LARGEST_BY_PRODUCTS = 256
# Squarings that leave a second eigenvalue, 5% under the first, a tenth of its pull.
SQUARINGS = 6


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, by joining diagonal blocks of doubling size."""
    if len(factor) > LARGEST_BY_PRODUCTS:
        return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    index = jnp.arange(len(factor), dtype=jnp.int32)
    on_diagonal = index[:, None] == index
    first = jnp.where(on_diagonal, 1 / jnp.where(on_diagonal, factor, 1), 0)

    def join(level: Array, inverse: Array) -> Array:
        blocks = index >> jnp.asarray(level, jnp.int32)
        between_pair = (blocks[:, None] ^ blocks) == 1
        return inverse - inverse @ jnp.where(between_pair, factor, 0) @ inverse

    return loops.repeat((len(factor) - 1).bit_length(), join, first)


def _converge(step: Callable[[R], tuple[R, Array]], first: R, tolerance: Array, most: int) -> R:
    """Repeat `step`, which also gives a residual, until that is within the tolerance."""

    def counted(state: tuple[R, Array, Array]) -> tuple[R, Array, Array]:
        value, residual = step(state[0])
        return value, jnp.abs(residual).max(), state[2] + 1

    return loops.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < most),
        counted,
        (first, jnp.ones_like(tolerance), jnp.int32(0)),
    )[0]


def nearest_projector(shares: Array) -> Array:
    """The projector onto the eigenvalues over one half, of a symmetric matrix between 0 and I."""

    def purify(matrix: Array) -> tuple[Array, Array]:
        square = matrix @ matrix
        return 3 * square - 2 * square @ matrix, square - matrix

    return _converge(purify, shares, jnp.sqrt(jnp.finfo(shares.dtype).eps) / 8, MAX_PURIFICATIONS)


def square_roots(matrix: Array) -> tuple[Array, Array]:
    """The square root and its inverse, of a symmetric matrix with eigenvalues in [1/2, 1]."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def step(roots: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        root, inverse = roots
        update = (3 * identity - inverse @ root) / 2
        return (root @ update, update @ inverse), update - identity

    tolerance = jnp.sqrt(jnp.finfo(matrix.dtype).eps / len(matrix))
    return _converge(step, (matrix, identity), tolerance, MAX_ROOT_STEPS)


def dominant_part(matrix: Array, squarings: int = SQUARINGS) -> Array:
    """A high power of a symmetric matrix, scaled to trace 1. Its largest eigenvalues are left."""

    def square(_: Array, power: Array) -> Array:
        return power @ power / jnp.maximum(jnp.sum(power**2), 1e-30)

    return loops.repeat(squarings, square, matrix)


def inverse_root(matrix: Array) -> Array:
    """T with Tᵀ · matrix · T = I, for a well-conditioned positive definite matrix."""
    return invert_lower(jnp.linalg.cholesky(matrix)).T
