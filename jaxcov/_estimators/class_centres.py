"""A robust centre for each class, so that the filter can take all the classes' rows together.

A centre is a trimmed mean. Medians would break the exact relations among the columns.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import row_sums
from jaxcov._numerics.distributions import chi_squared
from jaxcov._numerics.quantiles import quantile
from jaxcov._operator.whitening import Whitening, standardise, whiten
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem

# A centre moves this often to the mean of its nearest half. The last step takes in all the rows
# within ORDINARY normal deviates, so that a clean class gets nearly its own mean.
STEPS, ORDINARY = 4, 2.5
# Wrong labels from a class that is this many times as large can outnumber a class's own rows. Those
# are told apart so long as they are at least OWN of the rows with its label.
LARGER, OWN = 2.0, 0.2


def members_of(labels: Array, weights: Array, classes: int) -> Array:
    """(n, k) each row's weight in its own class."""
    return jnp.where(labels[:, None] == np.arange(classes, dtype=np.int32), weights[:, None], 0)


@stage("classes")
def about_centres(
    problem: Problem, labels: Array, whitening: Whitening, *, classes: int
) -> tuple[Array, Array]:
    """The rows with every class moved to the columns' centre, and by how much each was moved.

    Distances are taken under the `whitening`.
    """
    members, x = members_of(labels, problem.usable, classes), problem.x
    standard, own = standardise(x, problem.columns), jnp.sign(members)
    rank = jnp.maximum(whitening.rank, 1)
    slack = chi_squared(rank, ORDINARY) / chi_squared(rank, 0.0)

    def means_of(weights: Array) -> Array:
        return (weights / (weights.sum(0) + 1e-30)).T @ standard * problem.columns.scale

    def trimmed_means(weights: Array) -> tuple[Array, Array]:
        """The centres, and the squared distance within which a row is ordinary for each."""

        def concentrate(step: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            norms = row_sums(whiten(x - own @ last[0], whitening) ** 2)[:, None]
            median = quantile(jnp.broadcast_to(norms, weights.shape), weights, 0.5)
            limits = median * jnp.where(step == STEPS - 1, slack, 1)
            return means_of(weights * (norms <= limits)), limits

        return loops.fori_loop(0, STEPS, concentrate, (means_of(weights), weights[0]))

    centres, limits = trimmed_means(members)
    whitened, sizes = whiten(x, whitening), members.sum(0)
    places = centres / whitening.scale @ whitening.transform
    norms = loops.scan(lambda _, place: (None, row_sums((whitened - place) ** 2)), None, places)[1]
    is_larger = sizes > LARGER * (own @ sizes)[:, None]
    strays = members * jnp.any(is_larger & (limits >= norms.T), 1, keepdims=True)
    are_wrong = strays.sum(0) <= jnp.minimum(problem.eps * sizes.sum(), (1 - OWN) * sizes)
    centres, _ = trimmed_means(members - strays * are_wrong)
    return x - own @ centres, centres
