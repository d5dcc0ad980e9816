"""The ways in which rows are not Gaussian, for the status: skew, heavy tails, groups, discreteness.

Bad rows can forge all of these, so no weight depends on them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import total
from jaxcov._numerics.sampling import subsample
from jaxcov._numerics.whitening import standardise, whiten
from jaxcov._runtime.kernels import once
from jaxcov._solvers import nulls
from jaxcov._solvers.filter.normality import MOSTLY_TIED
from jaxcov._solvers.problem import Problem, Solution
from jaxcov._status import Finding, flag

# From this share of a column's rows at its median on, ties are worth naming.
OFTEN_TIED = 0.15
# A column's skewness and excess kurtosis count from here on. What a filtered attack leaves is less.
SKEWNESS, KURTOSIS = 0.25, 1.0
# Kurtosis less squared skewness is at least this for any distribution with one mode (Klaassen,
# Mokveld and van Es 2000).
UNIMODAL = 186 / 125
# Moments are taken of values clipped at this many standard deviations.
CLIP = 6.0


def traits_of(problem: Problem, solution: Solution) -> Array:
    """The findings that the kept rows show beyond sampling noise."""
    x, weights, usable = subsample(problem.sampled, 0, problem.x, solution.weights, problem.usable)
    frame, shares = solution.frame, weights / total(weights)
    rounding, tied = problem.columns.rounding, problem.columns.tied
    values = jnp.where(weights[:, None] > 0, standardise(x, frame), 0)
    deviation = jnp.sqrt(shares @ values**2)
    values = once(jnp.clip(values / jnp.maximum(deviation, 1e-3), -CLIP, CLIP))
    skewness, kurtosis = shares @ values**3, shares @ values**4 - 3

    noise = float(np.sqrt(2 * np.log(len(tied)) + 12)) / jnp.sqrt(total(weights))
    skewed = jnp.abs(skewness) > jnp.maximum(6**0.5 * noise, SKEWNESS)
    heavy = kurtosis > jnp.maximum(2 * 24**0.5 * noise, KURTOSIS)
    # A flat column is 0.31 above the bound.
    lumpy = kurtosis + 3 - skewness**2 < UNIMODAL + 0.28 - noise
    shapes = (
        flag(Finding.SKEWED, skewed)
        | flag(Finding.HEAVY_TAILS, heavy & ~skewed)
        | flag(Finding.GROUPS, lumpy & (tied < OFTEN_TIED))
    )
    coarse = (tied < 1) & (tied >= jnp.where(rounding > 0, OFTEN_TIED, MOSTLY_TIED))
    return (
        jnp.bitwise_or.reduce(jnp.where((deviation > 1e-3) & (tied < MOSTLY_TIED), shapes, 0))
        | flag(Finding.DISCRETE, coarse.any() | problem.discrete)
        | flag(Finding.HEAVY_TAILS, nulls.has_heavy_tails(whiten(x, frame), usable, frame.rank))
    )
