"""Projection pursuit: the least Gaussian single direction.

Ψ has d²/2 dimensions, so its noise hides a mild attack on one direction, and it is blind to one
that leaves the kurtosis alone. A search over directions has only d dimensions of noise, and can use
any moment. It is a local search from a few starts, so it certifies nothing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.matrices import dominant_part
from jaxcov._numerics.staging import stage
from jaxcov._operator.points import total

# A random start finds a direction only in few dimensions, so only there are many of them used.
FEW_COLUMNS = 20
MANY_STARTS, MANY_STEPS = 16, 12
FEW_STARTS, FEW_STEPS = 3, 6
# The contrasts are polynomials of these degrees in t = p / √(1 + p²/SQUASH), which is bounded, so
# that no single row can attract the search.
LOWEST, HIGHEST = 3, 6
SQUASH = 6.0
# On Gaussian rows, n times the index stays under this multiple of rank + 4.
SIGNIFICANT = 5.0


def _contrasts() -> tuple[np.ndarray, np.ndarray]:
    """The inverse covariance of (t³, …, t⁶) for a Gaussian p, given the p and p² whose means
    whitening fixes; and their means."""
    p, mass = np.polynomial.hermite_e.hermegauss(80)
    mass = mass / mass.sum()
    powers = (p / np.sqrt(1 + p**2 / SQUASH))[:, None] ** np.arange(LOWEST, HIGHEST + 1)
    basis = np.hstack([p[:, None] ** np.arange(LOWEST), powers]) * np.sqrt(mass)[:, None]
    triangle = np.linalg.qr(basis)[1][LOWEST:, LOWEST:]
    return np.linalg.inv(triangle.T @ triangle), mass @ powers


@stage()
def least_gaussian_form(
    whitened: Array, weights: Array, change: Array, projector: Array, top: Array, noise: Array
) -> tuple[Array, Array]:
    """The form that scores a row by one direction, and whether that is significantly non-Gaussian.

    The rows are (whitened, 1) @ change, and have covariance `projector`. The starts are the
    direction of skew, the dominant eigenvectors of Ψ's `top` Ritz vector, and columns of `noise`.
    The step is FastICA's, with each start's contrast refitted to its own moments.
    """
    d = whitened.shape[1]
    count, steps = (MANY_STARTS, MANY_STEPS) if d <= FEW_COLUMNS else (FEW_STARTS, FEW_STEPS)
    metric, means = (jnp.asarray(part, whitened.dtype) for part in _contrasts())
    shares = weights / total(weights)
    columns = whitened.T
    linear, offset = change[:-1, :-1], change[-1, :-1]

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Outside the range the rows do not vary, which would pass for the least Gaussian of all.
        directions = state[0] @ projector
        directions /= jnp.maximum(jnp.linalg.norm(directions, axis=1, keepdims=True), 1e-20)
        p = (directions @ linear.T) @ columns + (directions @ offset)[:, None]
        slope = lax.rsqrt(1 + p**2 / SQUASH)
        t = p * slope
        degrees = range(LOWEST, HIGHEST + 1)
        departures = jnp.stack([jnp.sum(shares * t**k, 1) for k in degrees], 1) - means
        coefficients = departures @ metric
        pull = sum(k * coefficients[:, k - LOWEST, None] * t ** (k - 1) for k in degrees)
        pull = shares * slope**3 * pull
        gradient = (pull @ whitened) @ linear + jnp.outer(pull.sum(1), offset)
        index = jnp.sum(coefficients * departures, 1)
        inertia = 4 * index - jnp.sum(gradient * directions, 1)
        return gradient + inertia[:, None] * directions, directions, index

    norms = jnp.sum(whitened**2, 1)
    skew = (shares * (norms - jnp.sum(shares * norms))) @ whitened @ linear
    leading = noise[:d, : FEW_STARTS - 1].T @ dominant_part(top[:-1, :-1])
    starts = jnp.vstack([skew, leading, noise[:d, FEW_STARTS:count].T])
    _, directions, index = lax.fori_loop(0, steps, step, (starts, starts, starts[:, 0]))
    form = jnp.zeros_like(top).at[-1, :-1].set(directions[jnp.argmax(index)])
    rank = jnp.round(jnp.trace(projector))
    significant = (rank > 0) & (index.max() * weights.sum() > SIGNIFICANT * (rank + 4))
    return (form + form.T) / 2**0.5, significant
