"""`robust_covariance`, with the paper's multiplicative guarantee, and its cellwise form."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import (
    as_shrinkage,
    as_switch,
    check_model,
    check_room_for_covariance,
    checked_arguments,
    valid_shrinkage,
)
from jaxcov._estimators.assemble import covariance_fit, error_bound, with_ranking_and_calibration
from jaxcov._estimators.estimator import estimator
from jaxcov._estimators.float64_refit import in_enough_precision
from jaxcov._estimators.shrinking import automatic_shrinkage, shrink
from jaxcov._fits.estimate import CellModel, Estimate, matrix_rounding, whitening_for, with_bessel
from jaxcov._fits.moments import (
    Moments,
    bessel_factor,
    moving_like,
    weighted_moments,
    whitening_moments,
    with_weight_gradient,
)
from jaxcov._fits.precision import Units
from jaxcov._fits.results import CellwiseFit, CovarianceFit
from jaxcov._fits.scoring import ScoreParams, inflation_by, predict_outliers
from jaxcov._fits.tables import TableLike, as_numbers, column_name, names_of
from jaxcov._models import MODELS, ModelName, em, fit_model
from jaxcov._models.answer import Answer
from jaxcov._models.cells import left_out_cells
from jaxcov._models.incomplete import Completion, UnobservedError, fit_incomplete
from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.conditioning import resolution
from jaxcov._operator.whitening import Whitening
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.running import is_eager
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Problem, Progress, Solver, listening, make_problem
from jaxcov._status import Finding, flag


def robust_covariance(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    progress: Progress | None = None,
    incomplete: Literal["drop", "use"] = "drop",
    sample_weight: TableLike | None = None,
) -> CovarianceFit:
    """Estimate a covariance and a mean when up to `eps` of the rows have been replaced.

    The aim is a small ‖Σ^(−1/2) Σ̂ Σ^(−1/2) − I‖_F, the error of the paper's Theorem 1.2. The
    function works under `jit`, `vmap` and `grad`; derivatives hold the weights fixed.

    Args:
        x: (n, d) rows: an array, or anything that converts to one. A row that holds NaN or
            infinity gets weight 0 and does not use up `eps`.
        eps: An upper bound on the corrupted fraction, in [0, 0.5). At most min(2·eps, 1/2) of the
            weight is removed, so 0 gives `np.cov`. It may be traced.
        key: A JAX random key. None stands for `jax.random.key(0)`.
        assume_centered: Whether the good rows' mean is known to be zero.
        model: What good rows look like. "gaussian" trims whatever departs from a Gaussian.
            "general" assumes no shape, and removes only separate groups, and rows or
            values that are very far out.
            "auto" lies between the two, as near the first as the table is near a Gaussian, and
            says `AMBIGUOUS` where that choice matters.
            "elliptical" is for heavy tails: its estimate has the covariance's shape, and a scale
            that is right for Gaussian rows.
        solver: `Filter()` or `PrimalDual()`. The general model always uses `Filter`.
        shrinkage: In [0, 1]. The estimate becomes (1 − shrinkage)·Σ̂ + shrinkage·diag(Σ̂), which
            has full rank even with fewer rows than columns. It may be traced. "auto" chooses it
            from the kept rows.
        progress: Called on the host as `progress(round, max_rounds)` after each round.
        incomplete: "drop" leaves out a row with a missing or infinite cell. With "use" it counts
            for what it holds, and at eps = 0 the estimate is the likelihood's maximum, times
            Bessel's factor. A row without any value is left out either way.
        sample_weight: (n,) weights of at least 0, as `aweights` in `np.cov`. Then `eps` is a share
            of the weight, and a row of weight 0 is absent. They may be traced and differentiated.

    Returns:
        A `CovarianceFit`. What depends on the data is reported in its `status`.

    Raises:
        TypeError: If `x` does not hold real numbers, or an option has the wrong type.
        ValueError: If `x` is not a table, is too wide for memory, or a concrete option is out of
            range. With "use", also if a column has no value, or two have none in the same row.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8)).at[:100].add(50.0)
        >>> fit = jaxcov.robust_covariance(x, eps=0.1)
        >>> bool(fit.certified), bool(fit.outliers[:100].all())
        (True, True)
    """
    if not isinstance(incomplete, str) or incomplete not in ("drop", "use"):
        raise ValueError(f'incomplete must be "drop" or "use", not {incomplete!r}.')
    return _checked(
        x,
        eps,
        key=key,
        assume_centered=assume_centered,
        model=model,
        solver=solver,
        shrinkage=shrinkage,
        progress=progress,
        incomplete=incomplete,
        sample_weight=sample_weight,
    )


def robust_covariance_cellwise(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    sample_weight: TableLike | None = None,
) -> CellwiseFit:
    """Estimate a covariance from rows with wrong cells, missing cells, and `eps` of bad rows.

    A cell is wrong if the row's other cells do not explain it, even if it is ordinary for its
    column. Up to a quarter of each column may be, however many rows that touches. Wrong cells are
    then treated as missing, and the rows are judged as by `robust_covariance(incomplete="use")`,
    whose arguments these are. In Gaussian rows one good cell in a hundred is flagged. The
    further the table is from Gaussian, the more a cell is judged by its column's own residuals: it
    must then lie beyond a gap in them, or far beyond their tail.

    Example:
        >>> import jax, jaxcov
        >>> noise = jax.random.normal(jax.random.key(0), (2000, 8))
        >>> x = (noise[:, :1] + 0.1 * noise).at[7].set(1.0).at[7, 3].set(-1.0)
        >>> fit = jaxcov.robust_covariance_cellwise(x)
        >>> fit.cell_outliers[7].nonzero()[0].tolist(), bool(fit.cell_scores[7, 3] < -10)
        ([3], True)
    """
    fit = _checked(
        x,
        eps,
        key=key,
        assume_centered=assume_centered,
        model=model,
        solver=solver,
        shrinkage=shrinkage,
        progress=None,
        incomplete="cells",
        sample_weight=sample_weight,
    )
    return cast(CellwiseFit, fit)


def _checked(
    x: TableLike,
    eps: ArrayLike,
    *,
    key: Array | None,
    assume_centered: bool,
    model: ModelName,
    solver: Solver,
    shrinkage: ArrayLike | Literal["auto"],
    progress: Progress | None,
    incomplete: Literal["drop", "use", "cells"],
    sample_weight: TableLike | None,
) -> CovarianceFit:
    """Check the arguments, and fit. `incomplete="cells"` also takes wrong cells as missing."""
    centered = as_switch("assume_centered", assume_centered)
    check_model(model)
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function of (round, max_rounds), not {progress!r}.")
    rows, chosen = as_numbers(x), isinstance(shrinkage, str)
    static = _Static(
        model=model, centered=centered, incomplete=incomplete, chooses_shrinkage=chosen
    )

    def run(rows: Array | np.ndarray) -> CovarianceFit:
        given = checked_arguments(
            rows, eps, key, solver, sample_weight, centered=centered, isotropic=False
        )
        check_room_for_covariance(given)
        wanted = as_shrinkage(shrinkage, given.x.dtype)
        persistent = progress is not None and not is_eager()
        with listening(progress, persistent=persistent) as listener:
            return _estimate(*given, wanted, listener, static=static)

    try:
        fit = in_enough_precision(run, rows, centered=centered)
    except UnobservedError as error:
        raise ValueError(error.describe(lambda index: column_name(x, index))) from None
    return fit.with_columns(names_of(x))


class _Static(NamedTuple):
    """The options that decide which program is compiled."""

    model: str
    centered: bool
    incomplete: str
    chooses_shrinkage: bool


@estimator("static")
def _estimate(
    x: Array,
    sample_weight: Array | None,
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    shrinkage: Array | None,
    listener: Array | None,
    *,
    static: _Static,
) -> CovarianceFit:
    centered, uses_incomplete = static.centered, static.incomplete != "drop"
    problem = make_problem(
        held_fixed(x),
        eps,
        key,
        held_fixed(sample_weight),
        centered=centered,
        incomplete=uses_incomplete,
        roundoff=units.roundoff,
    )
    problem = problem._replace(listener=listener)

    def judge(problem: Problem) -> Answer:
        return fit_model(problem, solver, model=MODELS[static.model], centered=centered)

    if uses_incomplete:
        answer, completion = fit_incomplete(
            problem,
            judge,
            centered=centered,
            cellwise=static.incomplete == "cells",
            model=static.model,
        )
    else:
        answer, completion = judge(problem), None
    finish = functools.partial(_finish, static=static._replace(model=""))
    # The stage would only copy the rejection region, which is most of a wide table's fit.
    solution: Any = answer.solution
    bare = answer._replace(solution=solution._replace(rejection=None))
    fit = finish(x, sample_weight, problem, bare, completion, units, shrinkage)
    fit = dataclasses.replace(fit, _scorer=fit._scorer._replace(rejection=solution.rejection))
    if static.model != "gaussian":
        complete = problem.x if completion is None else completion.drawn
        fit = with_ranking_and_calibration(fit, problem, complete, answer.solution)
    if completion is not None and solver.is_filter:
        # The model saw random draws in the missing cells, which no later call can repeat.
        params = jax.tree.map(held_fixed, (fit._estimate, fit._scorer.pruned()))
        wrong = completion.start.missing if static.incomplete == "cells" else None
        fit = dataclasses.replace(fit, _outliers=_outliers(params, problem, wrong))
    return fit


@stage()
def _outliers(params: ScoreParams, problem: Problem, wrong: Array | None) -> Array:
    x = problem.x
    x = x if wrong is None else jnp.where(left_out_cells(x, wrong), jnp.nan, x)
    return map_rows(lambda rows: predict_outliers(params, rows), x) | (problem.usable == 0)


@stage("static")
def _finish(
    x: Array,
    sample_weight: Array | None,
    problem: Problem,
    answer: Answer,
    completion: Completion | None,
    units: Units,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> CovarianceFit:
    """Attach derivatives to the moments that the model found, shrink them, and report."""
    centered, rows, whitening = static.centered, problem.x, answer.solution.whitening
    weights = with_weight_gradient(answer.solution.weights, sample_weight)
    if completion is None:
        moments = weighted_moments(x, weights, whitening, centered=centered, radial=answer.radial)
        is_filled, failures = jnp.bool_(False), jnp.int32(0)
    else:
        whitening, moments = _expected_moments(
            problem._replace(x=x), answer, completion, weights, centered
        )
        rows, is_filled = completion.rows, completion.altered
        failures = flag(Finding.NO_DATA, completion.unobserved)
        unfinished = flag(Finding.OUT_OF_STEPS, ~completion.converged)
        answer = answer.with_findings(answer.solution.findings | unfinished)
    whitening = with_bessel(whitening, answer.solution.weights, centered=centered)
    estimate = Estimate(whitening, moments)

    if static.chooses_shrinkage:
        shrinkage = automatic_shrinkage(estimate, rows, answer.solution.weights * answer.radial**2)
    estimate, moved = (estimate, 0.0) if shrinkage is None else shrink(estimate, shrinkage)
    shrinkage = jnp.zeros_like(problem.eps) if shrinkage is None else shrinkage
    fit = covariance_fit(
        problem._replace(x=rows),
        answer,
        estimate,
        units,
        centered=centered,
        failures=failures
        | flag(Finding.INVALID_ARGUMENT, ~jnp.asarray(valid_shrinkage(shrinkage))),
        shrinkage=shrinkage,
        bound=jnp.where(is_filled, jnp.inf, error_bound(problem, answer, moved, centered=centered)),
        resolution=is_filled * jnp.asarray(resolution(x.dtype, x.shape[1]), x.dtype),
    )
    return fit if completion is None else _for_incomplete_rows(fit, problem, answer, completion)


def _expected_moments(
    problem: Problem, answer: Answer, completion: Completion, weights: Array, centered: bool
) -> tuple[Whitening, Moments]:
    """EM's fixed point with its derivatives, and the whitening of it."""
    table, columns = completion.start.table(weights, answer.radial), problem.columns
    mean, covariance = em.attach(centered, problem, table, completion.estimate)
    expected, whitening = (
        Moments(columns.centre + columns.scale * mean, covariance),
        answer.solution.whitening,
    )
    noise = matrix_rounding(mean.dtype, 1) * jnp.diag(covariance)
    whitening = select(completion.altered, whitening_for(expected, whitening, noise), whitening)
    bessel = bessel_factor(weights, centered=centered)
    expected = expected._replace(covariance=bessel * covariance)
    return whitening, moving_like(whitening_moments(whitening, bessel), expected)


