"""Functions of small matrices: by LAPACK up to 64 columns, and beyond from products and blocks.

There LAPACK wakes a pool of BLAS threads on CPU, which then spin on the cores that the next pass
over the rows needs, and nearly double its time.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcov._runtime import loops
from jaxcov._runtime.kernels import diagonal, take

R = TypeVar("R")

# Up to this size LAPACK runs on one thread.
ONE_THREAD = 64
# McWeeny's iteration moves an eigenvalue away from one half by a factor of 1.5 per step.
MAX_PURIFICATIONS = 60
# Newton–Schulz steps that reach float64 accuracy from eigenvalues in [1/2, 1].
MAX_ROOT_STEPS = 6
# Beyond this size, twenty products take longer than LAPACK's threads spin.
LARGEST_BY_PRODUCTS = 256
# Jacobi's method converges quadratically, in about four sweeps.
MAX_SWEEPS = 12
# Squarings that leave a second eigenvalue, 5% under the first, a tenth of its pull.
SQUARINGS = 6


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, by joining diagonal blocks of doubling size."""
    if not ONE_THREAD < len(factor) <= LARGEST_BY_PRODUCTS:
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


def _by_block_jacobi(matrix: Array) -> tuple[Array, Array]:
    """Diagonalise each pair of four blocks of coordinates in turn, until the whole is diagonal."""
    d, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    quarter, size = np.arange(d) * 4 // d, 2 * -(-d // 4)
    # A pair is topped up with other coordinates, so that all have one size.
    pairs = [~np.isin(quarter, pair) for pair in itertools.combinations(range(4), 2)]
    members = jnp.asarray(np.sort(np.argsort(pairs, stable=True)[:, :size]), jnp.int32)

    def rotate(number: Array, axes: Array) -> Array:
        own = take(members, number)
        rotation, _ = lax.linalg.eigh(take(axes, own) @ matrix @ take(axes, own).T)
        return axes.at[own].set(rotation.T @ take(axes, own))

    def sweep(axes: Array) -> tuple[Array, Array]:
        axes = loops.fori_loop(0, len(pairs), rotate, axes)
        return axes, axes @ matrix @ axes.T * (1 - identity)

    tolerance = jnp.sqrt(jnp.finfo(matrix.dtype).eps) * jnp.minimum(jnp.abs(matrix).max(), 0.5)
    axes = _converge(sweep, identity, tolerance, MAX_SWEEPS)
    values = diagonal(axes @ matrix @ axes.T)
    order = jnp.argsort(values)
    return take(axes, order).T, take(values, order)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvectors as columns, and its eigenvalues in ascending order.

    Its entries should be under about 1. The vectors may have only half of the type's digits.
    """

    def by_lapack(matrix: Array) -> tuple[Array, Array]:
        return lax.linalg.eigh(matrix, symmetrize_input=False)

    if not ONE_THREAD < len(matrix) <= 2 * ONE_THREAD:
        return by_lapack(matrix)
    return loops.by_platform(matrix, cpu=_by_block_jacobi, accelerator=by_lapack)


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


def roots_on_range(shares: Array) -> tuple[Array, Array, Array]:
    """For a symmetric matrix between 0 and I: the projector onto its eigenvalues over one half,
    and its square root and inverse root there, which are the identity elsewhere."""
    identity = jnp.eye(len(shares), dtype=shares.dtype)
    if len(shares) > ONE_THREAD:
        is_full = jnp.linalg.norm(shares - identity) < 0.4
        projector = loops.cond(is_full, lambda _: identity, nearest_projector, shares)
        root, inverse = square_roots(identity + (shares - identity) @ projector)
        return (
            jnp.where(jnp.trace(projector) > len(shares) - 0.5, identity, projector),
            root,
            inverse,
        )
    axes, values = lax.linalg.eigh(shares, symmetrize_input=False)
    roots = jnp.sqrt(jnp.where(values > 0.5, values, 1))
    # Only the small departures from the identity pass through the eigenvectors and their rounding.
    changes = jnp.stack([jnp.where(values > 0.5, 0, -1), roots - 1, 1 / roots - 1])
    projector, root, inverse = identity + (changes[:, None] * axes) @ axes.T
    return projector, root, inverse


def dominant_part(matrix: Array, squarings: int = SQUARINGS) -> Array:
    """A high power of a symmetric matrix, scaled to trace 1. Its largest eigenvalues are left."""

    def square(_: Array, power: Array) -> Array:
        return power @ power / jnp.maximum(jnp.sum(power**2), 1e-30)

    return loops.repeat(squarings, square, matrix)


def inverse_root(matrix: Array) -> Array:
    """T with Tᵀ · matrix · T = I, for a well-conditioned positive definite matrix."""
    return invert_lower(jnp.linalg.cholesky(matrix)).T
