"""`robust_regression`: least squares on the rows that the filter keeps of the joint table (x, y).

The filter also removes rows that are only far in x. Those that lie on the line are given back, as
in Rousseeuw, Van Aelst, Van Driessen and Agulló's "Robust multivariate regression" (2004), unless
together they would move it by more than sampling noise.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import (
    as_shrinkage,
    as_switch,
    as_table,
    check_model,
    check_room_for_covariance,
    checked_arguments,
    working_type,
)
from jaxcov._estimators.assemble import supervised_status
from jaxcov._estimators.categories import sparing_categories
from jaxcov._estimators.estimator import estimator
from jaxcov._estimators.float64_refit import in_enough_precision
from jaxcov._estimators.shrinking import automatic_shrinkage, shrink
from jaxcov._fits.estimate import (
    Estimate,
    mahalanobis,
    null_directions,
    weighted_estimate,
    whitened_rows,
    whitener,
)
from jaxcov._fits.moments import bessel_factor, with_weight_gradient
from jaxcov._fits.precision import Units
from jaxcov._fits.regression import Line, RegressionFit
from jaxcov._fits.tables import Names, TableLike, as_matrix, as_numbers, names_of
from jaxcov._models import MODELS, ModelName, fit_model
from jaxcov._models.answer import Answer
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import chi_squared, last_deviate
from jaxcov._numerics.row_counts import kept_share
from jaxcov._operator.whitening import Whitening, column_scaling, ridge_whitening, rounding_noise
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solver, make_problem

# In normal deviates: from here on a row is far in x, and a move of the line is more than noise.
NOTABLE = 2.0
# A row at a greater squared distance would leave the others no digits, and is not given back.
FURTHEST = 1e15
# With a leverage within this of 1, a row's residual is only rounding.
LEAST_FREE = 1e-3


def robust_regression(
    x: TableLike,
    y: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    sample_weight: TableLike | None = None,
) -> RegressionFit:
    """Regress `y` on `x` when up to `eps` of the rows have been replaced, in either or in both.

    It is least squares on the rows that `robust_covariance` keeps of (x, y), and on those that are
    far in x but agree with the line. So eps = 0 gives least squares. The function works under
    `jit`, `vmap` and `grad`; derivatives hold the weights fixed.

    Args:
        x: (n, d) predictors, without a column of ones.
        y: (n,) targets, or (n, m). A row with NaN or infinity in `x` or in `y` is left out.
        eps, key, model, solver, sample_weight: As for `robust_covariance`.
        assume_centered: Whether `x` and `y` have mean zero, so that there is no intercept.
        shrinkage: A share s of the joint covariance's shrinkage toward its diagonal, or "auto". It
            gives ridge regression on standardised predictors, with a penalty of s / (1 − s).

    Returns:
        A `RegressionFit`. A constant or collinear predictor gives the status `SINGULAR` and a
        missing target `NONFINITE_ROWS`, and the printed fit names the columns.

    Raises:
        TypeError, ValueError: As `robust_covariance`, and if `y` has not one target for each row.

    Example:
        >>> import jax, jaxcov
        >>> x, noise = jax.random.normal(jax.random.key(0), (2, 2000, 7))
        >>> y = (3 * x[:, 0] + noise[:, 0]).at[:100].add(20.0)
        >>> line = jaxcov.robust_regression(x, y, eps=0.1)
        >>> round(float(line.coefficients[0])), bool(line.outliers[:100].all())
        (3, True)
    """
    centered, chosen = as_switch("assume_centered", assume_centered), isinstance(shrinkage, str)
    check_model(model)
    predictors = as_matrix(x)
    targets, names = _as_targets(y, len(predictors))
    static = _Static(model, centered, chooses_shrinkage=chosen, has_one_target=targets.ndim == 1)

    def run(rows: Array | np.ndarray) -> RegressionFit:
        columns = targets.reshape(len(rows), -1)
        if working_type(rows.dtype) != working_type(columns.dtype):
            rows, columns = rows.astype(np.float64), columns.astype(np.float64)
        given = checked_arguments(
            rows, eps, key, solver, sample_weight, centered=centered, isotropic=False
        )
        check_room_for_covariance(given)
        n, columns, units = as_table(columns, centered=centered, isotropic=False)
        share = as_shrinkage(shrinkage, given.x.dtype)
        fit = _estimate(*given.with_targets(columns[:n]), units, share, static=static)
        return dataclasses.replace(fit, _labels=names)

    return in_enough_precision(run, predictors, centered=centered).with_columns(names_of(x))


def _as_targets(y: TableLike, rows: int) -> tuple[Array | np.ndarray, Names]:
    try:
        targets = as_numbers(y)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "y must hold real numbers, as many in each row. For labels, use robust_discriminant."
        ) from error
    if targets.ndim not in (1, 2) or len(targets) != rows or not targets.size:
        raise ValueError(f"y must have shape ({rows},) or ({rows}, targets), not {targets.shape}.")
    if targets.ndim == 1:
        return targets, (str(getattr(y, "name", None) or "y"),)
    return targets, names_of(y) or tuple(f"y{index}" for index in range(targets.shape[1]))


class _Static(NamedTuple):
    """The options that decide which program is compiled."""

    model: str
    centered: bool
    chooses_shrinkage: bool
    has_one_target: bool


@estimator("static")
def _estimate(
    x: Array,
    by_row: tuple[Array | None, Array],
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    target_units: Units,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> RegressionFit:
    (sample_weight, y), centered = by_row, static.centered
    roundoff = target_units.roundoff if units.roundoff is None else units.roundoff
    joint = held_fixed(_side_by_side(x, y))
    problem = make_problem(
        joint, eps, key, held_fixed(sample_weight), centered=centered, roundoff=roundoff
    )
    problem = sparing_categories(problem, units)
    answer = fit_model(problem, solver, model=MODELS[static.model], centered=centered)
    options = static._replace(model="")
    return _finish(x, by_row, problem, answer, units, target_units, shrinkage, static=options)


@stage()
def _side_by_side(x: Array, y: Array) -> Array:
    return jnp.hstack([x, y])


class _LeastSquares(NamedTuple):
    predictors: Estimate
    shares: Array  # (n,) of the weight
    mean: Array  # (m,) of the targets
    slopes: Array  # (d, m)
    influence: Array  # (n, d) how far the slopes move with each row's target, over its share
    residuals: Array  # (n, m), zero in a row without weight

    def errors(self, x: Array, y: Array) -> Array:
        return y - self.mean - (x - self.predictors.moments.location) @ self.slopes


def _least_squares(
    x: Array,
    y: Array,
    weights: Array,
    start: Whitening,
    shrinkage: Array | None,
    static: _Static,
) -> _LeastSquares:
    """Weighted least squares on whitened predictors, where it is one product."""
    estimate = weighted_estimate(x, weights, start, centered=static.centered)
    if static.chooses_shrinkage:
        shrinkage = automatic_shrinkage(estimate, x, lax.stop_gradient(weights))
    gain = bessel_factor(weights, centered=static.centered)
    if shrinkage is not None:
        estimate, gain = shrink(estimate, shrinkage)[0], gain * (1 - shrinkage)
    shares, is_kept, scale = weights / total(weights), weights[:, None] > 0, start.scale[:, None]
    x, y = jnp.where(is_kept, x, estimate.moments.location), jnp.where(is_kept, y, 0)
    mean = shares @ y * (not static.centered)

    null, directions = null_directions(estimate.whitening, jnp.ones_like(scale)), whitener(estimate)
    varies = jnp.diag(estimate.moments.covariance)[:, None] > 0
    directions = varies * gain * (directions - null @ (null.T @ directions)) / scale
    whitened = whitened_rows(estimate, x)
    line = _LeastSquares(
        predictors=estimate,
        shares=shares,
        mean=mean,
        slopes=directions @ (whitened.T @ (shares[:, None] * (y - mean))),
        influence=whitened @ directions.T,
        residuals=y,
    )
    return line._replace(residuals=jnp.where(is_kept, line.errors(x, y), 0))


def _with_far_rows_on_the_line(
    fit: Callable[[Array], _LeastSquares],
    x: Array,
    y: Array,
    kept: Array,
    usable: Array,
    noise: Array,
) -> tuple[_LeastSquares, Array]:
    """The line that `fit` gives, and which rows got their `usable` weight back.

    `noise` is what rounding leaves in each target.
    """
    first = fit(kept)
    line, x, y, weights = lax.stop_gradient((first, x, y, kept))
    count, rank, m = total(weights), jnp.maximum(line.predictors.whitening.rank, 1), y.shape[1]
    transform = ridge_whitening(line.residuals, weights, noise**2)[1]
    distances, errors = mahalanobis(line.predictors, x), line.errors(x, y) @ transform
    is_far = (distances > chi_squared(rank, NOTABLE)) & (distances < FURTHEST)
    is_near = jnp.sum(errors**2, 1) <= chi_squared(jnp.full_like(rank, m), last_deviate(count))
    is_back = is_far & is_near & (weights < usable)

    second = fit(jnp.where(is_back, usable, kept))
    moves = lax.stop_gradient(second.residuals - first.residuals) @ transform
    agrees = weights @ jnp.sum(moves**2, 1) <= chi_squared((rank + 1) * m, NOTABLE)
    return select(agrees, second, first), agrees & is_back


def _variances(
    line: _LeastSquares, x: Array, kept: Array, origin: Array, *, centered: bool
) -> tuple[Array, Array]:
    """(m,) the residuals' variances; and (1 + d, m) by HC3, those of the value at `origin` and of
    the slopes. All are infinite if the line passes through every row.

    As in `standard_error`, a row that `kept` a share of its weight counts as if that were a chance.
    """
    location, shares = line.predictors.moments.location, line.shares[:, None]
    offsets = jnp.where(shares > 0, x - location, 0)
    free = 1 - shares * ((not centered) + jnp.sum(offsets * line.influence, 1, keepdims=True))
    spare = jnp.sum(shares * free)
    variance = line.shares @ line.residuals**2 / jnp.maximum(spare, LEAST_FREE)
    # A row that the line must pass through shows nothing of its noise, so it gets the others'.
    noise = jnp.where(
        free > LEAST_FREE, (line.residuals / jnp.maximum(free, LEAST_FREE)) ** 2, variance
    )
    at_origin = (not centered) + line.influence @ (origin - location)
    pulls = shares**2 * noise / jnp.where(kept > 0, kept, 1)[:, None]
    sandwich = jnp.column_stack([at_origin, line.influence]).T ** 2 @ pulls
    never = jnp.where(spare > LEAST_FREE, jnp.finfo(x.dtype).tiny, jnp.inf)
    return variance + never, sandwich + never


@stage("static")
def _finish(
    x: Array,
    by_row: tuple[Array | None, Array],
    problem: Problem,
    answer: Answer,
    units: Units,
    target_units: Units,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> RegressionFit:
    (sample_weight, y), d, solution = by_row, x.shape[1], answer.solution
    columns, joint = problem.columns, column_scaling(problem.columns)
    start = column_scaling(columns._replace(centre=columns.centre[:d], scale=columns.scale[:d]))
    centre, scale = columns.centre[d:], columns.scale[d:]
    targets = (y - centre) / scale
    fit = functools.partial(
        _least_squares, x, targets, start=start, shrinkage=shrinkage, static=static
    )
    kept, usable = (
        with_weight_gradient(weights * answer.radial**2, sample_weight)
        for weights in (solution.weights, problem.usable)
    )
    noise = rounding_noise(joint, jnp.ones_like(joint.scale))[d:]
    line, is_back = _with_far_rows_on_the_line(fit, x, targets, kept, usable, noise)

    estimate, unit = line.predictors, scale * target_units.unit
    offset = estimate.moments.location
    slopes, level = line.slopes * unit, (centre + scale * line.mean) * target_units.unit
    coefficients, location = slopes / units.unit[:, None], units.restore(offset)
    origin, level = jnp.asarray(target_units.origin), target_units.remainder + level
    zero = -units.restore(0) / units.unit
    weights = kept_share(jnp.where(is_back, problem.usable, solution.weights), problem.usable)
    variances = _variances(line, x, weights, zero, centered=static.centered)
    deviation, errors = (jnp.sqrt(variance) * unit for variance in variances)
    intercept = origin + (level - location @ coefficients)
    status, unless_failed, shared = supervised_status(
        problem,
        solution.findings,
        solution.certificate,
        jax.tree.map(lambda part: part[None], estimate),
        shrinkage,
        too_few=problem.usable.sum() <= len(joint.scale) + SPARE_ROWS,
        overflows=~jnp.isfinite(intercept).all(),
    )
    by_target = {
        "coefficients": coefficients,
        "intercept": intercept,
        "scale": deviation,
        "standard_errors": jnp.where(
            shared["collinear"][:, None], jnp.inf, errors[1:] / units.unit[:, None]
        ),
        "intercept_error": jnp.where(static.centered, 0, errors[0]),
        "_line": Line(slopes, origin, level),
    }
    missing = jnp.sum(~jnp.isfinite(y), 0, dtype=jnp.int32)
    by_target = unless_failed(by_target) | {"missing_targets": missing}
    return RegressionFit(
        **jax.tree.map(lambda a: a[..., 0] if static.has_one_target else a, by_target),
        **shared,
        status=status,
        location=unless_failed(location),
        weights=weights,
        _outliers=solution.outliers & ~is_back,
        _units=units,
        _offset=unless_failed(offset),
    )
