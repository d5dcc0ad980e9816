"""From a solver's weights to the result, with everything that the status has to say."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._estimators.inputs import valid_eps
from jaxcov._fits import calibration, rounding
from jaxcov._fits.base import FAILED
from jaxcov._fits.metric import Metric
from jaxcov._fits.ranking import no_ranking
from jaxcov._fits.results import CovarianceFit
from jaxcov._fits.scoring import Scorer
from jaxcov._fits.units import Units
from jaxcov._models.answer import NAMES, Answer
from jaxcov._numerics.blocks import map_rows, squared_norms
from jaxcov._numerics.row_counts import RowCounts, kept_share
from jaxcov._numerics.whitening import largest_standard, rounding_noise, whiten
from jaxcov._operator.certificate import Certificate, make_certificate
from jaxcov._runtime import loops
from jaxcov._solvers.detector import distance_deviates, score_cutoff
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solution
from jaxcov._status import Finding, Status, flag

UNBOUNDED = FAILED | Finding.OVERFLOW | Finding.TOO_FEW_ROWS | Finding.TOO_MANY_OUTLIERS


def failures_of(usable: Array, row_counts: RowCounts, valid: Array | bool) -> Array:
    """The findings that leave no estimate."""
    invalid = jnp.logical_not(valid) | row_counts.invalid
    return flag(Finding.NO_DATA, ~(usable.sum() > 0)) | flag(Finding.INVALID_ARGUMENT, invalid)


def common_findings(row_counts: RowCounts, certificate: Certificate) -> Array:
    return (
        flag(Finding.NONFINITE_ROWS, row_counts.nonfinite > 0)
        | flag(Finding.ROWS_DROPPED, row_counts.lossy)
        | flag(Finding.NOT_CERTIFIED, ~(certificate.eigenvalue <= certificate.threshold))
    )


def final_status(failures: Array, findings: Array) -> tuple[Status, Callable[[Array], Array]]:
    """The status, and a function that turns a value into NaN if the estimate failed.

    The values depend on `failures` alone, so a program that returns no status computes no findings.
    """
    failed = failures > 0
    status = Status(jnp.where(failed, failures | findings & int(Finding.ROWS_DROPPED), findings))
    return status, lambda value: jnp.where(failed, jnp.nan, value)


def _data_findings(problem: Problem, solution: Solution, rank: Array, centered: bool) -> Array:
    """What is odd about the kept rows themselves."""
    d = problem.x.shape[1]
    frame, pilot = solution.frame, problem.pilot()
    count = problem.usable.sum()
    too_few = (count <= d + SPARE_ROWS) | (solution.weights.sum() <= frame.rank + (not centered))

    def any_row_leaves() -> Array:
        offsets = jnp.where(pilot.usable[:, None] > 0, (pilot.x - frame.centre) / frame.scale, 0)
        outside = offsets @ (frame.transform - frame.transform @ frame.projector)
        return jnp.any(jnp.abs(outside) > 1e3)

    exact_fit = loops.cond((frame.rank < d) & ~too_few, any_row_leaves, lambda: jnp.bool_(False))
    return (
        flag(Finding.TOO_FEW_ROWS, too_few)
        | flag(Finding.SINGULAR, rank < d)
        | flag(Finding.EXACT_FIT, exact_fit & (rank < d))
        | flag(Finding.REPEATED_ROWS, problem.discrete)
    )


def _cutoff(problem: Problem, answer: Answer) -> tuple[Array, Array]:
    """The outlier score to flag rows over, and whether their distance alone can pass it.

    It is the score that a clean sample is unlikely to reach, or that of the longest row that is no
    outlier, if the budget has left a longer one in. Under the general model distances count only if
    the kept rows' are no more spread than a Gaussian's.
    """
    detector, (eigenvalue, threshold, _) = answer.solution.detector, answer.solution.certificate
    norms = map_rows(lambda rows: squared_norms(whiten(rows, detector.frame)), problem.x)
    norms = jnp.where(answer.solution.outliers, 0, norms).max(keepdims=True)
    longest, usual = 1.001 * distance_deviates(detector, norms)[0], score_cutoff(detector)
    is_light = (longest <= usual) & (eigenvalue <= threshold)
    with_detector = (answer.model != NAMES.index("general")) | is_light
    return jnp.where(with_detector, jnp.maximum(usual, longest), usual), with_detector


def covariance_fit(
    problem: Problem,
    answer: Answer,
    metric: Metric,
    units: Units,
    *,
    centered: bool,
    valid: Array | bool = True,
    unobserved: Array | bool = False,
    shrinkage: Array | float = 0.0,
    bound: Array | float = jnp.inf,
    resolution: Array | float = 0.0,
) -> CovarianceFit:
    """`resolution` is how finely the correlations were estimated, if not as finely as they show."""
    solution, (frame, (offset, standard)) = answer.solution, metric
    scale = frame.scale * units.unit
    fixed = lax.stop_gradient(metric)
    covariance = standard * rounding.never_indefinite(fixed, scale.dtype) * scale[:, None] * scale
    lost = jnp.maximum(rounding.matrix_rounding(scale.dtype, len(scale)), resolution)
    # A variance this large may come from a value that was clipped, and then it is too small.
    is_clipped = standard > largest_standard(scale.dtype) ** 2 / (2 * solution.weights.size)
    covariance = jnp.where(is_clipped, jnp.inf, covariance / 2 + covariance.T / 2)
    location = units.origin + (units.remainder + offset * units.unit)

    deviation = jnp.sqrt(jnp.diag(standard))
    vanished = (deviation > rounding_noise(frame, deviation)) & (jnp.diag(covariance) == 0)
    overflow = ~jnp.isfinite(covariance).all() | ~jnp.isfinite(location).all() | vanished.any()
    findings = (
        solution.findings
        | common_findings(problem.row_counts, solution.certificate)
        | _data_findings(problem, solution, frame.rank, centered)
        | flag(Finding.OVERFLOW, overflow)
        | flag(Finding.ILL_CONDITIONED, rounding.hides_a_direction(fixed, lost))
    )
    # With too few rows the certificate means nothing, and the usual advice would mislead.
    moot = int(Finding.NOT_CERTIFIED | Finding.HEAVY_TAILS | Finding.ILL_CONDITIONED)
    findings &= ~jnp.where(findings & int(Finding.TOO_FEW_ROWS), moot, 0).astype(findings.dtype)
    failures = failures_of(problem.usable, problem.row_counts, valid & valid_eps(problem.eps))
    status, or_nan = final_status(failures | flag(Finding.UNOBSERVED, unobserved), findings)
    metric = metric._replace(moments=metric.moments._replace(location=or_nan(offset)))
    cutoff, with_detector = _cutoff(problem, answer)
    return CovarianceFit(
        covariance=or_nan(covariance),
        location=or_nan(location),
        weights=kept_share(solution.weights, problem.usable),
        status=status,
        certificate=Certificate(
            *map(or_nan, make_certificate(*solution.certificate[:2], problem.eps))
        ),
        rank=frame.rank.astype(jnp.int32),
        nonfinite_rows=problem.row_counts.nonfinite,
        products=solution.products,
        trace=solution.trace,
        error_bound=jnp.where(status.has(UNBOUNDED), jnp.inf, bound).astype(scale.dtype),
        sampled_rows=jnp.int32(0),
        shrinkage=jnp.asarray(shrinkage, scale.dtype),
        _outliers=solution.outliers,
        _weightless=problem.row_counts.weightless,
        _units=units,
        _offset=or_nan(offset),
        _model=Scorer(
            metric=metric,
            detector=solution.detector,
            rejection=solution.rejection,
            ranking=no_ranking(scale),
            cutoff=cutoff,
            with_detector=with_detector,
            made_by=answer.model,
            calibration=calibration.blank(scale),
        ),
    )
