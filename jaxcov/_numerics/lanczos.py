"""A short Lanczos iteration that decides whether the top eigenvalue exceeds a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._numerics.matrices import dominant_part
from jaxcov._runtime import loops

# An eigenvalue this far above the threshold is ruled out before the iteration stops below it.
MARGIN = 1.1
# Squarings that separate Ritz values which are 1% apart.
SQUARINGS = 8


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


def _top_pair(tridiagonal: Array, last: Array, beta: Array) -> tuple[Array, Array]:
    """The top Ritz value and its residual, from powers: `eigh` would stall an accelerator."""
    power = dominant_part(tridiagonal, SQUARINGS)
    vector = power[jnp.argmax(jnp.diag(power))]
    vector /= jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(vector.dtype).tiny)
    image = tridiagonal @ vector
    value = image @ vector
    return value, jnp.sqrt(jnp.sum((image - value * vector) ** 2) + (beta * vector[last]) ** 2)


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
    may_stop_early = not all(isinstance(x, float) and x == 0 for x in (residual, hidden_mass))

    def advance(state: _State) -> _State:
        k, basis, tridiagonal, polynomials, _ = state
        image = apply(basis[k].reshape(start.shape)).ravel()
        overlaps = basis @ image
        image = image - overlaps @ basis
        image = image - (basis @ image) @ basis
        alpha, beta = overlaps[k], jnp.linalg.norm(image)
        tridiagonal = tridiagonal.at[k, k].set(alpha)
        following = MARGIN * threshold * polynomials[k] - tridiagonal[k] @ polynomials[:-1]
        following = jnp.clip(following / jnp.maximum(beta, tiny), -1e15, 1e15)
        polynomials = polynomials.at[k + 1].set(following)
        done = ~(beta > 100 * resolution * tridiagonal.max()) | (k + 1 == steps)
        if may_stop_early:
            value, miss = _top_pair(tridiagonal, k, beta)
            ruled_out = jnp.sum(polynomials**2) * hidden_mass >= 1
            done |= jnp.where(value > threshold, miss <= residual * value, ruled_out)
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
    last = loops.while_loop(lambda state: ~state.done, advance, first)
    values, vectors = jnp.linalg.eigh(last.tridiagonal)
    # The sign of an eigenvector is LAPACK's choice; tie it to the start so that results repeat.
    vectors = vectors * jnp.where(vectors[0] < 0, -1, 1)
    ritz_vectors = (vectors.T[::-1] @ last.basis).reshape(steps, *start.shape)
    return Ritz(values[::-1], ritz_vectors, last.step)
