"""Robust facts about single columns: where they lie, how wide they are, how they are rounded."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.blocks import Blocks, is_long, map_rows, sum_over_rows
from jaxcov._numerics.quantiles import SLOTS, hash_rows, histogram, quantile
from jaxcov._runtime import loops
from jaxcov._runtime.branching import in_turn_on_cpu
from jaxcov._runtime.kernels import once, put, sum_and_squares, take
from jaxcov._runtime.staging import stage

# Mantissa digits of the scale. Rescaling a column then moves its standardised values by < 1e-3.
SCALE_BITS = 11
# A Gaussian rounded to steps of h times its scale ties h / 3.7 of its values at the median. The
# scale itself is a whole number of steps, so h is at most 1.
STEP_PER_TIE = 3.7
# In a column that is mostly one value, bad cells can be most of the others, and so set its scale.
# Its own is then taken to be at most NARROW_FACTOR times the deviation at this quantile.
NARROW_LEVEL, NARROW_FACTOR = 0.05, 10.0
# A sample's median and scale will do if they have this share of all the rows on either side, give
# or take FEW_CELLS of them.
QUARTER, FEW_CELLS = 0.25, 0.005


class Columns(NamedTuple):
    centre: Array
    scale: Array  # always positive
    rounding: Array  # the step between neighbouring values in units of the scale, or zero
    tied: Array  # the share of the rows that equal the centre
    narrowing: Array  # the column's own scale over `scale`: under 1 if bad cells have set that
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
    x, cells = x.T, jnp.broadcast_to(usable.reshape(len(x), -1), x.shape).T
    levels = np.array([0.5, 0.5, NARROW_LEVEL], x.dtype)
    bits = np.array([64, SCALE_BITS, 3], np.int32)

    def find(number: Array, found: Array) -> Array:
        """The median, and then two quantiles of the nonzero deviations from it."""
        offsets = jnp.where(number > 0, jnp.abs(x - found[0, :, None]), x)
        offsets = jnp.where((number > 0) & (offsets == 0), jnp.nan, offsets)
        level, digits = take(jnp.asarray(levels), number), take(jnp.asarray(bits), number)
        return put(found, number, quantile(offsets.T, usable, level, digits))

    centre, spread, narrow = loops.fori_loop(
        int(centered), 3, find, jnp.zeros((3, len(x)), x.dtype)
    )
    # A constant column has no unit of its own, so it borrows one.
    narrowest = jnp.min(jnp.where(spread > 0, spread, jnp.inf))
    borrowed = jnp.where(jnp.isfinite(narrowest), narrowest, 1)
    scale = jnp.where(spread > 0, spread, jnp.where(centre != 0, jnp.abs(centre), borrowed))
    scale = once(jnp.minimum(scale, jnp.finfo(x.dtype).max / 8))

    deviation = jnp.abs(x - centre[:, None])
    # Rounding ties values everywhere. A point mass ties them at the median at most.
    is_at_spread = jnp.abs(deviation - scale[:, None]) < 2.0 ** (1 - SCALE_BITS) * scale[:, None]
    # Bad cells lie beyond a valley, where a column's own values would go on.
    is_near, is_within = (deviation <= factor * narrow[:, None] for factor in (1.5, NARROW_FACTOR))
    apart, is_tie = jnp.where(deviation > 0, cells, 0), (deviation == 0) & (cells > 0)
    counted = jnp.stack([apart * is_at_spread, apart * (2.0 * is_near - is_within), is_tie])
    differing, (at_spread, valley, ties) = apart.sum(1), counted.sum(-1)
    tied, has_valley = once(1 - differing / jnp.maximum(cells.sum(1), 1e-6)), valley > 0
    rounded = (at_spread > 0.5 * tied * differing) & (ties > 2)
    step = jnp.minimum(STEP_PER_TIE * tied, 1)
    # One value that differs from a constant is no step of it.
    narrowing = jnp.where(has_valley, NARROW_FACTOR * narrow / scale, 1)
    narrowing = jnp.clip(jnp.where(differing > 1.5, narrowing, 0), 1e-9, 1)
    return Columns(
        centre=centre,
        scale=scale,
        rounding=once(jnp.where(rounded, step, 0)),
        tied=tied,
        narrowing=once(jnp.where((tied > 0.5) & (tied < 1), narrowing, 1)),
    )


def confirm_columns(
    columns: Columns, x: Array, usable: Array, *, centered: bool
) -> tuple[Columns, Array]:
    """A sample's description with the ties of all the rows, and whether they bear the rest out."""

    def shares(rows: Array, weights: Array) -> Array:
        offsets = (rows - columns.centre) / columns.scale
        tests = offsets < 0, offsets == 0, abs(offsets) < 0.5, abs(offsets) < 2
        cells = jnp.where(jnp.isfinite(rows), weights[:, None], 0)
        return jnp.stack([jnp.where(test, cells, 0).sum(0) for test in (True, *tests)])

    sums = sum_over_rows(shares, Blocks(x) if is_long(x) else x, usable)
    below, tied, near, within = jnp.minimum(sums[1:] / jnp.maximum(sums[0], 1e-6), 1)
    is_middle = centered | (below <= 1 - QUARTER) & (below + tied >= QUARTER)
    # Only values that differ from the centre say anything of the scale, and a few say little.
    spare = QUARTER * (1 - tied) - FEW_CELLS
    is_scale = (within - tied >= spare) & (1 - near >= spare)
    rounding = jnp.minimum(columns.rounding, STEP_PER_TIE * tied)
    return columns._replace(tied=tied, rounding=rounding), jnp.all(is_middle & is_scale)


def lattice_steps(columns: Columns, eps: Array) -> Array:
    """How coarse each column is, in units of its scale: its rounding step, or the like for a column
    with more rows at the median than bad ones could account for, such as one that is half zeros."""
    crowded = (columns.tied > jnp.minimum(1.3 * eps, eps + 0.05) + 0.02) & (columns.tied < 1)
    steps = jnp.where(crowded, jnp.minimum(STEP_PER_TIE * columns.tied, 1), columns.rounding)
    return once(steps * columns.narrowing)


@stage()
def repeat_share(x: Array, weights: Array) -> Array:
    """The chance that two different rows, drawn by weight, are identical."""

    def slots(rows: Array) -> Array:
        # A TPU cannot read a float64 as integers, so it is split into two float32.
        single = rows.astype(jnp.float32)
        if rows.dtype != single.dtype:
            single = jnp.hstack([single, (rows - single).astype(jnp.float32)])
        bits = lax.bitcast_convert_type(jnp.where(single == 0, 0, single), jnp.uint32)
        return hash_rows(bits ^ (bits >> 15))

    mass = histogram(map_rows(slots, x), weights, SLOTS)
    weight, own = sum_and_squares(weights)
    return (jnp.sum(mass**2) - own) / jnp.maximum(weight**2 - own, 1) - 1 / SLOTS
