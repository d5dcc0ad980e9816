"""Projection pursuit: the least Gaussian single direction.

Ψ has d²/2 dimensions, so its noise hides a mild attack on one direction, and it is blind to one
that leaves the kurtosis alone. A search over directions has only d dimensions of noise, and can use
any moment. It is a local search from a few starts, so it certifies nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.matrices import dominant_part
from jaxcov._operator.points import total
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage

# The starts in one search, and their steps. A random start finds a direction soon only in few
# dimensions, so only there does the first search use many.
FEW_COLUMNS = 20
MANY_STARTS, MANY_STEPS = 16, 12
FEW_STARTS, FEW_STEPS = 4, 6
# Further searches are made from this eps on, where an attack can hide from Ψ at any distance.
LARGE_EPS = 0.12
# Beyond WITHIN_REACH columns even hundreds of starts seldom succeed, so few are spent.
FURTHER_STARTS, HOPEFUL_STARTS, WITHIN_REACH = 256, 64, 40
# The contrasts are polynomials of these degrees in t = p / √(1 + p²/SQUASH), which is bounded, so
# that no single row can attract the search.
LOWEST, HIGHEST = 3, 6
SQUASH = 6.0
# On Gaussian rows, n times the index stays under this multiple of rank + 4.
SIGNIFICANT = 5.0
# A direction has converged once a further search raises its index by less than this factor.
GAIN = 1.2
# A step keeps this multiple of the index of the old direction. The bold step is Newton's for a
# fourth moment. Near a sharp optimum it would circle, so a significant direction takes shorter
# ones.
BOLD, CAUTIOUS = 4.0, 12.0
# The best of many starts can be significant by chance, so the search ends only at this multiple.
CONCLUSIVE = 2.0


def _contrasts() -> tuple[np.ndarray, np.ndarray]:
    """The inverse covariance of (t³, …, t⁶) for a Gaussian p, given the p and p² whose means
    whitening fixes; and their means."""
    p, mass = np.polynomial.hermite_e.hermegauss(80)
    mass = mass / mass.sum()
    powers = (p / np.sqrt(1 + p**2 / SQUASH))[:, None] ** np.arange(LOWEST, HIGHEST + 1)
    basis = np.hstack([p[:, None] ** np.arange(LOWEST), powers]) * np.sqrt(mass)[:, None]
    triangle = np.linalg.qr(basis)[1][LOWEST:, LOWEST:]
    return np.linalg.inv(triangle.T @ triangle), mass @ powers


def extra_starts(eps: Array, d: int, asked: int | None) -> Array:
    """How many random starts to try beyond the first search's."""
    by_eps = jnp.where(
        eps > LARGE_EPS,
        jnp.int32(FURTHER_STARTS if d <= WITHIN_REACH else HOPEFUL_STARTS),
        jnp.int32(0),
    )
    return by_eps if asked is None else jnp.int32(asked)


class _Best(NamedTuple):
    direction: Array
    departure: Array
    gained: Array  # whether the last search raised the index by much
    searches: Array


@stage()
def least_gaussian_form(
    whitened: Array,
    weights: Array,
    change: Array,
    projector: Array,
    top: Array,
    noise: Array,
    extra: Array | int = 0,
) -> tuple[Array, Array]:
    """The form that scores a row by one direction, and whether that is significantly non-Gaussian.

    The rows are (whitened, 1) @ change, and have covariance `projector`. The first starts are the
    direction of skew, the dominant eigenvectors of Ψ's `top` Ritz vector, and columns of `noise`.
    Up to `extra` more follow until one succeeds. The step is FastICA's, with each start's contrast
    refitted to its own moments.
    """
    d = whitened.shape[1]
    count, steps = (MANY_STARTS, MANY_STEPS) if d <= FEW_COLUMNS else (FEW_STARTS, FEW_STEPS)
    metric, means = (jnp.asarray(part, whitened.dtype) for part in _contrasts())
    shares = weights / total(weights)
    columns = whitened.T
    linear, offset = change[:-1, :-1], change[-1, :-1]
    rank = jnp.round(jnp.trace(projector))
    needed = jnp.where(rank > 0, SIGNIFICANT * (rank + 4) / total(weights), jnp.inf)
    degrees = range(LOWEST, HIGHEST + 1)
    # Odd moments add noise to the search for a symmetric attack, so most starts go without them.
    heeded = (np.arange(count)[:, None] % 4 == 0) | (np.array(degrees) % 2 == 0)

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Outside the range the rows do not vary, which would pass for the least Gaussian of all.
        directions = state[0] @ projector
        directions /= jnp.maximum(jnp.linalg.norm(directions, axis=1, keepdims=True), 1e-20)
        p = (directions @ linear.T) @ columns + (directions @ offset)[:, None]
        slope = lax.rsqrt(1 + p**2 / SQUASH)
        t = p * slope
        departures = jnp.stack([jnp.sum(shares * t**k, 1) for k in degrees], 1) - means
        coefficients = jnp.where(heeded, departures @ metric, 0)
        pull = sum(k * coefficients[:, k - LOWEST, None] * t ** (k - 1) for k in degrees)
        pull = shares * slope**3 * pull
        gradient = (pull @ whitened) @ linear + jnp.outer(pull.sum(1), offset)
        index = jnp.sum(coefficients * departures, 1)
        inertia = jnp.where(index > needed, CAUTIOUS, BOLD) * index - jnp.sum(
            gradient * directions, 1
        )
        return gradient + inertia[:, None] * directions, directions, index

    norms = jnp.sum(whitened**2, 1)
    skew = (shares * (norms - jnp.sum(shares * norms))) @ whitened @ linear
    leading = noise[:d, : FEW_STARTS - 1].T @ dominant_part(top[:-1, :-1])
    starts = jnp.vstack([skew, leading, noise[:d, FEW_STARTS:count].T])

    def search(best: _Best) -> _Best:
        # Scrambling the noise gives fresh starts, and takes less time to compile than drawing them.
        turn = best.searches.astype(noise.dtype)
        fresh = jnp.sin(noise[:d, :count].T * (37 + 11 * turn) + turn)
        first = jnp.where(best.searches == 0, starts, fresh.at[0].set(best.direction))
        length = jnp.where(best.searches == 0, steps, MANY_STEPS)
        _, directions, index = loops.fori_loop(0, length, step, (first, first, first[:, 0]))
        direction = jnp.where(
            index.max() > best.departure, directions[jnp.argmax(index)], best.direction
        )
        gained = index.max() > GAIN * best.departure
        return _Best(direction, jnp.maximum(index.max(), best.departure), gained, best.searches + 1)

    def unfinished(best: _Best) -> Array:
        """A direction can be significant long before it has converged, so it gets further steps."""
        left = extra - (best.searches - 1) * count
        converging = (best.departure > needed) & best.gained & (left > -3 * count)
        return converging | (left > 0) & (best.departure <= CONCLUSIVE * needed)

    best = loops.while_loop(
        unfinished,
        search,
        _Best(starts[0], jnp.full_like(needed, -1), jnp.bool_(True), jnp.int32(0)),
    )
    form = jnp.zeros_like(top).at[-1, :-1].set(best.direction)
    return (form + form.T) / 2**0.5, best.departure > needed
