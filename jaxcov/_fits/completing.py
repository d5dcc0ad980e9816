"""What a fit makes of rows with holes or wrong cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits.metric import Metric
from jaxcov._fits.moments import Moments, bessel_factor
from jaxcov._models import cells, skewed_cells
from jaxcov._models.em import Cells
from jaxcov._numerics.blocks import total
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian
from jaxcov._numerics.distances import NEAREST
from jaxcov._numerics.skew import Unskewing
from jaxcov._runtime.staging import select


def law_of(metric: Metric, blur: Array | float = 0.0) -> Gaussian:
    location, covariance = metric.moments
    return gaussian(location, metric.frame.scale, covariance, blur)


class Unskewed(NamedTuple):
    """The scales on which a cellwise fit judges rows, and its estimate there."""

    scales: Unskewing
    moments: Moments
    floor: Array  # no cell is expected to lie under this


def _completed(
    metric: Metric, x: Array, holes: Array, unskewed: Unskewed | None
) -> tuple[Array, Array]:
    """The rows with conditional means in these holes, as they are judged and in their own units."""
    metric, rows = as_judged(metric, unskewed, x)
    law = law_of(metric)
    found = condition(law, rows, holes, variances=unskewed is not None)
    means = own = law.restore(found.filled)
    if unskewed is not None:
        variances = jnp.where(holes.all(1, keepdims=True), 1, found.variance) * law.deviation**2
        own = jnp.maximum(skewed_cells.restored(unskewed.scales, means, variances), unskewed.floor)
    return jnp.where(holes, means, rows), jnp.where(holes, own, x)


def filled(metric: Metric, x: Array, holes: Array, unskewed: Unskewed | None = None) -> Array:
    return _completed(metric, x, holes, unskewed)[1]


def as_judged(metric: Metric, unskewed: Unskewed | None, x: Array) -> tuple[Metric, Array]:
    """The estimate and the rows on the scales that the tests are for."""
    if unskewed is None:
        return metric, x
    return metric._replace(moments=unskewed.moments), skewed_cells.unskewed(unskewed.scales, x)


def in_own_units(
    x: Array, judged: Metric, table: Cells, scales: Unskewing, zero: Array
) -> tuple[Moments, Array, Unskewed]:
    """The moments and the completed rows of `x`, from the moments of its unskewed rows.

    `zero` is the table's own.
    """
    (holes, weights, _), (frame, (mean, covariance)) = table, judged
    lowest = jnp.where(holes | (weights[:, None] == 0), jnp.inf, x).min(0)
    is_positive = (lowest >= zero - 1e-6 * jnp.abs(zero)) & jnp.isfinite(lowest)
    floor = jnp.where(is_positive, lowest / 2 + zero / 2, -jnp.inf)
    unskewed = Unskewed(scales, judged.moments, floor)
    unskewed_rows, rows = _completed(judged, x, holes, unskewed)

    shares, kept = weights / total(weights), weights[:, None] > 0
    own, other = (jnp.where(kept, a - mean, 0) / frame.scale for a in (rows, unskewed_rows))
    shift = shares @ own
    own_part, judged_part = ((shares[:, None] * a).T @ a for a in (own - shift, other))
    # What the holes leave unknown is stretched as their columns are.
    stretch = jnp.sqrt((jnp.diag(own_part) + 1e-12) / (jnp.diag(judged_part) + 1e-12))
    unknown = (covariance - judged_part) * jnp.outer(stretch, stretch)
    moments = Moments(mean + shift * frame.scale, own_part + unknown)
    widened = Moments(mean, covariance * bessel_factor(weights, centered=False))
    return (
        select(scales.skew.any(), moments, judged.moments),
        rows,
        unskewed._replace(moments=widened),
    )


def as_complete(metric: Metric, x: Array) -> tuple[Array, Array]:
    """For a row with holes, the whole row that points the same way and is as unlikely, and the row
    with conditional means in its holes."""
    holes, law = ~jnp.isfinite(x), law_of(metric)
    found = condition(law, x, holes)
    whole = jnp.maximum(full_distance(law, found), NEAREST)
    stretch = jnp.sqrt(whole / law.distance(found.filled))[:, None]
    rows = jnp.where(holes, law.restore(found.filled), x)
    longer = jnp.where(holes.any(1, keepdims=True), law.mean + stretch * (rows - law.mean), rows)
    return jnp.where(holes.all(1, keepdims=True), jnp.nan, longer), rows


def cell_scores(metric: Metric, blur: Array | None, unskewed: Unskewed | None, x: Array) -> Array:
    metric, x = lax.stop_gradient(as_judged(metric, unskewed, x))
    return cells.cell_scores(law_of(metric, 0.0 if blur is None else blur), x)
