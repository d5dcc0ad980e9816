"""What a fit makes of rows with holes or wrong cells."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._fits.metric import Metric
from jaxcov._models import cells
from jaxcov._numerics.conditioning import Gaussian, condition, full_distance, gaussian


def law_of(metric: Metric, blur: Array | float = 0.0) -> Gaussian:
    location, covariance = lax.stop_gradient(metric.moments)
    return gaussian(location, metric.frame.scale, covariance, blur)


def filled(metric: Metric, x: Array, holes: Array) -> Array:
    """The rows with conditional means in these holes. The means are held fixed."""
    law = law_of(metric)
    return jnp.where(holes, law.restore(condition(law, lax.stop_gradient(x), holes).filled), x)


def as_complete(metric: Metric, x: Array) -> Array:
    """For a row with holes, the whole row that points the same way and is as unlikely."""
    holes, law = ~jnp.isfinite(x), law_of(metric)
    found = condition(law, lax.stop_gradient(x), holes)
    own = jnp.sum(jnp.where(holes, 0, found.filled * found.pull), 1)
    stretch = jnp.sqrt(full_distance(found) / jnp.maximum(own, 1e-12))[:, None]
    rows = jnp.where(holes, law.restore(found.filled), x)
    rows = jnp.where(holes.any(1, keepdims=True), law.mean + stretch * (rows - law.mean), rows)
    return jnp.where(holes.all(1, keepdims=True), jnp.nan, rows)


def cell_scores(metric: Metric, blur: Array | None, x: Array) -> Array:
    return cells.cell_scores(law_of(metric, 0.0 if blur is None else blur), lax.stop_gradient(x))
