"""Functions of small matrices, from products alone.

LAPACK would do, but on CPU it wakes a pool of BLAS threads that then spin on the cores which the
next pass over the rows needs, and nearly double its time. Products also batch well under vmap.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcov._runtime import loops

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


def nearest_projector(shares: Array) -> Array:
    """The projector onto the eigenvalues over one half, of a symmetric matrix between 0 and I."""
    tolerance = jnp.sqrt(jnp.finfo(shares.dtype).eps) / 8

    def purify(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, _, steps = state
        square = matrix @ matrix
        return 3 * square - 2 * square @ matrix, jnp.abs(square - matrix).max(), steps + 1

    return loops.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < MAX_PURIFICATIONS),
        purify,
        (shares, jnp.ones((), shares.dtype), jnp.int32(0)),
    )[0]


def square_roots(matrix: Array) -> tuple[Array, Array]:
    """The square root and its inverse, of a symmetric matrix with eigenvalues in [1/2, 1]."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    tolerance = jnp.sqrt(jnp.finfo(matrix.dtype).eps / len(matrix))

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        root, inverse, _, steps = state
        update = (3 * identity - inverse @ root) / 2
        return root @ update, update @ inverse, jnp.abs(update - identity).max(), steps + 1

    return loops.while_loop(
        lambda state: (state[2] > tolerance) & (state[3] < MAX_ROOT_STEPS),
        step,
        (matrix, identity, jnp.ones((), matrix.dtype), jnp.int32(0)),
    )[:2]


def dominant_part(matrix: Array, squarings: int = SQUARINGS) -> Array:
    """A high power of a symmetric matrix, scaled to trace 1. Its largest eigenvalues are left."""

    def square(_: Array, power: Array) -> Array:
        return power @ power / jnp.maximum(jnp.sum(power**2), 1e-30)

    return loops.repeat(squarings, square, matrix)


def inverse_root(matrix: Array) -> Array:
    """T with Tᵀ · matrix · T = I, for a well-conditioned positive definite matrix."""
    return invert_lower(jnp.linalg.cholesky(matrix)).T
