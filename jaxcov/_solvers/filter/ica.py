"""Projection pursuit by FastICA: the least Gaussian single direction.

Ψ has d²/2 dimensions, so its noise hides a mild attack on one direction, and it is blind to one
that leaves the kurtosis alone. A search over directions has only d dimensions of noise, and can use
any moment. It is a local search from a few starts, so it certifies nothing.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.pursuit import Turn, pursue
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import take, times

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
# On Gaussian rows, n times the index stays under this multiple of rank + 4. With under about 50
# rows per column a search can line rows up, and the multiple is OVERFIT · √(rank/n). That covers
# simulations of 3 to 20 rows per column, in 100 to 512 columns.
SIGNIFICANT, OVERFIT = 5.0, 36.0
# A step keeps this multiple of the index of the old direction. The bold step is Newton's for a
# fourth moment. Near a sharp optimum it would circle, so a significant direction takes shorter
# ones.
BOLD, CAUTIOUS = 4.0, 12.0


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
    settled: Array  # whether it was significant before the last search
    searches: Array


def least_gaussian_direction(
    whitened: Array,
    shares: Array,
    weight: Array,
    projector: Array,
    rank: Array,
    top: Array,
    noise: Array,
    extra: Array | int = 0,
) -> tuple[Array, Array]:
    """A unit vector, and whether the rows are significantly non-Gaussian along it.

    The rows' covariance is a `projector` of this `rank`, and they have these `shares` of a total
    `weight`. The first start is the direction of skew, which finds a group on one side in more
    columns than random starts do. Then come mixtures of the main axes of Ψ's (d, d) `top`
    eigenvector, and columns of `noise`. Up to `extra` more follow until one succeeds. The step is
    FastICA's, with each start's contrast refitted to its own moments.
    """
    d = whitened.shape[1]
    count, steps = (MANY_STARTS, MANY_STEPS) if d <= FEW_COLUMNS else (FEW_STARTS, FEW_STEPS)
    metric, means = (jnp.asarray(part, whitened.dtype) for part in _contrasts())
    multiple = jnp.maximum(SIGNIFICANT, OVERFIT * jnp.sqrt(rank / weight))
    needed = jnp.where(rank > 0, multiple * (rank + 4), jnp.inf) / weight
    degrees = np.arange(LOWEST, HIGHEST + 1)
    above = degrees[:, None, None] - LOWEST
    bits = [1 << place for place in range((HIGHEST - LOWEST).bit_length())]
    # Odd moments add noise to the search for a symmetric attack, so most starts go without them.
    heeded = (np.arange(count)[:, None] % 4 == 0) | (degrees % 2 == 0)

    def contrast(_: Array, p: Array, __: Array) -> tuple[Turn, Array]:
        slope = lax.rsqrt(1 + p**2 / SQUASH)
        t = p * slope
        # Stacking the powers would take three more kernels.
        powers = math.prod((jnp.where(above & bit > 0, t**bit, 1) for bit in bits), start=t**LOWEST)
        departures = (powers @ shares).T - means
        coefficients = jnp.where(heeded, departures @ metric, 0)
        slopes = (coefficients * degrees.astype(t.dtype)).T[::-1, :, None]
        pulls = t ** (LOWEST - 1) * functools.reduce(lambda higher, own: higher * t + own, slopes)
        index = jnp.sum(coefficients * departures, 1, keepdims=True)
        inertia = jnp.where(index > needed, CAUTIOUS, BOLD) * index
        return Turn(shares * slope**3 * pulls, overshoot=1.0, inertia=inertia), index

    skew = jnp.sum((shares[:, None] * (whitened**2 - rank / d)).T @ whitened, 0)
    for _ in range(3):
        top = top.T @ top
    mixtures = times(top, noise[:d, 1:FEW_STARTS].T[:, None])
    first = jnp.vstack([skew, mixtures, noise[:d, FEW_STARTS:count].T])

    def search(best: _Best) -> _Best:
        # Scrambling the noise gives fresh starts, and takes less time to compile than drawing them.
        turn = best.searches.astype(noise.dtype)
        fresh = jnp.sin(noise[:d, :count].T * (37 + 11 * turn) + turn)
        fresh = jnp.where(np.arange(count)[:, None] == 0, best.direction, fresh)
        starts = jnp.where(best.searches == 0, first, fresh)
        length = jnp.where(best.searches == 0, steps, MANY_STEPS)
        # Outside the range the rows do not vary, which would pass for the least Gaussian of all.
        directions, _, index = pursue(
            whitened, starts, contrast, starts[:, :1], length, projector=projector
        )
        winner = jnp.argmax(index)
        departure = take(index.ravel(), winner)
        return _Best(
            direction=jnp.where(
                departure > best.departure, take(directions, winner), best.direction
            ),
            departure=jnp.maximum(departure, best.departure),
            settled=best.departure > needed,
            searches=best.searches + 1,
        )

    def unfinished(best: _Best) -> Array:
        """A direction is significant long before it converges, so it gets one more search."""
        untried = (best.searches - 1) * count < extra
        return jnp.where(best.departure > needed, ~best.settled, untried)

    none = _Best(
        jnp.zeros_like(noise[1:, 0]), jnp.full_like(needed, -1), jnp.bool_(False), jnp.int32(0)
    )
    best = loops.while_loop(unfinished, search, none)
    return best.direction, best.departure > needed
