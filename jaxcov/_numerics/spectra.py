"""A symmetric matrix's spectrum as a Gauss quadrature, for sums over its eigenvalues."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.matrices import ONE_THREAD
from jaxcov._runtime import loops

# Nodes of a quadrature. It is exact for polynomials of under twice this degree, and with 16 a
# quadratic form's quantiles match the exact ones to about 0.2%, out to six normal deviates.
NODES = 16


class Quadrature(NamedTuple):
    """For a matrix A and a vector b: tr f(A) = Σ counts · f(values), and
    bᵀ f(A) b = Σ masses · f(values), for any smooth f."""

    values: Array
    counts: Array
    masses: Array


def _gauss_rule(matrix: Array, start: Array) -> tuple[Array, Array]:
    """Nodes and weights for tr(startᵀ f(matrix) start), by Lanczos's three-term recurrence.

    The vectors may lose their orthogonality: that only splits a node's weight among its copies.
    """
    floor = 100 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).max()

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, residual, length = state
        current = jnp.where(length > 0, residual / jnp.where(length > 0, length, 1), 0)
        image = matrix @ current - length * previous
        alpha = jnp.sum(current * image)
        residual = image - alpha * current
        beta = jnp.linalg.norm(residual)
        # On breakdown the quadrature is exact, and the remaining nodes get no weight.
        beta = jnp.where(beta > floor, beta, 0)
        return (current, residual, beta), (alpha, beta)

    size = jnp.linalg.norm(start)
    _, (alphas, betas) = loops.scan(step, (jnp.zeros_like(start), start, size), length=NODES)
    nodes, vectors = jnp.linalg.eigh(jnp.diag(alphas) + 2 * jnp.diag(betas[:-1], 1))
    return nodes, (size * vectors[0]) ** 2


def spectrum(matrix: Array, vector: Array) -> Quadrature:
    if len(matrix) <= ONE_THREAD:
        values, axes = jnp.linalg.eigh(matrix)
        return Quadrature(values, jnp.ones_like(values), (vector @ axes) ** 2)
    values, counts = _gauss_rule(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    loaded, masses = _gauss_rule(matrix, vector)
    none = jnp.zeros_like(counts)
    return Quadrature(
        jnp.append(values, loaded), jnp.append(counts, none), jnp.append(none, masses)
    )
