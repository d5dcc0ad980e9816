"""The starting bound of the paper's Lemma 3.1: the covariance of the shortest rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.distributions import trim_by_length
from jaxcov._operator.whitening import Whitening, column_scaling, fit_whitening, standardise
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# Among a few distinct rows, trimming one of them takes a dimension away for good. So there only
# rows three times as long as the cut are trimmed.
DISCRETE_SLACK = 9.0


class Start(NamedTuple):
    weights: Array
    whitening: Whitening
    products: Array


@stage()
def shortest_rows(problem: Problem, left_out: Array) -> Array:
    """All but this share of the rows, by standardised norm, so that no far row can mask itself.

    At least (n + d + 1)/2 rows are kept: fewer could span a subspace by their number alone.
    """
    x, usable = problem.x, problem.usable
    norms = map_rows(lambda rows: jnp.sum(standardise(rows, problem.columns) ** 2, 1), x)
    most = 0.5 - (x.shape[1] + 1) / (2 * jnp.maximum(usable.sum(), 1))
    slack = jnp.where(problem.discrete, DISCRETE_SLACK, 1)
    return trim_by_length(norms, usable, jnp.maximum(jnp.minimum(left_out, most), 0), slack)


@stage("centered")
def trimmed_start(problem: Problem, *, centered: bool) -> Start:
    """The shortest rows, and their whitening."""
    weights = shortest_rows(problem, problem.eps)
    whitening = column_scaling(problem.columns)
    return Start(weights, *fit_whitening(problem.x, weights, whitening, centered=centered))
