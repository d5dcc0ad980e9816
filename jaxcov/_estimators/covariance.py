"""`robust_covariance`: the estimator with the paper's multiplicative guarantee."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators import float64_refit, inputs
from jaxcov._estimators.assemble import covariance_fit
from jaxcov._estimators.bound import error_bound
from jaxcov._estimators.calibrating import calibrated
from jaxcov._estimators.estimator import estimator
from jaxcov._estimators.shrinking import automatic, shrink
from jaxcov._fits import calibration, naming, scoring
from jaxcov._fits.completing import CellModel, floor_under
from jaxcov._fits.containers import TableLike, as_numbers
from jaxcov._fits.metric import Metric, frame_for
from jaxcov._fits.moments import (
    Moments,
    bessel_factor,
    frame_moments,
    moving_like,
    weighted_moments,
    with_weight_gradient,
)
from jaxcov._fits.results import CellwiseFit, CovarianceFit
from jaxcov._fits.rounding import matrix_rounding
from jaxcov._fits.units import Units
from jaxcov._models import MODELS, ModelName, em, fit_model
from jaxcov._models import incomplete as with_holes
from jaxcov._models.answer import Answer
from jaxcov._models.cells import mostly_wrong
from jaxcov._models.overlap import UnobservedError
from jaxcov._numerics import conditioning
from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import lattice_steps
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.running import is_eager
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Problem, Solver, make_problem
from jaxcov._solvers.progress import Progress, listening
from jaxcov._status import Finding, flag, is_concrete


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
            "general" assumes no shape, and removes only groups that are set apart, and rows or
            values that are very far out.
            "auto" lies between the two, as near the first as the table is near a Gaussian, and
            says `AMBIGUOUS` where that choice matters.
            "elliptical" is for heavy tails: its estimate has the covariance's shape, and a scale
            that is right for Gaussian rows.
        solver: `Filter()` or `PrimalDual()`. The general model needs neither.
        shrinkage: In [0, 1]. The estimate becomes (1 − shrinkage)·Σ̂ + shrinkage·diag(Σ̂), which has
            full rank even with fewer rows than columns. It may be traced. "auto" chooses it from
            the kept rows.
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
    return estimate(
        x,
        eps,
        key=key,
        assume_centered=assume_centered,
        model=model,
        solver=solver,
        shrinkage=shrinkage,
        progress=progress,
        holes=incomplete,
        sample_weight=sample_weight,
    )


def estimate(
    x: TableLike,
    eps: ArrayLike,
    *,
    key: Array | None,
    assume_centered: bool,
    model: ModelName,
    solver: Solver,
    shrinkage: ArrayLike | Literal["auto"],
    progress: Progress | None,
    holes: Literal["drop", "use", "cells"],
    sample_weight: TableLike | None,
) -> CovarianceFit:
    """Check the arguments, and fit. `holes` is "drop", "use", or "cells" for wrong cells too."""
    centered = inputs.as_switch("assume_centered", assume_centered)
    inputs.check_model(model)
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function of (round, max_rounds), not {progress!r}.")
    chosen = isinstance(shrinkage, str)
    if chosen and shrinkage != "auto":
        raise ValueError(f'shrinkage must be a number in [0, 1] or "auto", not {shrinkage!r}.')
    rows = as_numbers(x)
    static = _Static(model=model, centered=centered, holes=holes, chooses_shrinkage=chosen)

    def run(rows: Array | np.ndarray) -> CovarianceFit:
        given = inputs.checked(
            rows, eps, key, solver, sample_weight, centered=centered, isotropic=False
        )
        inputs.check_room_for_covariance(given)
        share = inputs.as_scalar(
            "shrinkage", 0 if chosen else shrinkage, given.x.dtype, "in [0, 1]", _valid_shrinkage
        )
        wanted = None if is_concrete(share) and share == 0 else share
        persistent = progress is not None and not is_eager(given, wanted)
        with listening(progress, persistent=persistent) as listener:
            return _estimate(*given, wanted, listener, static=static)

    try:
        fit = run(rows)
    except UnobservedError as error:
        raise ValueError(error.describe(lambda index: naming.column_name(x, index))) from None
    if float64_refit.is_needed(rows, fit, centered=centered):
        fit = float64_refit.refitted(lambda: run(np.asarray(rows, np.float64)))
    return fit.with_columns(naming.names_of(x))


def _valid_shrinkage(shrinkage: Array | float) -> Array | bool:
    return (shrinkage >= 0) & (shrinkage <= 1)


class _Static(NamedTuple):
    """The options that decide which program is compiled."""

    model: str
    centered: bool
    holes: str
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
    centered, has_holes = static.centered, static.holes != "drop"
    problem = make_problem(
        held_fixed(x),
        eps,
        key,
        held_fixed(sample_weight),
        centered=centered,
        holes=has_holes,
        roundoff=units.roundoff,
    )
    problem = problem._replace(listener=listener)

    def judge(problem: Problem) -> Answer:
        return fit_model(problem, solver, model=MODELS[static.model], centered=centered)

    if has_holes:
        answer, completion = with_holes.fit(
            problem, judge, centered=centered, cellwise=static.holes == "cells", model=static.model
        )
    else:
        answer, completion = judge(problem), None
    fit = _finish(
        x,
        sample_weight,
        problem,
        answer,
        completion,
        units,
        shrinkage,
        static=static._replace(model=""),
    )
    if static.model != "gaussian":
        fit = calibrated(
            fit, problem, problem.x if completion is None else completion.drawn, answer
        )
    if completion is not None and solver.is_tuned:
        # The model saw random draws in the holes, which no later call can repeat.
        params = jax.tree.map(held_fixed, scoring.score_params(fit._model))
        wrong = completion.start.holes if static.holes == "cells" else None
        fit = fit._with(_outliers=_outliers(params, problem, wrong))
    return fit


@stage()
def _outliers(params: scoring.ScoreParams, problem: Problem, wrong: Array | None) -> Array:
    x = problem.x
    if wrong is not None:
        x = jnp.where(wrong & ~mostly_wrong(x, wrong)[:, None], jnp.nan, x)
    flagged = map_rows(lambda rows: scoring.predict_outliers(params, rows), x)
    return flagged | (problem.usable == 0)


@stage("static")
def _finish(
    x: Array,
    sample_weight: Array | None,
    problem: Problem,
    answer: Answer,
    completion: with_holes.Completion | None,
    units: Units,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> CovarianceFit:
    """Attach derivatives to the moments that the model found, shrink them, and report."""
    centered, rows, frame = static.centered, x, answer.solution.frame
    weights = with_weight_gradient(answer.solution.weights, sample_weight)
    resolution = jnp.zeros_like(problem.eps)
    if completion is None:
        moments = weighted_moments(x, weights, frame, centered=centered, radial=answer.radial)
    else:
        table = completion.start.table(weights, answer.radial)
        rows, altered = completion.rows, completion.altered
        expected = Moments(
            *with_holes.moments_of(problem._replace(x=x), completion, table, centered=centered)
        )
        resolution += altered * conditioning.resolution(x.dtype, x.shape[1])
        noise = matrix_rounding(x.dtype, 1) * jnp.diag(expected.covariance)
        frame = select(altered, frame_for(expected, frame, noise), frame)
        bessel = bessel_factor(weights, centered=centered)
        expected = expected._replace(covariance=bessel * expected.covariance)
        moments = moving_like(frame_moments(frame, bessel), expected)
        unfinished = flag(Finding.OUT_OF_STEPS, ~completion.converged)
        answer = answer.with_findings(answer.solution.findings | unfinished)
    widening = jnp.sqrt(bessel_factor(answer.solution.weights, centered=centered))
    metric = Metric(
        frame._replace(transform=frame.transform / widening, root=frame.root * widening), moments
    )

    if static.chooses_shrinkage:
        shrinkage = automatic(metric, rows, answer.solution.weights * answer.radial**2)
    metric, moved = (metric, 0.0) if shrinkage is None else shrink(metric, shrinkage)
    bound = error_bound(problem, answer, moved, centered=centered)
    if completion is not None:
        bound = jnp.where(altered, jnp.inf, bound)
        problem = problem._replace(x=held_fixed(rows))
    shrinkage = jnp.zeros_like(bound) if shrinkage is None else shrinkage
    fit = covariance_fit(
        problem,
        answer,
        metric,
        units,
        centered=centered,
        valid=_valid_shrinkage(shrinkage),
        unobserved=False if completion is None else completion.unobserved,
        shrinkage=shrinkage,
        bound=bound,
        resolution=resolution,
    )
    if completion is None:
        return fit
    model = fit._model._replace(
        coarseness=lattice_steps(problem.columns, problem.eps) / 2,
        calibration=calibration.blank(x, calibration.inflation_by(table, frame.rank)),
    )
    (mean, covariance), holes, test, scores = completion.start
    if test is None or scores is None:
        return dataclasses.replace(fit, _model=model)
    columns, zero = problem.columns, held_fixed(-(units.origin + units.remainder) / units.unit)
    covariance += em.short_jitter(problem) ** 2 * jnp.eye(len(mean), dtype=mean.dtype)
    cells = CellModel(
        moments=Moments(columns.centre + columns.scale * mean, covariance),
        test=test,
        floor=floor_under(problem.x, ~holes & (answer.solution.weights[:, None] > 0), zero),
    )
    fit = dataclasses.replace(fit, _model=model._replace(cells=cells))
    return CellwiseFit(**vars(fit), cell_scores=scores)
