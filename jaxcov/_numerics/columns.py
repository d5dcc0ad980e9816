"""Robust facts about single columns: where they lie, how wide they are, how they are rounded."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.quantiles import SLOTS, hash_rows, histogram, quantile
from jaxcov._runtime.batching import in_turn_on_cpu
from jaxcov._runtime.kernels import once
from jaxcov._runtime.staging import stage

# Mantissa digits of the scale. Rescaling a column then moves its standardised values by < 1e-3.
SCALE_BITS = 11
# A Gaussian rounded to steps of h times its scale ties h / 3.7 of its values at the median. The
# scale itself is a whole number of steps, so h is at most 1.
STEP_PER_TIE = 3.7


class Columns(NamedTuple):
    centre: Array
    scale: Array  # always positive
    rounding: Array  # the step between neighbouring values in units of the scale, or zero
    tied: Array  # the share of the rows that equal the centre
    # The values' noise beyond the working type's, as shares of a column's centre and of its spread.
    roundoff: Array | np.ndarray | None = None


def finite_rows(x: Array) -> Array:
    """1 for each row without NaN or infinity, else 0. A sum that cannot overflow finds them
    several times faster than a test of every entry."""
    return jnp.isfinite(jnp.sum(x * (0.5 / x.shape[1]), 1)).astype(x.dtype)


@in_turn_on_cpu
@stage("centered")
def describe_columns(x: Array, usable: Array, *, centered: bool) -> Columns:
    """The median, and the median of the nonzero deviations from it, over the usable rows.

    Leaving out the zero deviations keeps the scale positive when most values are tied.
    `usable` may also weigh each cell.
    """
    cells = jnp.broadcast_to(usable.reshape(len(x), -1), x.shape)
    centre = jnp.zeros(x.shape[1], x.dtype) if centered else quantile(x, usable, 0.5)
    deviation = jnp.abs(x - centre)
    apart = jnp.where(deviation > 0, cells, 0)
    tied = once(1 - apart.sum(0) / jnp.maximum(cells.sum(0), 1e-6))
    spread = quantile(deviation, usable, (1 + tied) / 2, bits=SCALE_BITS)

    # A constant column has no unit of its own, so it borrows one.
    narrowest = jnp.min(jnp.where(spread > 0, spread, jnp.inf))
    borrowed = jnp.where(jnp.isfinite(narrowest), narrowest, 1)
    scale = jnp.where(spread > 0, spread, jnp.where(centre != 0, jnp.abs(centre), borrowed))
    scale = once(jnp.minimum(scale, jnp.finfo(x.dtype).max / 8))

    # Rounding ties values everywhere. A point mass ties them at the median at most.
    at_spread = jnp.where(jnp.abs(deviation / scale - 1) < 2.0 ** (1 - SCALE_BITS), apart, 0)
    rounded = at_spread.sum(0) > 0.5 * tied * apart.sum(0)
    step = jnp.minimum(STEP_PER_TIE * tied, 1)
    return Columns(
        centre,
        scale,
        once(
            jnp.where(rounded & (tied * cells.sum(0) > 2.5 * jnp.maximum(usable.max(), 1)), step, 0)
        ),
        tied,
    )


def lattice_steps(columns: Columns, eps: Array) -> Array:
    """How coarse each column is, in units of its scale: its rounding step, or the like for a column
    with more rows at the median than bad ones could account for, such as one that is half zeros."""
    crowded = (columns.tied > jnp.minimum(1.3 * eps, 0.2) + 0.02) & (columns.tied < 1)
    return once(jnp.where(crowded, jnp.minimum(STEP_PER_TIE * columns.tied, 1), columns.rounding))


@stage()
def repeat_share(x: Array, weights: Array) -> Array:
    """The chance that two different rows, drawn by weight, are identical."""
    # A TPU cannot read a float64 as integers, so it is split into two float32.
    single = x.astype(jnp.float32)
    if x.dtype != single.dtype:
        single = jnp.hstack([single, (x - single).astype(jnp.float32)])
    bits = lax.bitcast_convert_type(jnp.where(single == 0, 0, single), jnp.uint32)
    mass = histogram(hash_rows(bits ^ (bits >> 15)), weights, SLOTS)
    pairs = jnp.maximum(weights.sum() ** 2 - jnp.sum(weights**2), 1)
    return (jnp.sum(mass**2) - jnp.sum(weights**2)) / pairs - 1 / SLOTS
