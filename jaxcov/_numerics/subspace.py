"""The leading principal components of weighted rows, by subspace iteration.

Nothing here is d×d, and nothing as large as the table is stored: each pass reads it in blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import Blocks, is_long, map_rows, sum_over_rows, total
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.sampling import draw_rows
from jaxcov._runtime import loops

# Rows whose median is the first centre. It need only lie among the good rows.
ORIGIN_ROWS = 63
# Offsets are cut off at this many typical ones, so that float32 holds their fourth powers.
LARGEST_OFFSET = 2.0**24
# A component has converged when ‖C v − λ v‖ is under this share of λ, which is far below the
# sampling error of any table that fits in memory.
TOLERANCE = 1e-3
# Passes that converge if the last wanted variance is 1.3 times the first unwanted one. Under a
# smaller gap, other directions explain almost as much.
MAX_PASSES = 20
# Subtracting this share of the smallest variance saves a third of the passes. From one half on,
# directions without any variance would grow as fast as the smallest.
SHIFT = 1 / 3
# A spread of no more than this many machine epsilons of the rows is rounding.
EPSILONS = 4


class Origin(NamedTuple):
    """A point among the rows, and one scale for all the columns."""

    centre: Array
    scale: Array
    roundoff: Array | np.ndarray | None = None  # as in `Columns`, if the type is a half one

    def offsets(self, rows: Array) -> Array:
        """They are finite, whatever the rows hold."""
        offsets = jnp.clip((rows - self.centre) / self.scale, -LARGEST_OFFSET, LARGEST_OFFSET)
        return jnp.where(jnp.isnan(offsets), 0, offsets)


class Subspace(NamedTuple):
    """Principal components, in the units of an `Origin`."""

    mean: Array
    basis: Array  # (d, k) with orthonormal columns
    variances: Array  # descending


class _Iteration(NamedTuple):
    found: Subspace
    trial: Array  # the basis for the next pass
    converged: Array
    passes: Array


def median_origin(x: Array, weights: Array) -> Origin:
    """The columns' medians, and the median over the rows of their largest offset from those."""
    centre = quantile(x, weights, 0.5)
    sizes = jnp.where(weights > 0, jnp.abs(x - centre).max(1), 0)
    # No digits of the mantissa: a power of two, so that scaling rounds nothing.
    scale = quantile(sizes, weights * (sizes > 0), 0.5, bits=0)
    return Origin(centre, jnp.where(scale > 0, jnp.minimum(scale, jnp.finfo(x.dtype).max / 8), 1))


def find_origin(x: Array, usable: Array, key: Array) -> Origin:
    """A robust centre and scale, from a sample of the usable rows."""
    sample = x[draw_rows(key, usable > 0, ORIGIN_ROWS)]
    return median_origin(jnp.where(jnp.isfinite(sample), sample, 0), jnp.ones_like(sample[:, 0]))


def random_basis(key: Array, d: int, k: int, dtype: jnp.dtype) -> Array:
    return jnp.linalg.qr(jax.random.normal(key, (d, k), dtype))[0]


def leading(x: Array, weights: Array, origin: Origin, basis: Array, wanted: int) -> Subspace:
    """Improve `basis` until the first `wanted` components have converged."""
    rows, shares = Blocks(x) if is_long(x) else x, weights / total(weights)

    def weighted_sum(block: Any, own: Array) -> Array:
        return own @ origin.offsets(block)

    mean = sum_over_rows(weighted_sum, rows, shares)

    def times_covariance(basis: Array) -> Array:
        def part(block: Any, own: Array) -> Array:
            centred = origin.offsets(block) - mean
            return (own[:, None] * (centred @ basis)).T @ centred

        return sum_over_rows(part, rows, shares).T

    def improve(state: _Iteration) -> _Iteration:
        image = times_covariance(state.trial)
        variances, rotation = jnp.linalg.eigh(state.trial.T @ image)
        variances, rotation = jnp.maximum(variances[::-1], 0), rotation[:, ::-1]
        basis, image = state.trial @ rotation, image @ rotation
        errors = jnp.linalg.norm(image - basis * variances, axis=0)
        allowed = TOLERANCE * variances + EPSILONS * jnp.finfo(x.dtype).eps * variances[0]
        return _Iteration(
            Subspace(mean, basis, variances),
            jnp.linalg.qr(image - SHIFT * variances[-1] * basis)[0],
            jnp.all((errors <= allowed)[:wanted]),
            state.passes + 1,
        )

    unknown = Subspace(mean, basis, jnp.zeros(basis.shape[1], x.dtype))
    return loops.while_loop(
        lambda state: ~state.converged & (state.passes < MAX_PASSES),
        improve,
        _Iteration(unknown, basis, jnp.bool_(False), jnp.int32(0)),
    ).found


def rounding(origin: Origin, subspace: Subspace) -> Array:
    """The squared length that rounding alone can give a row."""
    size = jnp.sum((origin.centre / origin.scale + subspace.mean) ** 2) + subspace.variances.sum()
    info = jnp.finfo(size.dtype)
    roundoff = EPSILONS * info.eps if origin.roundoff is None else origin.roundoff[1]
    return jnp.clip(roundoff**2 * size, info.eps**4, info.max)


def is_resolved(origin: Origin, subspace: Subspace) -> Array:
    """Which components have a variance that is more than rounding."""
    variances = subspace.variances
    lost = EPSILONS * jnp.finfo(variances.dtype).eps * variances[0]
    return variances > jnp.maximum(lost, rounding(origin, subspace) / EPSILONS**2)


def split(centred: Array, basis: Array) -> tuple[Array, Array]:
    """Each row's coordinates, and its squared distance from the span of the basis."""
    coordinates = centred @ basis
    return coordinates, jnp.sum((centred - coordinates @ basis.T) ** 2, -1)


def project(x: Array, origin: Origin, mean: Array, basis: Array) -> tuple[Array, Array]:
    """`split` for a whole table."""

    def of_block(block: Array) -> Any:
        return split(origin.offsets(block) - mean, basis)

    coordinates, residuals = map_rows(of_block, x)
    return coordinates, residuals
