"""`robust_pca`: the leading principal components, in time and memory linear in the table."""

import numbers

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import check_model, checked_arguments, valid_eps
from jaxcov._estimators.assemble import (
    failures_of,
    final_status,
    with_common_findings,
    with_too_few_rows,
)
from jaxcov._estimators.estimator import estimator
from jaxcov._fits.moments import bessel_factor
from jaxcov._fits.pca_calibration import PAIRED_ROWS, DistanceCalibration, calibrate_distances
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.precision import Units
from jaxcov._fits.tables import TableLike, names_of
from jaxcov._models import ModelName, components
from jaxcov._numerics import subspace
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import score_at
from jaxcov._numerics.sampling import random_bits, sample_rows, subsample
from jaxcov._operator.certificate import make_certificate
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import SPARE_ROWS, Solver
from jaxcov._status import Finding, flag

# The share of good rows beyond each line of an outlier map, by convention.
CUTOFF_RATE = 0.025
# The distances' distributions are read from about this many values, and no more than twice this
# many rows.
SAMPLED_VALUES, MOST_SAMPLED = 1 << 20, 8192


def robust_pca(
    x: TableLike,
    rank: int,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
) -> PCAFit:
    """Estimate the leading principal components when up to `eps` of the rows have been replaced.

    It filters the rows in a few more components than `rank`, refits on what is kept, and repeats.
    So it withstands planted directions whose rows have ordinary length. Time and memory are linear
    in n·d, and there may be more columns than rows. The columns are not rescaled. The function
    works under `jit` and `vmap`; to `grad` the fit is a constant.

    Args:
        x: (n, d) rows: an array, or anything that converts to one. A row that holds NaN or
            infinity gets weight 0 and does not use up `eps`.
        rank: The number of components, from 1 to min(n, d). It is static.
        eps: An upper bound on the corrupted fraction, in [0, 0.5). At most min(2·eps, 1/2) of the
            weight is removed, so 0 gives the ordinary components. It may be traced.
        key: A JAX random key. None stands for `jax.random.key(0)`.
        model: What good rows look like in the leading components, as in `robust_covariance`.
        solver: `Filter()` or `PrimalDual()`.

    Returns:
        A `PCAFit`. What depends on the data is reported in its `status`.

    Raises:
        TypeError: If `x` does not hold real numbers, or an option has the wrong type.
        ValueError: If `x` is not a table, or `rank` or a concrete `eps` is out of range.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 100)).at[:, 0].multiply(3.0)
        >>> fit = jaxcov.robust_pca(x.at[:100, 1].add(20.0), rank=1, eps=0.1)
        >>> int(fit.components[0].argmax()), bool(fit.outliers[:100].all())
        (0, True)
    """
    check_model(model)
    if isinstance(rank, bool) or not isinstance(rank, numbers.Integral):
        raise TypeError(
            f"rank must be an integer, not {rank!r}. Under jit, name it in static_argnames."
        )
    given = checked_arguments(x, eps, key, solver, centered=False, isotropic=True)
    n, d = given.rows, given.x.shape[1]
    if not 1 <= int(rank) <= min(n, d):
        raise ValueError(
            f"rank must be from 1 to {min(n, d)}, since x has {n} rows and {d} columns, not {rank}."
        )
    return _estimate(*given, rank=int(rank), model=model).with_columns(names_of(x))


@estimator("rank", "model")
def _estimate(
    x: Array,
    _: None,
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    *,
    rank: int,
    model: str,
) -> PCAFit:
    x = held_fixed(x)
    table, last = components.fit(x, eps, key, solver, units.roundoff, rank=rank, model=model)
    return _finish(x, table, last, units, rank=rank)


def _calibration(
    x: Array, table: components.WideProblem, found: subspace.Subspace, weights: Array, unit: Array
) -> DistanceCalibration:
    """The distances' distributions, from the kept rows or a sample of them."""
    size = min(max(SAMPLED_VALUES // x.shape[1], PAIRED_ROWS), MOST_SAMPLED)
    rows = sample_rows(table.key, table.usable, x.shape[1], size)
    sample, kept = subsample(rows, 0, x, weights)
    # Kept rows come first, in a random order.
    order = jnp.argsort(
        random_bits(table.key, len(kept)) >> 1 | (kept == 0).astype(jnp.uint32) << 31
    )
    centred = table.origin.offsets(sample[order]) - found.mean
    coordinates = centred @ found.basis
    return calibrate_distances(
        coordinates,
        centred - coordinates @ found.basis.T,
        kept[order],
        found.variances,
        count=jnp.maximum(weights.sum(), 2),
        floor=jnp.sqrt(subspace.rounding(table.origin, found)),
        unit=unit,
    )


@stage("rank")
def _finish(
    x: Array, table: components.WideProblem, last: components.Round, units: Units, *, rank: int
) -> PCAFit:
    origin, found, weights = table.origin, last.subspace, last.weights
    resolved = subspace.is_resolved(origin, found)[:rank]
    basis, variances = found.basis[:, :rank], jnp.where(resolved, found.variances[:rank], 0)
    basis *= jnp.where(basis.max(0) >= -basis.min(0), 1, -1)
    coordinates, residuals = subspace.project(x, origin, found.mean, basis)
    lengths = residuals + jnp.sum(coordinates**2, 1)
    scale, bessel = origin.scale * units.unit[0], bessel_factor(weights, centered=False)
    leading = found._replace(basis=basis, variances=variances)
    calibration = _calibration(x, table, leading, weights, scale)

    trace = weights @ lengths / total(weights) * bessel * scale * scale
    variances = variances * bessel * scale * scale
    cut_off = jnp.any((weights > 0) & (lengths > (subspace.LARGEST_OFFSET / 2) ** 2))
    overflow = cut_off | ~jnp.isfinite(trace) | jnp.any(resolved & (variances == 0))

    findings = (
        with_common_findings(last.findings, table.row_counts, last.certificate)
        | flag(Finding.NOT_CERTIFIED, last.unsettled)
        | flag(Finding.SINGULAR, ~resolved.all())
        | flag(Finding.OVERFLOW, overflow)
    )
    findings = with_too_few_rows(findings, table.usable.sum() <= rank + SPARE_ROWS)
    failures = failures_of(table.usable, table.row_counts, valid_eps(table.eps))
    status, unless_failed = final_status(failures, findings)
    offset = origin.centre + origin.scale * found.mean
    eigenvalue, threshold, _ = last.certificate
    return PCAFit(
        components=unless_failed(basis.T),
        variances=unless_failed(variances),
        total_variance=unless_failed(trace),
        location=unless_failed(units.restore(offset)),
        weights=weights,
        status=status,
        certificate=unless_failed(make_certificate(eigenvalue, threshold, table.eps)),
        within_cutoff=unless_failed(jnp.exp(score_at(calibration.within, CUTOFF_RATE))),
        from_cutoff=unless_failed(jnp.exp(score_at(calibration.beyond, CUTOFF_RATE))),
        nonfinite_rows=table.row_counts.nonfinite,
        _calibration=calibration,
        _weightless_rows=table.row_counts.weightless,
        _units=units,
        _offset=unless_failed(offset),
    )
