"""Cells that the rest of their row does not explain, after cellMCD (Raymaekers and Rousseeuw 2024).

A cell is wrong if its residual, given the row's other trusted cells, is beyond its column's limit.
cellMCD revisits the columns in turn. Here every row takes out its worst cell until none is over its
limit, and then takes back those that the remaining cells explain after all.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxcov._numerics.conditioning import Gaussian, Limits, condition
from jaxcov._numerics.quantiles import quantile
from jaxcov._runtime import loops

# In Gaussian rows, one good cell in a hundred is beyond this many conditional standard deviations.
# No limit is narrower, and a cell's score is this at its limit.
FALSE_ALARMS = 0.01
CUTOFF = NormalDist().inv_cdf(1 - FALSE_ALARMS / 2)
# A cell this far out in a Gaussian column is distrusted from the start, so that it spoils no
# other's residual, nor the arithmetic.
WILD = 4.0
# The estimate trusts at least this share of each column, or a column could shrink without end.
TRUSTED = 0.75
ROUNDS = 3


class Residuals(NamedTuple):
    """Each cell against its row's other trusted cells. Both are (n, d)."""

    values: Array  # in conditional standard deviations, and 0 for a missing cell
    predicted: Array  # in the column's standard deviations from its mean


class CellTest(NamedTuple):
    limits: Limits  # on the residuals
    bounds: Array  # (2, d) like WILD, above each column's mean and below it

    @property
    def lost_variance(self) -> Array:
        """(d,) the share of a Gaussian's variance that is lost if the values beyond the limits are
        taken for typical ones."""
        return jnp.sum(self.limits.at_mean * norm.pdf(self.limits.at_mean), 0)

    def scores(self, residuals: Residuals) -> Array:
        return CUTOFF * self.limits.relative(*residuals)

    def residuals(self, normal: Gaussian, x: Array) -> Residuals:
        missing = ~jnp.isfinite(x)
        standard = jnp.where(missing, 0, normal.standardise(jnp.where(missing, 0, x)))

        def review(_: Array, last: tuple[Array, Residuals]) -> tuple[Array, Residuals]:
            found = condition(normal, x, missing | last[0], limits=self.limits)
            trusted = (found.filled @ normal.precision) * found.variance
            offsets = jnp.where(found.missing, standard - found.filled, trusted)
            variance = jnp.where(found.missing.all(1, keepdims=True), 1, found.variance)
            predicted = jnp.where(found.missing, found.filled, standard - trusted)
            residuals = Residuals(jnp.where(missing, 0, offsets / jnp.sqrt(variance)), predicted)
            return jnp.abs(self.scores(residuals)) > CUTOFF, residuals

        is_wild = (standard > self.bounds[0]) | (-standard > self.bounds[1])
        # Extreme cells that explain one another make an extreme row, and none of them is wrong.
        pull, precisions = standard @ normal.precision, jnp.diag(normal.precision)
        first = Residuals(pull / jnp.sqrt(precisions), standard - pull / precisions)
        is_wild &= jnp.abs(self.scores(first)) > CUTOFF
        return loops.fori_loop(0, ROUNDS, review, (is_wild, first))[1]


def gaussian_test(like: Array) -> CellTest:
    """The Gaussian test of cells, for as many columns as `like` has entries."""
    ones = jnp.ones((2, len(like)), like.dtype)
    return CellTest(Limits(CUTOFF * ones, slopes=0 * ones[0]), bounds=WILD * ones)


def distrusted(scores: Array, present: Array) -> Array:
    """The cells that an estimate leaves out. `present` are the cells' weights."""
    sizes = jnp.abs(scores)
    return sizes > jnp.maximum(CUTOFF, 1.01 * quantile(sizes, present, TRUSTED, bits=7))


def mostly_wrong(x: Any, wrong: Any) -> Any:
    """The rows in which most of the values are `wrong`. Such a row is judged whole.

    NumPy arrays stay on the host.
    """
    seen = abs(x) < np.inf
    return 2 * (wrong & seen).sum(1) > seen.sum(1)


def left_out_cells(x: Any, wrong: Any) -> Any:
    """The cells without which a row is judged: the `wrong` ones, unless they are most of it."""
    return wrong & ~mostly_wrong(x, wrong)[:, None]
