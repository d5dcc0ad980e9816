"""Attacks with a fixed recipe. Lengths are in standard deviations of the rows they are given."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov.attacks.model import Choice, Corrupted, corrupt

# The ladder's clusters, whose distances double from 4.
RUNGS = 12
# A planted tail starts this far out, and ends where this share of its rows would lie beyond.
TAIL_START, RAREST = 2.0, 0.01


def _axes(key: Array, noise: Array) -> Array:
    """A random orthonormal basis, one vector per row."""
    return jax.random.orthogonal(key, noise.shape[1], dtype=noise.dtype)


def _spokes(key: Array, noise: Array, count: ArrayLike) -> tuple[Array, Array]:
    """For each row, one of `count` orthogonal unit vectors with a random sign, and its number."""
    axes_key, pick_key, sign_key = jax.random.split(key, 3)
    picks = jax.random.randint(pick_key, (len(noise),), 0, count)
    signs = jax.random.rademacher(sign_key, (len(noise), 1), noise.dtype)
    return signs * _axes(axes_key, noise)[picks % noise.shape[1]], picks


def _blob(key: Array, noise: Array, eps: Array, distance: Array, spread: Array) -> Array:
    return distance * _axes(key, noise)[0] + spread * noise


def _star(key: Array, noise: Array, eps: Array, count: Array) -> Array:
    return noise.shape[1] ** 0.5 * _spokes(key, noise, count)[0]


def _pinned(key: Array, noise: Array, eps: Array, radius: Array | None) -> Array:
    if radius is None:
        # The larger root of (1 − 3·eps)·r⁴ − 6(1 − eps)·r² + 3(1 − eps), where kurtosis is 3.
        # From eps = 1/3 on no radius reaches it, so the formula is held at 0.3.
        eps = jnp.minimum(eps, 0.3)
        radius = jnp.sqrt((3 * (1 - eps) + jnp.sqrt(6 * (1 - eps))) / (1 - 3 * eps))
    spokes, _ = _spokes(key, noise, 1)
    return noise + (radius - jnp.sum(noise * spokes, 1, keepdims=True)) * spokes


def _tilted(key: Array, noise: Array, eps: Array, strength: Array) -> Array:
    d = noise.shape[1]
    tilt = strength / (jnp.maximum(eps, 1e-6) * d**0.5)
    variances = jnp.where(jnp.arange(d) < d // 2, 1 + 2 * tilt, 1) / (1 + tilt)
    return (noise * jnp.sqrt(variances)) @ _axes(key, noise)


def _rungs(key: Array, noise: Array, eps: Array) -> Array:
    spokes, rungs = _spokes(key, noise, RUNGS)
    return noise + (4 << rungs).astype(noise.dtype)[:, None] * spokes


def _smeared(key: Array, noise: Array, eps: Array, factor: Array) -> Array:
    axes_key, stretch_key = jax.random.split(key)
    n, d = noise.shape
    stretch = jax.random.uniform(stretch_key, (n, 1), noise.dtype, 1, factor)
    return (noise * jnp.where(jnp.arange(d) < (d + 1) // 2, stretch, 1)) @ _axes(axes_key, noise)


def _tailed(key: Array, noise: Array, eps: Array, power: Array) -> Array:
    spoke_key, level_key = jax.random.split(key)
    levels = jax.random.uniform(level_key, (len(noise), 1), noise.dtype, RAREST, 1)
    return _pinned(spoke_key, noise, eps, TAIL_START * levels ** (-1 / power))


def far_cluster(
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    *,
    distance: ArrayLike = 100.0,
    replace: Choice = "random",
) -> Corrupted:
    """A cluster as wide as the good rows, `distance` away from them."""
    return corrupt(_blob, key, x, eps, replace, distance, 1.0)


def point_mass(
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    *,
    distance: ArrayLike = 0.0,
    spread: ArrayLike = 0.0,
    replace: Choice = "random",
) -> Corrupted:
    """Identical rows, `distance` from the mean. `spread` loosens them into a tight cluster."""
    return corrupt(_blob, key, x, eps, replace, distance, spread)


def inflate(
    key: Array, x: ArrayLike, eps: ArrayLike, *, factor: ArrayLike = 1.4, replace: Choice = "random"
) -> Corrupted:
    """Rows like the good ones, but `factor` times as wide."""
    return corrupt(_blob, key, x, eps, replace, 0.0, factor)


def shell(key: Array, x: ArrayLike, eps: ArrayLike, *, replace: Choice = "random") -> Corrupted:
    """Two opposite point masses at the length of a typical good row, √d."""
    return corrupt(_star, key, x, eps, replace, 1)


def many_directions(
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    *,
    count: ArrayLike | None = None,
    replace: Choice = "random",
) -> Corrupted:
    """As `shell`, but spread over `count` orthogonal directions, d/2 by default."""
    return corrupt(
        _star, key, x, eps, replace, max(jnp.shape(x)[-1] // 2, 1) if count is None else count
    )


def hidden_direction(
    key: Array, x: ArrayLike, eps: ArrayLike, *, radius: ArrayLike = 4.0, replace: Choice = "random"
) -> Corrupted:
    """Rows like the good ones, except that one direction is pinned at ±`radius`."""
    return corrupt(_pinned, key, x, eps, replace, radius)


def matched(key: Array, x: ArrayLike, eps: ArrayLike, *, replace: Choice = "random") -> Corrupted:
    """As `hidden_direction`, at the radius where the mixture has a Gaussian's fourth moments."""
    return corrupt(_pinned, key, x, eps, replace, None)


def hard_instance(
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    *,
    strength: ArrayLike = 2.0,
    replace: Choice = "random",
) -> Corrupted:
    """The paper's hard instance: rows of ordinary length, wider in half of the directions.

    Their covariance is (I + 2t·UUᵀ) / (1 + t), with t = c / (eps·√d) and c the `strength`.
    """
    return corrupt(_tilted, key, x, eps, replace, strength)


def ladder(key: Array, x: ArrayLike, eps: ArrayLike, *, replace: Choice = "random") -> Corrupted:
    """Clusters at distances 4, 8, …, 8192, each of which masks the nearer ones."""
    return corrupt(_rungs, key, x, eps, replace)


def smear(
    key: Array, x: ArrayLike, eps: ArrayLike, *, factor: ArrayLike = 4.0, replace: Choice = "random"
) -> Corrupted:
    """Half of the directions stretched by anything from 1 to `factor`, which leaves no gap."""
    return corrupt(_smeared, key, x, eps, replace, factor)


def power_tail(
    key: Array, x: ArrayLike, eps: ArrayLike, *, power: ArrayLike = 2.2, replace: Choice = "random"
) -> Corrupted:
    """One direction with a Pareto tail of this `power` from ±2 on, which leaves no gap."""
    return corrupt(_tailed, key, x, eps, replace, power)
