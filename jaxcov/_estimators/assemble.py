"""From a solver's weights to the result, with its status and the error bound of docs/status.md."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._estimators.arguments import valid_eps, valid_shrinkage
from jaxcov._fits.estimate import (
    Estimate,
    hides_a_direction,
    matrix_rounding,
    never_indefinite,
    null_directions,
)
from jaxcov._fits.moments import Moments
from jaxcov._fits.precision import Units
from jaxcov._fits.ranking import Ranking, fit_ranking, no_ranking
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.scoring import Calibration, ScoreParams, Scorer, outlier_scores
from jaxcov._models.answer import ELLIPTICAL, GAUSSIAN, GENERAL, Answer
from jaxcov._models.cells import WILD
from jaxcov._numerics.blocks import map_rows, row_sums, total
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.distributions import SAMPLE_KNOTS, Distribution, last_deviate, tabulate
from jaxcov._numerics.lanczos import MARGIN
from jaxcov._numerics.row_counts import RowCounts, kept_share
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._operator.certificate import Certificate, gaussian_edge, make_certificate
from jaxcov._operator.whitening import largest_standard, rounding_noise, whiten
from jaxcov._runtime.branching import held_fixed, lazy_cond
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solution
from jaxcov._status import FAILED, Finding, Status, flag

UNBOUNDED = FAILED | Finding.OVERFLOW | Finding.TOO_FEW_ROWS | Finding.TOO_MANY_OUTLIERS
# The ranking and the calibration come from at most twice this many rows, or else from this many.
SAMPLED_ROWS, SAMPLED_PER_COLUMN = 8192, 8


def failures_of(usable: Array, row_counts: RowCounts, valid: Array | bool) -> Array:
    """The findings that leave no estimate."""
    invalid = jnp.logical_not(valid) | row_counts.invalid
    return flag(Finding.NO_DATA, ~(usable.sum() > 0)) | flag(Finding.INVALID_ARGUMENT, invalid)


def with_common_findings(findings: Array, row_counts: RowCounts, certificate: Certificate) -> Array:
    """Add NONFINITE_ROWS, and NOT_CERTIFIED unless the rows are NOT_GAUSSIAN."""
    fails = ~(certificate.eigenvalue <= certificate.threshold)
    return (
        findings
        | flag(Finding.NONFINITE_ROWS, row_counts.nonfinite > 0)
        | flag(Finding.NOT_CERTIFIED, fails & ~Status(findings).has(Finding.NOT_GAUSSIAN))
    )


def with_too_few_rows(findings: Array, too_few: Array) -> Array:
    """With so few rows the spectral test means nothing, and its advice would mislead."""
    moot = flag(Finding.NOT_CERTIFIED | Finding.ILL_CONDITIONED, too_few)
    return findings & ~moot | flag(Finding.TOO_FEW_ROWS, too_few)


def final_status(failures: Array, findings: Array) -> tuple[Status, Callable[[Any], Any]]:
    """The status, and a function that turns a pytree into NaN if the estimate failed.

    The values depend on `failures` alone, so a program that returns no status computes no findings.
    """
    failed = failures > 0
    blanked = functools.partial(jax.tree.map, lambda value: jnp.where(failed, jnp.nan, value))
    return Status(jnp.where(failed, failures, findings)), blanked


def supervised_status(
    problem: Problem,
    findings: Array,
    certificate: Certificate,
    estimates: Estimate,
    shrinkage: Array | None,
    *,
    too_few: Array,
    overflows: Array,
    is_valid: Array | bool = True,
) -> tuple[Status, Callable[[Any], Any], dict[str, Any]]:
    """`final_status` for a regression or a classifier, and the fields that they fill alike.

    The `estimates` are those of the predictors, with a leading axis.
    """
    fixed, counts = lax.stop_gradient(estimates), problem.row_counts
    whitenings, d = fixed.whitening, fixed.whitening.scale.shape[-1]
    rank = jnp.round(jnp.linalg.trace(whitenings.projector)).min()
    is_hidden = hides_a_direction(fixed, matrix_rounding(rank.dtype, d)).any()
    findings = (
        with_common_findings(findings, counts, certificate)
        | flag(Finding.SINGULAR, rank < d)
        | flag(Finding.OVERFLOW, overflows)
        | flag(Finding.ILL_CONDITIONED, is_hidden)
    )
    too_few |= Status(findings).has(Finding.TOO_FEW_ROWS)
    is_valid &= valid_eps(problem.eps) & (shrinkage is None or valid_shrinkage(shrinkage))
    failures = failures_of(problem.usable, counts, is_valid)
    status, unless_failed = final_status(failures, with_too_few_rows(findings, too_few))
    null = jax.vmap(null_directions, (0, None))(whitenings, jnp.ones((d, 1), rank.dtype))
    fields = {
        "collinear": (jnp.abs(null).max((0, 2)) > 1e-3) & (failures == 0),
        "certificate": unless_failed(certificate),
        "rank": rank.astype(jnp.int32),
        "nonfinite_rows": counts.nonfinite,
        "_weightless_rows": counts.weightless,
    }
    return status, unless_failed, fields


def _scorer(problem: Problem, answer: Answer) -> Scorer:
    """The scorer, with placeholders for its ranking and its calibration.

    The cutoff is the score that a clean sample is unlikely to reach, or that of the longest row
    that is no outlier, if the budget has left a longer one in. Under the general model a distance
    can pass it only if the kept rows' distances are no more spread than a Gaussian's.
    """
    test, (eigenvalue, threshold, _) = answer.solution.distance_test, answer.solution.certificate
    norms = map_rows(lambda rows: row_sums(whiten(rows, test.whitening) ** 2), problem.x)
    norms = jnp.where(answer.solution.outliers, 0, norms).max(keepdims=True)
    longest, usual = 1.001 * test.deviates(norms)[0], last_deviate(test.kept)
    can_flag = (answer.model != GENERAL) | (longest <= usual) & (eigenvalue <= threshold)
    knots = jnp.zeros(SAMPLE_KNOTS, norms.dtype)
    return Scorer(
        rejection=answer.solution.rejection,
        distance_test=test,
        ranking=no_ranking(test.whitening.scale),
        calibration=Calibration(
            is_tabulated=(answer.model == GENERAL) | (answer.model == ELLIPTICAL),
            distribution=Distribution(knots, knots),
            inflation=jnp.zeros_like(usual),
        ),
        cutoff=jnp.where(can_flag, jnp.maximum(usual, longest), usual),
        is_ranked=answer.model == GENERAL,
        distance_can_flag=can_flag,
    )


def covariance_fit(
    problem: Problem,
    answer: Answer,
    estimate: Estimate,
    units: Units,
    *,
    centered: bool,
    failures: Array | int = 0,
    shrinkage: Array | float = 0.0,
    bound: Array | float = jnp.inf,
    resolution: Array | float = 0.0,
) -> CovarianceFit:
    """Build the fit in the table's units, with its status.

    `resolution` is how finely the correlations were estimated, if not as finely as they show.
    """
    solution, whitening, (offset, standard) = answer.solution, estimate.whitening, estimate.moments
    scale, fixed, d = whitening.scale * units.unit, lax.stop_gradient(estimate), len(offset)
    covariance = standard * never_indefinite(fixed, scale.dtype) * scale[:, None] * scale
    # A variance this large may come from a value that was clipped, and then it is too small.
    is_clipped = standard > largest_standard(scale.dtype) ** 2 / (2 * solution.weights.size)
    covariance = jnp.where(is_clipped, jnp.inf, covariance / 2 + covariance.T / 2)
    location = units.restore(offset)

    deviation = jnp.sqrt(jnp.diag(standard))
    vanished = (deviation > rounding_noise(whitening, deviation)) & (jnp.diag(covariance) == 0)
    overflow = ~jnp.isfinite(covariance).all() | ~jnp.isfinite(location).all() | vanished.any()
    lost = jnp.maximum(matrix_rounding(scale.dtype, d), resolution)
    findings = (
        with_common_findings(solution.findings, problem.row_counts, solution.certificate)
        | flag(Finding.SINGULAR, whitening.rank < d)
        | flag(Finding.OVERFLOW, overflow)
        | flag(Finding.ILL_CONDITIONED, hides_a_direction(fixed, lost))
    )
    too_few = Status(findings).has(Finding.TOO_FEW_ROWS) | (problem.usable.sum() <= d + SPARE_ROWS)
    too_few |= solution.weights.sum() <= solution.whitening.rank + (not centered)
    failures |= failures_of(problem.usable, problem.row_counts, valid_eps(problem.eps))
    status, unless_failed = final_status(failures, with_too_few_rows(findings, too_few))
    return CovarianceFit(
        covariance=unless_failed(covariance),
        location=unless_failed(location),
        weights=kept_share(solution.weights, problem.usable),
        status=status,
        certificate=unless_failed(make_certificate(*solution.certificate[:2], problem.eps)),
        rank=whitening.rank.astype(jnp.int32),
        nonfinite_rows=problem.row_counts.nonfinite,
        products=solution.products,
        trace=solution.trace,
        error_bound=jnp.where(status.has(UNBOUNDED), jnp.inf, bound).astype(scale.dtype),
        sampled_rows=jnp.int32(0),
        shrinkage=jnp.asarray(shrinkage, scale.dtype),
        _outliers=solution.outliers,
        _weightless_rows=problem.row_counts.weightless,
        _units=units,
        _offset=unless_failed(offset),
        _model=answer.model,
        _estimate=estimate._replace(moments=Moments(unless_failed(offset), standard)),
        _scorer=_scorer(problem, answer),
    )


def _sample(problem: Problem, *arrays: Array) -> tuple[Array, ...]:
    size = max(SAMPLED_ROWS, SAMPLED_PER_COLUMN * problem.x.shape[1])
    return subsample(sample_rows(problem.key, problem.usable, problem.x.shape[1], size), 0, *arrays)


@stage()
def _ranking(problem: Problem, solution: Solution) -> Ranking:
    steps = lattice_steps(problem.columns, problem.eps)
    x, weights = _sample(problem, problem.x, solution.weights)
    return fit_ranking(x, weights, solution.whitening, steps)


@stage()
def _left_out_scores(
    params: ScoreParams, problem: Problem, outliers: Array, cell_scores: Array | None
) -> Distribution:
    """Their distribution over the rows that are no outliers, without their plainly wrong cells."""
    x = problem.x
    if cell_scores is not None:
        x = jnp.where(jnp.abs(cell_scores) > WILD, jnp.nan, x)
    x, weights = _sample(problem, x, jnp.where(outliers, 0, problem.usable))
    return tabulate(outlier_scores(params, x, fitted=weights), weights)


def with_ranking_and_calibration(
    fit: CovarianceFit, problem: Problem, complete: Array, solution: Solution
) -> CovarianceFit:
    """What a fit takes from its own rows if they are not Gaussian, once they are `complete`."""
    scorer, calibration = fit._scorer, fit._scorer.calibration
    ranking = lazy_cond(
        scorer.is_ranked, lambda: _ranking(problem._replace(x=complete), solution), scorer.ranking
    )
    scorer = scorer._replace(ranking=ranking)

    def of_kept_rows() -> Distribution:
        params = jax.tree.map(held_fixed, (fit._estimate, scorer.pruned()))
        return _left_out_scores(
            params, problem, solution.outliers, getattr(fit, "cell_scores", None)
        )

    distribution = lazy_cond(calibration.is_tabulated, of_kept_rows, calibration.distribution)
    scorer = scorer._replace(calibration=calibration._replace(distribution=distribution))
    return dataclasses.replace(fit, _scorer=scorer)


def _shift(eigenvalue: Array | float, share: Array) -> Array:
    """How far dropping this share of the weight can move the mean of the outer products."""
    return jnp.sqrt(eigenvalue * share / jnp.maximum(1 - share, 1e-12))


def error_bound(
    problem: Problem, answer: Answer, shrunk_by: Array | float, *, centered: bool
) -> Array:
    """Bound ‖S^(−1/2) Σ̂ S^(−1/2) − I‖_F for the good rows' own S, as docs/status.md derives.

    `shrunk_by` is how far shrinkage has moved the estimate, in its own coordinates.
    """
    weights, whitening, certificate, *_ = answer.solution
    rank = whitening.rank
    rows, kept = problem.usable.sum(), total(weights)
    bad = problem.eps * rows * (1 + 1e-6)
    bad = jnp.where(rows == problem.rows, jnp.floor(bad), bad)  # whole, unless rows are weighted
    good = jnp.maximum(rows - bad, 2)

    eigenvalue = MARGIN * jnp.maximum(certificate.eigenvalue, certificate.threshold)
    by_bad_rows = _shift(eigenvalue, bad / kept)

    lost = jnp.maximum(rows - kept, 0) / good
    if_gaussian = _shift(MARGIN * gaussian_edge(good, rank, centered=centered), lost)
    # Whatever the removed rows are, each can take no more than all of one direction's variance.
    touched = jnp.sum(weights < problem.usable, dtype=weights.dtype)
    if_anything = jnp.sqrt(
        jnp.minimum(touched, len(whitening.scale)) + rank * _shift(1.0, lost) ** 4
    )
    by_good_rows = jnp.where(answer.model == GAUSSIAN, if_gaussian, if_anything)

    # The estimate and the good rows' covariance have Bessel's factors for different counts.
    by_counts = jnp.sqrt(rank) * jnp.maximum(bad, rows - kept) * (not centered)
    by_counts /= (good - 1) * jnp.maximum(kept - 1, 1)
    bound = (1 + by_good_rows) / (1 - by_bad_rows) * (1 + by_counts) * (1 + shrunk_by) - 1
    applies = (answer.model == GAUSSIAN) | (answer.model == GENERAL)
    return jnp.where(applies & (by_bad_rows < 1) & (lost < 1), bound, jnp.inf)
