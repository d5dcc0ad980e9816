"""What a fit makes of rows with holes or wrong cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits.metric import Metric
from jaxcov._fits.moments import Moments, bessel_factor
from jaxcov._models import cells, skewed_cells
from jaxcov._models.incomplete import Completion
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian
from jaxcov._numerics.skew import Unskewing
from jaxcov._numerics.whitening import Frame
from jaxcov._operator.points import total
from jaxcov._runtime.staging import select


def law_of(metric: Metric, blur: Array | float = 0.0) -> Gaussian:
    location, covariance = lax.stop_gradient(metric.moments)
    return gaussian(location, metric.frame.scale, covariance, blur)


class Unskewed(NamedTuple):
    """The scales on which a cellwise fit judges rows, and its estimate there."""

    scales: Unskewing
    moments: Moments
    floor: Array  # no cell is expected to lie under this


def filled(metric: Metric, x: Array, holes: Array, unskewed: Unskewed | None = None) -> Array:
    """The rows with conditional means in these holes. The means are held fixed."""
    metric, rows = as_judged(metric, unskewed, lax.stop_gradient(x))
    law = law_of(metric)
    found = condition(law, rows, holes)
    means = law.restore(found.filled)
    if unskewed is not None:
        variances = jnp.where(holes.all(1, keepdims=True), 1, found.variance) * law.deviation**2
        means = jnp.maximum(
            skewed_cells.restored(unskewed.scales, means, variances), unskewed.floor
        )
    return jnp.where(holes, means, x)


def as_judged(metric: Metric, unskewed: Unskewed | None, x: Array) -> tuple[Metric, Array]:
    """The estimate and the rows on the scales that the tests are for."""
    if unskewed is None:
        return metric, x
    return metric._replace(moments=unskewed.moments), skewed_cells.unskewed(unskewed.scales, x)


def in_own_units(
    x: Array, found: Completion, scales: Unskewing, weights: Array, frame: Frame, zero: Array
) -> tuple[Completion, Unskewed]:
    """The completion of `x`, from that of its unskewed rows. `zero` is the table's own."""
    lowest = jnp.where(found.holes | (weights[:, None] == 0), jnp.inf, x).min(0)
    is_positive = (lowest >= zero - 1e-6 * jnp.abs(zero)) & jnp.isfinite(lowest)
    floor = jnp.where(is_positive, lowest / 2 + zero / 2, -jnp.inf)
    moments = Moments(found.mean, found.covariance)
    unskewed = Unskewed(scales, moments, floor)
    rows = filled(Metric(frame, moments), x, found.holes, unskewed)

    shares, kept = weights / total(weights), weights[:, None] > 0
    own, judged = (jnp.where(kept, a - found.mean, 0) / frame.scale for a in (rows, found.rows))
    shift = shares @ own
    own_part, judged_part = ((shares[:, None] * a).T @ a for a in (own - shift, judged))
    # What the holes leave unknown is stretched as their columns are.
    stretch = jnp.sqrt((jnp.diag(own_part) + 1e-12) / (jnp.diag(judged_part) + 1e-12))
    covariance = own_part + (found.covariance - judged_part) * jnp.outer(stretch, stretch)
    changed = found._replace(
        rows=rows,
        mean=found.mean + shift * frame.scale,
        covariance=covariance,
        altered=jnp.bool_(True),
    )
    widened = moments._replace(covariance=found.covariance * bessel_factor(weights, centered=False))
    return select(scales.skew.any(), changed, found), unskewed._replace(moments=widened)


def as_complete(metric: Metric, x: Array) -> Array:
    """For a row with holes, the whole row that points the same way and is as unlikely."""
    holes, law = ~jnp.isfinite(x), law_of(metric)
    found = condition(law, lax.stop_gradient(x), holes)
    own = jnp.sum(jnp.where(holes, 0, found.filled * found.pull), 1)
    stretch = jnp.sqrt(full_distance(found) / jnp.maximum(own, 1e-12))[:, None]
    rows = jnp.where(holes, law.restore(found.filled), x)
    rows = jnp.where(holes.any(1, keepdims=True), law.mean + stretch * (rows - law.mean), rows)
    return jnp.where(holes.all(1, keepdims=True), jnp.nan, rows)


def cell_scores(metric: Metric, blur: Array | None, unskewed: Unskewed | None, x: Array) -> Array:
    metric, x = as_judged(metric, unskewed, x)
    return cells.cell_scores(law_of(metric, 0.0 if blur is None else blur), lax.stop_gradient(x))
