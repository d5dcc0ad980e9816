"""Exact EM for weighted, incomplete rows: a step, its fixed point, and that point's derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._models import cells
from jaxcov._numerics.blocks import total
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.conditioning import Conditional, Gaussian, condition, gaussian
from jaxcov._numerics.fixed_point import Found, Norms, fixed_point, motion, tolerance
from jaxcov._operator.whitening import mean_and_covariance, standardise
from jaxcov._runtime.staging import precise
from jaxcov._solvers.problem import Problem

# With under two rows per column the likelihood has no maximum, so missing cells are filled under
# this noise.
SHORT_JITTER = 0.5
# A step rounds each correlation by up to this many machine epsilons.
EPSILONS = 16
# An extrapolation changes the whitened moments by at most this, so the covariance stays positive.
LONGEST_JUMP = 0.5


class ColumnMoments(NamedTuple):
    """The moments of x / scale, about the columns' centres."""

    mean: Array
    covariance: Array


class Cells(NamedTuple):
    """What counts of a table."""

    missing: Array
    weights: Array
    radial: Array | float  # what each row's offset is scaled by
    # (d,) the share of each residual variance that is lost by treating good cells beyond the
    # limits as missing. None unless wrong cells are sought.
    lost: Array | None = None


def _packed(estimate: ColumnMoments) -> Array:
    return jnp.vstack([estimate.mean, estimate.covariance])


def _unpacked(point: Array) -> ColumnMoments:
    return ColumnMoments(point[0], point[1:])


def short_jitter(problem: Problem) -> Array:
    return jnp.where(problem.rows < 2 * problem.x.shape[1], SHORT_JITTER, 0).astype(problem.x.dtype)


def gaussian_of(problem: Problem, estimate: ColumnMoments, *, lattice: bool = False) -> Gaussian:
    """The estimate's Gaussian. With `lattice`, it is no finer than the columns' rounding."""
    centre, scale, jitter = problem.columns.centre, problem.columns.scale, short_jitter(problem)
    if lattice:
        jitter = jnp.hypot(jitter, lattice_steps(problem.columns, problem.eps) / 2)
    return gaussian(centre + scale * estimate.mean, scale, estimate.covariance, jitter)


def _norms(problem: Problem, normal: Gaussian, allowed: float) -> Norms:
    """Norms of a step in whitened coordinates, where a narrow direction counts like any other."""
    whitener = normal.whitener * (normal.varies * problem.columns.scale / normal.deviation)[:, None]
    gains, roundoff = jnp.linalg.norm(normal.whitener, axis=0), jnp.finfo(whitener.dtype).eps
    # The rows are rounded before they are centred.
    offset = jnp.linalg.norm((normal.mean / problem.columns.scale)[:, None] * whitener, axis=0)
    noise = (
        EPSILONS * jnp.outer(jnp.append(1, gains), gains) + offset + jnp.append(0, offset)[:, None]
    )

    def whitened(change: Array) -> Array:
        return jnp.vstack([change[0], whitener.T @ change[1:]]) @ whitener

    return Norms(
        errors=lambda change: whitened(change) / (allowed + roundoff * noise),
        size=lambda change: jnp.linalg.norm(whitened(change)) / LONGEST_JUMP,
    )


def has_moved(
    problem: Problem, normal: Gaussian, old: ColumnMoments, new: ColumnMoments, allowed: float
) -> Array:
    """Whether a moment has, by more than is `allowed`, under the old estimate's `normal`."""
    return jnp.abs(_norms(problem, normal, allowed).errors(_packed(new) - _packed(old))).max() > 1


def untruncated(
    problem: Problem, normal: Gaussian, estimate: ColumnMoments, table: Cells
) -> ColumnMoments:
    """The estimate, with the variance restored that was lost with good cells beyond the limits."""
    if table.lost is None:
        return estimate
    present = jnp.where(jnp.isfinite(problem.x), lax.stop_gradient(table.weights)[:, None], 0)
    distrusted = jnp.sum(present * table.missing, 0) / jnp.maximum(present.sum(0), 1e-6)
    variance = (normal.deviation / problem.columns.scale) ** 2 / jnp.diag(normal.precision)
    lost = table.lost * jnp.minimum(distrusted / cells.FALSE_ALARMS, 1) * variance
    lost *= normal.varies & (lattice_steps(problem.columns, problem.eps) < 0.5)
    return estimate._replace(covariance=estimate.covariance + jnp.diag(lost))


def moments(
    problem: Problem, normal: Gaussian, found: Conditional, table: Cells, centered: bool
) -> tuple[ColumnMoments, Array]:
    """The expected moments under `normal`, and the rows completed by conditional means.

    The missing cells' distributions were `found` with weights that sum to 1.
    """
    missing, weights, radial, _ = table
    rows = jnp.where(missing, normal.restore(found.filled), problem.x)
    standard = standardise(rows, problem.columns)
    mean, _ = mean_and_covariance(standard, weights * radial, centered=centered)
    offsets = (standard - mean) * jnp.reshape(radial, (-1, 1))
    _, covariance = mean_and_covariance(offsets, weights, centered=True)
    units = jnp.where(normal.varies, normal.deviation / problem.columns.scale, 0)
    unknown = found.spread * jnp.outer(units, units)
    following = ColumnMoments(mean, covariance + unknown)
    return untruncated(problem, normal, following, table), rows


def _from(point: Array, problem: Problem, table: Cells, centered: bool) -> tuple[Array, Array]:
    normal = gaussian_of(problem, _unpacked(point))
    shares = table.weights / total(table.weights)
    found = condition(normal, problem.x, table.missing, weights=shares)
    following, rows = moments(problem, normal, found, table, centered)
    return _packed(following), rows


def converge(
    problem: Problem, start: ColumnMoments, table: Cells, centered: bool, *, needed: Array
) -> tuple[ColumnMoments, Array, Array]:
    """The fixed point, the completed rows, and whether it was reached."""
    point, rows, converged = fixed_point(
        functools.partial(_from, problem=problem, table=table, centered=centered),
        lambda point: _norms(problem, gaussian_of(problem, _unpacked(point)), tolerance(point)),
        Found(_packed(start), problem.x, converged=~needed),
    )
    return _unpacked(point), rows, converged


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(centered: bool, problem: Problem, table: Cells, known: ColumnMoments) -> ColumnMoments:
    """The `known` fixed point, with its derivatives by the rows and their weights."""
    return known


@attach.defjvp
@precise
def _attach_jvp(
    centered: bool, primals: tuple, tangents: tuple
) -> tuple[ColumnMoments, ColumnMoments]:
    (problem, table, _), known = primals, attach(centered, *primals)

    def following(point: Array, x: Array = problem.x, weights: Array = table.weights) -> Array:
        return _from(point, problem._replace(x=x), table._replace(weights=weights), centered)[0]

    _, push = jax.jvp(
        functools.partial(following, _packed(known)),
        (problem.x, table.weights),
        (tangents[0].x, tangents[1].weights),
    )
    return known, _unpacked(motion(jax.linearize(following, _packed(known))[1], push))
