"""Weights near uniform: the capped simplex, and a budget on the weight that is removed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.quantiles import BITS_PER_LAUNCH, quantile
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage

# A row's log weight falls no further than this below the largest, where it counts as zero.
LOG_FLOOR = -60.0
# The bits that take the projection's shift from [0, −LOG_FLOOR] to float32 resolution.
PROJECTION_BITS = 28
# Tests overshoot a little, and flag a stray good row, so they may want this much more weight than
# eps before the status says that eps is too small.
OVERSHOOT = 1.35
STRAY_ROWS = 3


def removal_budget(eps: Array) -> Array:
    """The share of the weight that a solver may remove."""
    return jnp.minimum(2 * eps, 0.5)


def allowance(eps: Array, rows: Array) -> Array:
    """The most weight that can pass for eps of this many rows."""
    return jnp.minimum(OVERSHOOT * eps * rows + jnp.sqrt(eps * rows), removal_budget(eps) * rows)


@stage()
def project_capped(log_weights: Array, usable: Array, mass: Array) -> Array:
    """The KL projection onto {0 ≤ w ≤ usable, Σw = mass}, in logarithms: min(0, log w + shift)."""
    top = jnp.max(jnp.where(usable > 0, log_weights, -jnp.inf))
    log_weights = jnp.where(usable > 0, jnp.maximum(log_weights - top, LOG_FLOOR), LOG_FLOOR)
    weights = jnp.exp(log_weights)

    def search(bits: int) -> Array:
        fractions = jnp.arange(1, 1 << bits, dtype=weights.dtype) / (1 << bits)

        def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, width = bracket
            masses = jax.vmap(
                lambda shift: jnp.sum(usable * jnp.minimum(weights * jnp.exp(shift), 1))
            )
            short = jnp.sum(masses(low + width * fractions) < mass, dtype=weights.dtype)
            return low + short * width / (1 << bits), width / (1 << bits)

        start, width = loops.fori_loop(
            0, -(-PROJECTION_BITS // bits), narrow, (low, -LOG_FLOOR - low)
        )
        return start + width

    low = jnp.log(jnp.maximum(mass, 1e-6) / jnp.maximum(usable.sum(), 1))
    shift = loops.by_platform(cpu=lambda: search(1), accelerator=lambda: search(BITS_PER_LAUNCH))
    return jnp.where(mass < usable.sum(), jnp.minimum(log_weights + shift, 0), 0)


def take_largest(values: Array, weights: Array, amount: Array) -> Array:
    """The part of `weights`, `amount` in all, that lies on the largest values. Ties share."""
    tiny = jnp.finfo(weights.dtype).tiny
    cut = -quantile(-values, weights, jnp.minimum(amount / jnp.maximum(weights.sum(), tiny), 1))
    above, level = jnp.where(values > cut, weights, 0), jnp.where(values == cut, weights, 0)
    return above + level * jnp.clip((amount - above.sum()) / jnp.maximum(level.sum(), tiny), 0, 1)


@stage()
def spend_budget(wanted: Array, evidence: Array, usable: Array, budget: Array) -> Array:
    """The weights `wanted`, but with at most `budget` removed: the weakest evidence is spared."""
    removed = usable - wanted
    return loops.cond(
        removed.sum() > budget,
        lambda: usable - take_largest(evidence, removed, budget),
        lambda: wanted,
    )