def _for_incomplete_rows(
    fit: CovarianceFit, problem: Problem, answer: Answer, completion: Completion
) -> CovarianceFit:
    """The fit with what it takes to measure new incomplete rows, and to test their cells."""
    (mean, covariance), missing, test, scores = completion.start
    columns, weights, scorer = problem.columns, answer.solution.weights, fit._scorer
    inflation = inflation_by(completion.start.table(weights, 1.0), answer.solution.whitening.rank)
    fit = dataclasses.replace(
        fit,
        _estimate=fit._estimate._replace(coarseness=lattice_steps(columns, problem.eps) / 2),
        _scorer=scorer._replace(calibration=scorer.calibration._replace(inflation=inflation)),
    )
    if test is None or scores is None:
        return fit
    # A linear prediction can be negative where no value is.
    zero = held_fixed(-fit._units.restore(0) / fit._units.unit)
    lowest = jnp.where(~missing & (weights[:, None] > 0), completion.rows, jnp.inf).min(0)
    is_positive = (lowest >= zero - 1e-6 * jnp.abs(zero)) & jnp.isfinite(lowest)
    covariance += em.short_jitter(problem) ** 2 * jnp.eye(len(mean), dtype=mean.dtype)
    cells = CellModel(
        moments=Moments(columns.centre + columns.scale * mean, covariance),
        test=test,
        floor=jnp.where(is_positive, lowest / 2 + zero / 2, -jnp.inf),
    )
    fields: dict[str, Any] = vars(fit) | {"_estimate": fit._estimate._replace(cells=cells)}
    return CellwiseFit(**fields, cell_scores=scores)
