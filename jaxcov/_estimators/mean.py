"""`robust_mean`: the paper's Algorithms 2 and 5 on plain vectors."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import checked_arguments, valid_eps
from jaxcov._estimators.assemble import failures_of, final_status, with_common_findings
from jaxcov._estimators.estimator import estimator
from jaxcov._fits.moments import with_weight_gradient
from jaxcov._fits.precision import Units
from jaxcov._fits.results import MeanFit
from jaxcov._fits.tables import TableLike, as_scalar, names_of
from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import trimmed_variance
from jaxcov._numerics.lanczos import lanczos
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.row_counts import count_rows, kept_share
from jaxcov._numerics.sampling import key_or_default
from jaxcov._numerics.simplex import take_largest
from jaxcov._numerics.subspace import median_origin
from jaxcov._operator.certificate import make_certificate
from jaxcov._operator.points import vectors
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import MeanProblem, Solver
from jaxcov._status import Finding, flag

# The solvers see rows no farther than this from the median, in units of a typical row.
OFFSET_LIMIT = 1e6
# Algorithm 5's constant c, and the constant of Algorithm 2's 1 + tau + c·eps·ln²(1/eps). The
# threshold has to clear clean rows, and the error grows with the square root of what is left.
BOUNDED_SLACK = 1.15
KNOWN_SLACK = 0.1
# Directions in which a scale is looked for when none is given.
SCALE_DIRECTIONS = 16


def robust_mean(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    sigma: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    sample_weight: TableLike | None = None,
) -> MeanFit:
    """Estimate a mean when up to `eps` of the rows have been replaced.

    The Euclidean error does not grow with the number of columns. With neither `sigma` nor `tau`,
    `sigma` is estimated as the largest trimmed standard deviation in any direction.

    Args:
        x: (n, d) rows, as for `robust_covariance`.
        eps: An upper bound on the corrupted fraction, in [0, 0.5). It may be traced.
        key: A JAX random key. None stands for `jax.random.key(0)`.
        sigma: A bound Σ ⪯ sigma²·I on the good rows' covariance, which sets the threshold of
            Algorithm 5, with its error of O(sigma·√eps). It may be traced.
        tau: A bound ‖Σ/sigma² − I‖₂ ≤ tau for good rows with exponential tails, which sets the
            threshold of Algorithm 2, with its error of O(sigma·(√(tau·eps) + eps·ln(1/eps))).
            `sigma` is then 1 unless it is given. It may be traced.
        solver: `PrimalDual()` runs those algorithms. `Filter()` trims to the same threshold by our
            own route, for which the paper proves nothing.
        sample_weight: As for `robust_covariance`.

    Returns:
        A `MeanFit`. What depends on the data is reported in its `status`.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8)).at[:100].add(50.0)
        >>> bool(abs(jaxcov.robust_mean(x, eps=0.1).location).max() < 0.1)
        True
    """
    given = checked_arguments(x, eps, key, solver, sample_weight, centered=False, isotropic=True)
    dtype = given.x.dtype
    if sigma is not None:
        sigma = as_scalar("sigma", sigma, dtype, "finite and above 0", _valid_sigma)
    if tau is not None:
        tau = as_scalar("tau", tau, dtype, "finite and at least 0", _valid_tau)
    return _estimate(*given, held_fixed(sigma), held_fixed(tau)).with_columns(names_of(x))


def _valid_sigma(sigma: Array | float) -> Array | bool:
    return (sigma > 0) & (sigma < float("inf"))


def _valid_tau(tau: Array | float) -> Array | bool:
    return (tau >= 0) & (tau < float("inf"))


def largest_variance(key: Array, rows: Array, usable: Array, eps: Array) -> Array:
    """The largest trimmed variance along the leading directions of the shortest rows."""
    norms = jnp.sum(rows**2, 1)
    shortest = usable - take_largest(norms, usable, eps * usable.sum())
    points = vectors(rows)
    ritz = lanczos(points.covariance(shortest), points.draw(key), steps=SCALE_DIRECTIONS)
    # Trimming well past eps keeps the bad rows from shifting which good rows are trimmed.
    level = 1 - jnp.clip(3 * eps, 1e-6, 0.5)

    def variance(scores: Array) -> Array:
        squares = (scores - quantile(scores, usable, 0.5)) ** 2
        kept = usable - take_largest(squares, usable, (1 - level) * usable.sum())
        return jnp.sum(kept * squares) / (total(usable) * trimmed_variance(level))

    return jax.vmap(variance)(ritz.vectors @ rows.T).max()


@estimator()
@stage()
def _estimate(
    x: Array,
    sample_weight: Array | None,
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    sigma: Array | None,
    tau: Array | None,
) -> MeanFit:
    scale_key, solver_key = jax.random.split(key_or_default(key))
    usable, row_counts = count_rows(*lax.stop_gradient((x, sample_weight)), incomplete=False)
    origin = median_origin(lax.stop_gradient(x), usable)
    offsets = jnp.where(usable[:, None] > 0, x - origin.centre, 0)
    rows = jnp.clip(lax.stop_gradient(offsets) / origin.scale, -OFFSET_LIMIT, OFFSET_LIMIT)
    unit = origin.scale * units.unit[0]

    count = jnp.maximum((1 - eps) * usable.sum(), 1)
    noise = 1 + 3 * jnp.sqrt(2 / count)
    valid = valid_eps(eps)
    if sigma is None and tau is None:
        baseline = largest_variance(scale_key, rows, usable, eps) * noise
    else:
        edge = (1 + jnp.sqrt(x.shape[1] / count)) ** 2 * noise
        bound = jnp.ones_like(eps) if sigma is None else sigma
        baseline = (bound / unit) ** 2 * edge * (1 if tau is None else 1 + tau)
        valid &= _valid_sigma(bound) & (tau is None or _valid_tau(tau))
    if tau is None:
        threshold = baseline * BOUNDED_SLACK
    else:
        threshold = baseline * (1 + KNOWN_SLACK * eps * jnp.log(jnp.maximum(eps, 1e-6)) ** 2)

    solution = solver.solve_mean(
        MeanProblem(
            rows=rows,
            usable=usable,
            eps=eps,
            key=solver_key,
            threshold=threshold,
            baseline=baseline,
        )
    )
    weights = with_weight_gradient(solution.weights, sample_weight)
    shift = (weights / total(weights)) @ jnp.where(weights[:, None] > 0, offsets, 0)
    location = units.restore(origin.centre + shift)
    certificate = make_certificate(solution.eigenvalue * unit**2, threshold * unit**2, eps)
    unscaled = make_certificate(solution.eigenvalue, threshold, eps)
    findings = with_common_findings(solution.findings, row_counts, unscaled)
    findings |= flag(Finding.OVERFLOW, ~jnp.isfinite(location).all())
    status, unless_failed = final_status(failures_of(usable, row_counts, valid), findings)
    return MeanFit(
        location=unless_failed(location),
        weights=kept_share(solution.weights, usable),
        status=status,
        certificate=unless_failed(certificate._replace(sensitivity=unscaled.sensitivity * unit)),
        nonfinite_rows=row_counts.nonfinite,
        _weightless_rows=row_counts.weightless,
        _units=units,
        _offset=unless_failed(origin.centre + shift),
    )
