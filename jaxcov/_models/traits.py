"""The plain ways in which a table is not Gaussian: skew, heavy tails, groups, discrete columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.columns import Columns
from jaxcov._numerics.matrices import inverse_root
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._numerics.whitening import column_frame, standardise
from jaxcov._operator.points import total
from jaxcov._runtime.staging import stage
from jaxcov._solvers.nulls import HEAVY_WIDTH
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.tail import QUARTILE
from jaxcov._status import Finding, flag

# The rows that a table's shape is read from, at least and per column.
SURVEY_ROWS, SURVEY_ROWS_PER_COLUMN = 2048, 8
# A column with this share of its rows at the median is a flag or a count, and no rounded Gaussian.
# From the smaller share on, ties are worth naming.
MOSTLY_TIED, OFTEN_TIED = 0.45, 0.15
# A column's skewness and excess kurtosis count from here on. What a filtered attack leaves is less.
SKEWNESS, KURTOSIS = 0.25, 1.0
# Kurtosis less squared skewness is at least this for any law with one mode (Klaassen, Mokveld and
# van Es 2000).
UNIMODAL = 186 / 125
# Moments are taken of values clipped at this many standard deviations.
CLIP = 6.0
RIDGE = 1e-4


class Shapes(NamedTuple):
    """Each column's skewness and excess kurtosis."""

    skewness: Array
    kurtosis: Array

    @property
    def lumpiness(self) -> Array:
        """Positive only for a column with several modes."""
        return UNIMODAL - (self.kurtosis + 3 - self.skewness**2)


def column_shapes(x: Array, weights: Array, columns: Columns) -> Shapes:
    shares = weights / total(weights)
    values = jnp.where(weights[:, None] > 0, standardise(x, column_frame(columns)), 0)
    values -= (shares @ values)[None]
    deviation = jnp.sqrt(shares @ values**2)
    values = jnp.clip(values / jnp.maximum(deviation, 1e-3)[None], -CLIP, CLIP)
    return Shapes(shares @ values**3, jnp.where(deviation > 1e-3, shares @ values**4 - 3, 0))


def _named(shapes: Shapes, columns: Columns, count: Array) -> Array:
    """The findings that the columns' moments show beyond sampling noise."""
    noise = float(np.sqrt(2 * np.log(len(columns.tied)) + 12)) / jnp.sqrt(count)
    continuous = columns.tied < MOSTLY_TIED
    skewed = jnp.abs(shapes.skewness) > jnp.maximum(6**0.5 * noise, SKEWNESS)
    heavy = shapes.kurtosis > jnp.maximum(2 * 24**0.5 * noise, KURTOSIS)
    # A flat column has a lumpiness of −0.31.
    lumpy = (shapes.lumpiness > noise - 0.28) & (columns.tied < OFTEN_TIED)
    return (
        flag(Finding.SKEWED, jnp.any(skewed & continuous))
        | flag(Finding.HEAVY_TAILS, jnp.any(heavy & continuous & ~skewed))
        | flag(Finding.GROUPS, lumpy.any())
    )


def length_width(x: Array, usable: Array, columns: Columns, eps: Array) -> Array:
    """The interquartile range of the whitened rows' log lengths, over that of Gaussian rows."""
    rows = standardise(x, column_frame(columns), 1e6)
    norms = jnp.sum(rows**2, 1)
    cut = quantile(norms, usable, 1 - jnp.maximum(eps, 0.1), bits=6)
    shares = jnp.where(norms <= 1.02 * cut, usable, 0)
    shares /= total(shares)
    rows -= (shares @ rows)[None]
    covariance = (shares[:, None] * rows).T @ rows
    ridge = RIDGE * jnp.maximum(jnp.diag(covariance), 1)
    transform = inverse_root(covariance + jnp.diag(ridge))
    # Collinear columns give the lengths fewer degrees of freedom.
    whitened = transform.T @ covariance @ transform
    freedom = jnp.maximum(jnp.trace(whitened) ** 2 / (jnp.sum(whitened**2) + 1e-20), 1)
    lengths = jnp.sum((rows @ transform) ** 2, 1, keepdims=True) + jnp.zeros((1, 2), x.dtype)
    low, high = quantile(lengths, usable, jnp.asarray([0.25, 0.75], x.dtype), bits=10) + 1e-10
    # Wilson and Hilferty's quartiles of χ².
    middle, step = 1 - 2 / (9 * freedom), QUARTILE * jnp.sqrt(2 / (9 * freedom))
    return jnp.log(high / low) / (3 * jnp.log((middle + step) / (middle - step)))


class Traits(NamedTuple):
    """Findings about weighted rows, by how much they prove."""

    certain: Array  # no eps of bad rows among Gaussian ones could account for these
    plain: Array  # these are beyond sampling noise
    hinted: Array  # these are worth naming once the Gaussian model has failed anyway
    lumpiness: Array  # of each column


@stage()
def survey(problem: Problem, weights: Array) -> Traits:
    columns, eps, d = problem.columns, problem.eps, problem.x.shape[1]
    # The share of bad rows that may be left. Trimming more makes a small table look heavy-tailed.
    left = eps - (1 - weights.sum() / total(problem.usable))
    size = max(SURVEY_ROWS, SURVEY_ROWS_PER_COLUMN * d)
    x, weights = subsample(sample_rows(problem.key, problem.usable, d, size), 0, problem.x, weights)
    count, shapes = total(weights), column_shapes(x, weights, columns)
    width = jnp.where(count > 2 * d + 10, length_width(x, weights, columns, left), 1)
    noise = 4.5 / jnp.sqrt(count)
    # Replacing eps of Gaussian rows can move each quartile by eps of the rows, so from a quarter on
    # it can move them anywhere.
    possible = 1 + 3 * eps / jnp.maximum(1 - 4 * eps, 1e-6) + noise
    varies = columns.tied < 1
    discrete = jnp.any(varies & (columns.tied >= jnp.maximum(MOSTLY_TIED, eps + 0.1)))
    coarse = jnp.any(varies & (columns.rounding > 0) & (columns.tied >= OFTEN_TIED))
    return Traits(
        certain=flag(Finding.DISCRETE, discrete | problem.discrete)
        | flag(Finding.HEAVY_TAILS, width > possible),
        plain=_named(shapes, columns, count)
        | flag(Finding.HEAVY_TAILS, width > jnp.maximum(HEAVY_WIDTH, 1 + noise)),
        hinted=flag(Finding.DISCRETE, coarse) | flag(Finding.HEAVY_TAILS, width > HEAVY_WIDTH),
        lumpiness=shapes.lumpiness,
    )
