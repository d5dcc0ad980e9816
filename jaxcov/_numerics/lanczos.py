"""A short Lanczos iteration that decides whether the top eigenvalue exceeds a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._numerics.matrices import dominant_part
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take, times

# An eigenvalue this far above the threshold is ruled out before the iteration stops below it.
MARGIN = 1.1
# Squarings that separate Ritz values which are 1% apart.
SQUARINGS = 8


class Ritz(NamedTuple):
    """Ritz pairs, largest first. Slots beyond `steps` hold zero vectors."""

    values: Array
    coefficients: Array  # of each vector in the basis, whose first member is the unit start
    basis: Array
    steps: Array

    @property
    def vectors(self) -> Array:
        return jnp.tensordot(self.coefficients, self.basis, 1)

    def projection(self, least: Array, joins: Array) -> Array:
        """The top vector or, if it `joins` them, the start's direction within all the vectors whose
        value is at least `least`."""
        counts = joins & (self.values >= least) | (np.arange(len(self.values)) == 0)
        shares = jnp.where(counts, self.coefficients[:, 0] + 1e-12, 0)
        mixture = times(self.coefficients.T, shares) / jnp.sqrt(shares @ shares)
        return jnp.tensordot(mixture, self.basis, 1)


class _Recurrence(NamedTuple):
    step: Array
    vector: Array
    basis: Array  # the earlier vectors
    tridiagonal: Array  # with one spare row and column, for the last β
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
    flat, slots = start.ravel(), np.arange(steps + 1, dtype=np.int32)
    tiny, resolution = jnp.finfo(flat.dtype).tiny, jnp.finfo(flat.dtype).eps
    may_stop_early = not all(isinstance(x, float) and x == 0 for x in (residual, hidden_mass))

    def advance(state: _Recurrence) -> _Recurrence:
        k, vector, basis, tridiagonal, polynomials, _ = state
        here, following, basis = slots == k, slots == k + 1, put(basis, k, vector)
        image = apply(vector.reshape(start.shape)).ravel()
        overlaps = basis @ image
        # Orthogonalising twice is enough (Parlett 1980).
        image -= overlaps @ basis
        image -= (basis @ image) @ basis
        beta = jnp.sqrt(image @ image)
        tridiagonal = jnp.where(here[:, None] & here, overlaps, tridiagonal)
        size = jnp.maximum(tridiagonal.max(), tiny)
        done = ~(beta > 100 * resolution * size) | (k + 1 == steps)
        if may_stop_early:
            value = MARGIN * threshold * take(polynomials, k) - times(
                take(tridiagonal, k), polynomials
            )
            value = jnp.clip(value / (beta + tiny), -1e15, 1e15)
            polynomials = jnp.where(following, value, polynomials)
            # The top Ritz pair comes from powers, since `eigh` would stall an accelerator.
            top = dominant_part(tridiagonal / size, SQUARINGS)
            largest = jnp.sum(top * tridiagonal)
            done |= jnp.where(
                largest > threshold,
                beta**2 * take(take(top, k), k) <= (residual * largest) ** 2,
                jnp.sum(polynomials**2) * hidden_mass >= 1,
            )
        link = here[:, None] & following
        return _Recurrence(
            step=k + 1,
            vector=image / (beta + tiny),
            basis=basis,
            tridiagonal=jnp.where((link | link.T) & ~done, beta, tridiagonal),
            polynomials=polynomials,
            done=done,
        )

    unit = flat / jnp.maximum(jnp.sqrt(jnp.sum(start**2)), tiny)
    first = _Recurrence(
        step=jnp.int32(0),
        vector=unit,
        basis=jnp.zeros((steps + 1, flat.size), flat.dtype),
        tridiagonal=jnp.zeros((steps + 1, steps + 1), flat.dtype),
        polynomials=jnp.asarray(np.eye(steps + 1)[0], flat.dtype),
        done=jnp.bool_(False),
    )
    last = loops.while_loop(lambda state: ~state.done, advance, first)
    # Negated, the values come largest first.
    values, vectors = jnp.linalg.eigh(-last.tridiagonal[:-1, :-1], symmetrize_input=False)
    # The sign of an eigenvector is LAPACK's choice; tie it to the start so that results repeat.
    vectors = jnp.pad(jnp.where(vectors[0] < 0, -vectors, vectors).T, ((0, 0), (0, 1)))
    basis = last.basis.reshape(-1, *start.shape)
    return Ritz(values=-values, coefficients=vectors, basis=basis, steps=last.step)
