"""Standard errors of a statistic of the location and the covariance, by the delta method.

With the statistic's gradients g and G, row i has the influence
ψ_i = g·(x_i − μ) + ⟨G, (x_i − μ)(x_i − μ)ᵀ − Σ⟩. If its share of the kept weight is p_i, the
statistic's variance is Σ p_i² ψ_i² / k_i, which assumes no shape for the rows. Here k_i is the
share of its own weight that the row kept. Which rows are thinned varies from sample to sample, so
such a row counts as if it were kept whole with that chance.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcov._fits.estimate import Estimate
from jaxcov._numerics.blocks import quadratic_values, total
from jaxcov._runtime import loops
from jaxcov._runtime.branching import on_host
from jaxcov._runtime.running import on_rows
from jaxcov._runtime.staging import stage

Statistic = Callable[[Array, Array], Any]
# The most values of gradients that are held at once. A matrix statistic has d⁴ in all.
GRADIENT_VALUES = 1 << 22
# The rows are the fit's if their means and variances are within this many deviations of its own.
MISMATCH = 2e-3


def delta_method(
    statistic: Statistic, at: tuple[Array, Array], errors: Callable[[Array, Array], Array]
) -> Any:
    """The standard errors of `statistic(*at)`, in its own shape.

    `errors` takes the gradients of some of its values, stacked. The statistic stays outside
    every compiled stage, which would not see a change in what it closes over.
    """
    value, pull = jax.vjp(statistic, *map(on_host, at))
    flat, unravel = ravel_pytree(value)
    if not (flat.size and jnp.issubdtype(flat.dtype, jnp.floating)):
        raise TypeError("statistic(location, covariance) must return real numbers.")
    step, parts = max(GRADIENT_VALUES // max(at[1].size, flat.size), 1), []
    for start in range(0, flat.size, step):
        picks = np.eye(min(step, flat.size - start), flat.size, start, flat.dtype)
        parts.append(errors(*jax.vmap(lambda pick: pull(unravel(pick)))(picks)))
    return unravel(jnp.concatenate(parts).astype(flat.dtype))


def standard_offsets(estimate: Estimate, x: Array) -> Array:
    return (x - estimate.moments.location) / estimate.whitening.scale


@on_rows()
@stage()
def influence_errors(
    x: Array,
    weights: tuple[Array, Array | None],
    estimate: Estimate,
    unit: Array,
    shrinkage: Array,
    gradients: tuple[Array, Array],
) -> tuple[None, tuple[Array, Array]]:
    """The error for each pair of `gradients`, and whether the estimate is these rows' moments.

    `x` holds their `standard_offsets`, and `weights` their kept shares and sample weights.
    """
    (location, covariance), scale = estimate.moments, estimate.whitening.scale
    shares = weights[0] if weights[1] is None else weights[0] * weights[1]
    shares = (shares / total(shares)).astype(x.dtype)
    offsets = jnp.where(shares[:, None] > 0, x, 0)
    mean, squares, spare = shares @ offsets, shares @ offsets**2, 1 - shares @ shares

    variance = jnp.diag(covariance)
    rounding = 4 * jnp.finfo(x.dtype).eps * (1 + jnp.abs(location) / scale)
    is_mean = jnp.abs(mean) <= MISMATCH * jnp.sqrt(variance) + rounding
    is_assumed = ~location.any() & ~is_mean.all()  # only `assume_centered` gives that
    is_variance = jnp.abs(squares - variance) <= (MISMATCH + 1 - spare) * variance + rounding
    are_own = is_variance.all() & (is_mean.all() | is_assumed)

    counts = shares**2 / jnp.where(shares > 0, weights[0] * spare, 1)

    def of_one_value(_: None, gradient: tuple[Array, Array]) -> tuple[None, Array]:
        linear, form = gradient[0] * scale * unit, gradient[1] * scale * unit
        form *= (scale * unit)[:, None] * jnp.where(np.eye(len(scale)), 1, 1 - shrinkage)
        influences = quadratic_values(offsets, form, jnp.where(is_assumed, 0, linear))
        influences = jnp.where(shares > 0, influences - shares @ influences, 0)
        size = jax.lax.stop_gradient(jnp.abs(influences).max()) + jnp.finfo(x.dtype).tiny
        return None, size * jnp.sqrt(counts @ (influences / size) ** 2)

    errors = loops.scan(of_one_value, None, gradients)[1]
    return None, (jnp.where(are_own, errors, jnp.nan), are_own | ~estimate.succeeded)
