"""Keeping a regression's rare categories from passing for groups of bad rows.

A predictor that is mostly one value, such as a dummy, marks a category. If the filter cuts its
rows, the coefficient is lost, or else is set at will by bad rows that hold small values there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._fits.precision import Units
from jaxcov._numerics.blocks import total
from jaxcov._numerics.columns import SCALE_BITS, Columns
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.simplex import STRAY_ROWS, removal_budget
from jaxcov._operator.whitening import ridge_whitening, standardise
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# A category has at least this share of the rows. Fewer far values are stray ones.
RAREST = 0.005
# A row with a predictor that is this many scales out has no say in the categories' rough effects.
FAR = 10.0


def _with_steps_of_categories(problem: Problem, units: Units) -> Columns:
    """The columns, with scales for the predictors that bad rows cannot shrink.

    That of a 0/1 predictor is 1. That of another rare one is the largest value that several rows
    reach: a far value that is kept can only draw the coefficient toward zero.
    """
    columns, usable, d = problem.columns, problem.usable, len(units.unit)
    centre, scale, tied = columns.centre[:d], columns.scale[:d], columns.tied[:d]
    deviations, one = jnp.abs(problem.x[:, :d] - centre), 1 / units.unit
    is_dummy = (tied > 0.5) & jnp.isin(units.restore(centre), np.arange(2))
    is_dummy &= usable @ (deviations == one) > 0
    several = jnp.clip(STRAY_ROWS / total(usable), RAREST, 0.5)
    largest = quantile(deviations, usable, 1 - several, bits=SCALE_BITS)
    scale = jnp.where(1 - tied < removal_budget(problem.eps), jnp.maximum(largest, scale), scale)
    return columns._replace(
        scale=columns.scale.at[:d].set(jnp.where(is_dummy, one, scale)),
        narrowing=columns.narrowing.at[:d].set(1),  # the smallest values must not set a step
    )


def _rough_slopes(x: Array, y: Array, usable: Array) -> Array:
    """Least squares on standardised rows, with weights that leave a far target almost no pull."""
    weights = usable * (jnp.abs(x).max(1) < FAR) / jnp.maximum(jnp.abs(y).max(1), 1) ** 2
    mean, transform = ridge_whitening(x, weights, jnp.full(x.shape[1], 1e-20, x.dtype))
    shares = weights[:, None] / total(weights)
    return transform @ (((x - mean) @ transform).T @ (shares * y))


@stage()
def sparing_categories(problem: Problem, units: Units) -> Problem:
    """The problem on rows (x, y), with the categories' effects taken out of the targets.

    A large effect would show as a separate group in a target's column. Taking it out is a linear
    change, which leaves every residual as it is. `units` are the predictors'.
    """
    columns, d = _with_steps_of_categories(problem, units), len(units.unit)
    x, y = jnp.split(standardise(problem.x, columns), [d], 1)
    slopes = jnp.where(columns.tied[:d, None] > 0.5, _rough_slopes(x, y, problem.usable), 0)
    effects = x @ jnp.nan_to_num(slopes) * columns.scale[d:]
    return problem._replace(x=problem.x - jnp.pad(effects, ((0, 0), (d, 0))), columns=columns)
