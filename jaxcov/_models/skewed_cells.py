"""Judging a skewed column's cells on a scale where its centre is Gaussian."""

import jax.numpy as jnp
from jax import Array

from jaxcov._models import cells
from jaxcov._numerics import skew
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.distances import QUARTILE
from jaxcov._numerics.quantiles import quantiles
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._numerics.skew import Unskewing
from jaxcov._numerics.whitening import column_frame, standardise
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

ROWS = 2048
# The scale starts as the column's own, and is refitted to the cells within TRUSTED deviations on
# it. A natural tail is let in step by step, while errors that stand apart stay out.
STEPS, TRUSTED = 6, 2.8


@stage()
def choose_scales(problem: Problem) -> Unskewing:
    columns, d = problem.columns, problem.x.shape[1]
    rows = sample_rows(problem.key, problem.usable, d, ROWS)
    x, usable = subsample(rows, 0, problem.x, problem.usable)
    present = jnp.where(jnp.isfinite(x), usable[:, None], 0)
    values = standardise(x, column_frame(columns))
    # A floor such as zero, with too many cells to be errors, says nothing of the others' scale.
    on_floor = present * (values == jnp.where(present > 0, values, jnp.inf).min(0))
    has_floor = on_floor.sum(0) > (1 - cells.TRUSTED) * present.sum(0)
    present -= has_floor * on_floor
    steps = jnp.where(has_floor, columns.rounding, lattice_steps(columns, problem.eps))

    def refit(_: Array, last: Unskewing) -> Unskewing:
        trusted = jnp.where(jnp.abs(last.forward(values)) < TRUSTED, present, 0)
        return skew.fit_unskewing(quantiles(values, trusted, skew.LEVELS))

    zeros = jnp.zeros_like(columns.scale)
    found = loops.fori_loop(0, STEPS, refit, Unskewing(zeros, zeros + 1 / QUARTILE, zeros))
    is_real = skew.is_significant(found, present.sum(0), steps)
    return Unskewing(
        centre=columns.centre + columns.scale * found.centre,
        scale=columns.scale * found.scale,
        skew=jnp.where(is_real, found.skew, 0),
    )


@stage()
def unskewed(scales: Unskewing, x: Array) -> Array:
    """The rows on those scales. Near a column's centre they are as they were, so what is known of
    the columns still holds."""
    changed = (scales.skew != 0) & jnp.isfinite(x)
    return jnp.where(
        changed, scales.centre + scales.scale * scales.forward(jnp.where(changed, x, 0)), x
    )


def restored(scales: Unskewing, means: Array, variances: Array) -> Array:
    """The means, in the columns' own units, of cells that are Gaussian on those scales."""
    deviates = (means - scales.centre + scales.skew * variances / (2 * scales.scale)) / scales.scale
    return jnp.where(scales.skew != 0, scales.backward(deviates), means)
