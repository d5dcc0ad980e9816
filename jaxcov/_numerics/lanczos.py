"""A short Lanczos iteration that decides whether the top eigenvalue exceeds a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# An eigenvalue this far above the threshold is ruled out before the iteration stops below it.
MARGIN = 1.1


class Ritz(NamedTuple):
    """Ritz pairs, largest first. Slots beyond `steps` hold zero vectors."""

    values: Array
    vectors: Array
    steps: Array


class _State(NamedTuple):
    step: Array
    basis: Array
    tridiagonal: Array
    polynomials: Array  # the orthonormal Lanczos polynomials at MARGIN · threshold
    done: Array


def lanczos(
    apply: Callable[[Array], Array],
    start: Array,
    *,
    steps: int,
    threshold: ArrayLike = 0.0,
    residual: ArrayLike = 0.0,
    hidden_mass: ArrayLike = 0.0,
) -> Ritz:
    """The largest eigenpairs of a positive semidefinite operator, in at most `steps` steps.

    It stops early in three ways. Above `threshold`: once the top pair's residual is at most
    `residual` times its value. Below it: once the Christoffel function proves that `start` has at
    most `hidden_mass` of its squared length on eigenvalues over MARGIN · threshold. Anywhere: on
    breakdown, as on the identity, when the Ritz pairs are exact.
    """
    flat = start.ravel()
    tiny, resolution = jnp.finfo(flat.dtype).tiny, jnp.finfo(flat.dtype).eps

    def advance(state: _State) -> _State:
        k, basis, tridiagonal, polynomials, _ = state
        image = apply(basis[k].reshape(start.shape)).ravel()
        overlaps = basis @ image
        image = image - overlaps @ basis
        image = image - (basis @ image) @ basis
        alpha, beta = overlaps[k], jnp.linalg.norm(image)
        tridiagonal = tridiagonal.at[k, k].set(alpha)
        values, vectors = jnp.linalg.eigh(tridiagonal)

        following = MARGIN * threshold * polynomials[k] - tridiagonal[k] @ polynomials[:-1]
        following = jnp.clip(following / jnp.maximum(beta, tiny), -1e15, 1e15)
        polynomials = polynomials.at[k + 1].set(following)
        settled = jnp.where(
            values[-1] > threshold,
            beta * jnp.abs(vectors[k, -1]) <= residual * values[-1],
            jnp.sum(polynomials**2) * hidden_mass >= 1,
        )
        done = settled | ~(beta > 100 * resolution * values[-1]) | (k + 1 == steps)
        beta_kept = jnp.where(done, 0, beta)
        tridiagonal = tridiagonal.at[k, k + 1].set(beta_kept, mode="drop")
        tridiagonal = tridiagonal.at[k + 1, k].set(beta_kept, mode="drop")
        following_vector = jnp.where(done, 0, image / jnp.maximum(beta, tiny))
        basis = basis.at[k + 1].set(following_vector, mode="drop")
        return _State(k + 1, basis, tridiagonal, polynomials, done)

    unit = flat / jnp.maximum(jnp.linalg.norm(flat), tiny)
    first = _State(
        step=jnp.int32(0),
        basis=jnp.zeros((steps, flat.size), flat.dtype).at[0].set(unit),
        tridiagonal=jnp.zeros((steps, steps), flat.dtype),
        polynomials=jnp.zeros(steps + 1, flat.dtype).at[0].set(1),
        done=jnp.bool_(False),
    )
    last = lax.while_loop(lambda state: ~state.done, advance, first)
    values, vectors = jnp.linalg.eigh(last.tridiagonal)
    # The sign of an eigenvector is LAPACK's choice; tie it to the start so that results repeat.
    vectors = vectors * jnp.where(vectors[0] < 0, -1, 1)
    ritz_vectors = (vectors.T[::-1] @ last.basis).reshape(steps, *start.shape)
    return Ritz(values[::-1], ritz_vectors, last.step)
