"""What a fit makes of rows with holes or wrong cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits.metric import Metric
from jaxcov._fits.moments import Moments
from jaxcov._models.cells import CellTest, gaussian_test
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian
from jaxcov._numerics.distances import NEAREST
from jaxcov._numerics.skew import Unskewing


def fitted_gaussian(metric: Metric, coarseness: Array | float = 0.0) -> Gaussian:
    location, covariance = metric.moments
    return gaussian(location, metric.frame.scale, covariance, coarseness)


class CellModel(NamedTuple):
    """How a cellwise fit tests cells."""

    moments: Moments  # that the residuals come from
    test: CellTest
    floor: Array  # no cell is expected to lie under this
    # If given, the moments and all the fit's tests are for columns on these scales.
    unskewing: Unskewing | None = None


def floor_under(x: Array, is_trusted: Array, zero: Array) -> Array:
    """A linear prediction can be negative where no value is. `zero` is the table's own."""
    lowest = jnp.where(is_trusted, x, jnp.inf).min(0)
    is_positive = (lowest >= zero - 1e-6 * jnp.abs(zero)) & jnp.isfinite(lowest)
    return jnp.where(is_positive, lowest / 2 + zero / 2, -jnp.inf)


def filled(metric: Metric, x: Array, holes: Array, cells: CellModel | None) -> Array:
    """The rows with conditional means in these holes."""
    law = fitted_gaussian(metric)
    means = law.restore(condition(law, x, holes).filled)
    return jnp.where(holes, means if cells is None else jnp.maximum(means, cells.floor), x)


def as_judged(metric: Metric, cells: CellModel | None, x: Array) -> tuple[Metric, Array]:
    """The estimate and the rows on the scales that the tests are for."""
    if cells is None or cells.unskewing is None:
        return metric, x
    return metric._replace(moments=cells.moments), cells.unskewing.in_place(x)


def as_complete(metric: Metric, x: Array) -> tuple[Array, Array]:
    """For a row with holes, the whole row that points the same way and is as unlikely, and the row
    with conditional means in its holes."""
    holes, law = ~jnp.isfinite(x), fitted_gaussian(metric)
    found = condition(law, x, holes)
    whole = jnp.maximum(full_distance(law, found), NEAREST)
    stretch = jnp.sqrt(whole / law.distance(found.filled))[:, None]
    rows = jnp.where(holes, law.restore(found.filled), x)
    longer = jnp.where(holes.any(1, keepdims=True), law.mean + stretch * (rows - law.mean), rows)
    return jnp.where(holes.all(1, keepdims=True), jnp.nan, longer), rows


def cell_scores(
    metric: Metric, coarseness: Array | None, cells: CellModel | None, x: Array
) -> Array:
    """A fit without a test of its own has the Gaussian one, under its estimate."""
    metric, cells, x = lax.stop_gradient((metric, cells, as_judged(metric, cells, x)[1]))
    metric = metric if cells is None else metric._replace(moments=cells.moments)
    law = fitted_gaussian(metric, 0.0 if coarseness is None else coarseness)
    test = gaussian_test(law.mean) if cells is None else cells.test
    return test.scores(test.residuals(law, x))
