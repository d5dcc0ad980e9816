"""The plain ways in which a table is not Gaussian: skew, heavy tails, groups, discrete columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.columns import Columns
from jaxcov._numerics.distances import NEAREST, QUARTILE, chi_squared, trim_by_length
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._numerics.whitening import column_frame, ridge_whitening, standardise
from jaxcov._operator.points import total
from jaxcov._runtime.kernels import once
from jaxcov._runtime.staging import stage
from jaxcov._solvers.nulls import HEAVY_WIDTH
from jaxcov._solvers.problem import Problem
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
# Added to each standardised column's variance, which is 2.2 if it is Gaussian.
RIDGE = 2e-4


class Shapes(NamedTuple):
    """Each column's skewness and excess kurtosis."""

    skewness: Array
    kurtosis: Array

    @property
    def lumpiness(self) -> Array:
        """Positive only for a column with several modes."""
        return UNIMODAL - (self.kurtosis + 3 - self.skewness**2)


def column_shapes(x: Array, weights: Array, columns: Columns) -> Shapes:
    def mean(values: Array) -> Array:
        return jnp.sum(shares * values, 0)

    shares = (weights / total(weights))[:, None]
    values = standardise(x, column_frame(columns))
    values -= mean(values)
    deviation = jnp.sqrt(mean(values**2))
    values = once(jnp.clip(values / jnp.maximum(deviation, 1e-3), -CLIP, CLIP))
    return Shapes(mean(values**3), jnp.where(deviation > 1e-3, mean(values**4) - 3, 0))


def _named(shapes: Shapes, columns: Columns, count: Array) -> Array:
    """The findings that the columns' moments show beyond sampling noise."""
    noise = float(np.sqrt(2 * np.log(len(columns.tied)) + 12)) / jnp.sqrt(count)
    continuous = columns.tied < MOSTLY_TIED
    skewed = jnp.abs(shapes.skewness) > jnp.maximum(6**0.5 * noise, SKEWNESS)
    heavy = shapes.kurtosis > jnp.maximum(2 * 24**0.5 * noise, KURTOSIS)
    # A flat column has a lumpiness of −0.31.
    lumpy = (shapes.lumpiness > noise - 0.28) & (columns.tied < OFTEN_TIED)
    by_column = (
        flag(Finding.SKEWED, skewed & continuous)
        | flag(Finding.HEAVY_TAILS, heavy & continuous & ~skewed)
        | flag(Finding.GROUPS, lumpy)
    )
    return jnp.bitwise_or.reduce(by_column)


def length_width(x: Array, weights: Array, columns: Columns, left_out: Array) -> Array:
    """The interquartile range of the whitened rows' log lengths, over that of Gaussian rows."""
    rows = standardise(x, column_frame(columns))
    shortest = trim_by_length(jnp.sum(rows**2, 1), weights, left_out)
    mean, transform = ridge_whitening(rows, shortest, jnp.full_like(columns.scale, RIDGE))
    norms = jnp.sum(((rows - mean) @ transform) ** 2, 1) + NEAREST
    low, high = (quantile(norms, weights, level) for level in (0.25, 0.75))
    # Collinear columns give the lengths fewer degrees of freedom.
    freedom = jnp.maximum(
        jnp.sum(jnp.where(shortest > 0, shortest * norms, 0)) / total(shortest), 1
    )
    gaussian = chi_squared(freedom, np.array([-QUARTILE, QUARTILE], "f4"))
    return once(jnp.log(high / low) / jnp.log(gaussian[1] / gaussian[0]))


class Traits(NamedTuple):
    """Findings about weighted rows, by how much they prove."""

    certain: Array  # no eps of bad rows among Gaussian ones could account for these
    plain: Array  # these are beyond sampling noise
    hinted: Array  # these are worth naming once the Gaussian model has failed anyway


@stage()
def survey(problem: Problem, weights: Array) -> Traits:
    columns, eps, d = problem.columns, problem.eps, problem.x.shape[1]
    # The share of bad rows that may be left. Trimming more makes a small table look heavy-tailed.
    left = eps - (1 - weights.sum() / total(problem.usable))
    size = max(SURVEY_ROWS, SURVEY_ROWS_PER_COLUMN * d)
    x, weights = subsample(sample_rows(problem.key, problem.usable, d, size), 0, problem.x, weights)
    count, shapes = total(weights), column_shapes(x, weights, columns)
    width = jnp.where(
        count > 2 * d + 10,
        length_width(x, weights, columns, jnp.maximum(left, 0.1)),
        1,
    )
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
    )
