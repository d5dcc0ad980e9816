"""`robust_covariance`: the estimator with the paper's multiplicative guarantee."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators import inputs
from jaxcov._estimators.assemble import covariance_fit
from jaxcov._estimators.bound import error_bound
from jaxcov._estimators.metric import Metric, frame_for
from jaxcov._estimators.moments import bessel_factor, weighted_moments
from jaxcov._estimators.results import CovarianceFit
from jaxcov._estimators.running import estimator, is_at_hand
from jaxcov._models import MODELS, ModelName, fit_model
from jaxcov._models.answer import Answer
from jaxcov._numerics.branching import held_fixed
from jaxcov._numerics.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Problem, Solver, pose
from jaxcov._solvers.progress import Progress, listening


def robust_covariance(
    x: Any,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike = 0.0,
    progress: Progress | None = None,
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
            "general" assumes no shape, and removes only groups that are set apart and rows that are
            very far out. "auto" takes the first where the rows bear it out, and else the second.
            "elliptical" is for heavy tails: its estimate has the covariance's shape, and a scale
            that is right for Gaussian rows.
        solver: `Filter()` or `PrimalDual()`. The general model needs neither.
        shrinkage: In [0, 1]. The estimate becomes (1 − shrinkage)·Σ̂ + shrinkage·diag(Σ̂), which has
            full rank even with fewer rows than columns. It may be traced.
        progress: Called on the host as `progress(round, max_rounds)` after each round.

    Returns:
        A `CovarianceFit`. What depends on the data is reported in its `status`.

    Raises:
        TypeError: If `x` does not hold real numbers, or an option has the wrong type.
        ValueError: If `x` is not a table, or a concrete option is out of range.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8)).at[:100].add(50.0)
        >>> fit = jaxcov.robust_covariance(x, eps=0.1)
        >>> bool(fit.certified), bool(fit.outliers[:100].all())
        (True, True)
    """
    centered = inputs.as_switch("assume_centered", assume_centered)
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, not {model!r}.")
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function of (round, max_rounds), not {progress!r}.")
    given = inputs.checked(x, eps, key, solver, centered=centered, isotropic=False)
    shrinkage = inputs.as_scalar(
        "shrinkage", shrinkage, given.x.dtype, "in [0, 1]", _valid_shrinkage
    )
    wanted = None if inputs.is_concrete(shrinkage) and shrinkage == 0 else shrinkage
    for_good = progress is not None and not is_at_hand(given, wanted)
    with listening(progress, for_good=for_good) as listener:
        return _estimate(*given, wanted, listener, model=model, centered=centered)


def _valid_shrinkage(shrinkage: Any) -> Any:
    return (shrinkage >= 0) & (shrinkage <= 1)


@estimator("model", "centered")
def _estimate(
    x: Array,
    eps: Array,
    key: Array | None,
    units: inputs.Units,
    solver: Solver,
    shrinkage: Array | None,
    listener: Array | None,
    *,
    model: str,
    centered: bool,
) -> CovarianceFit:
    problem = pose(held_fixed(x), eps, key, centered=centered)
    answer = fit_model(
        problem._replace(listener=listener), solver, model=MODELS[model], centered=centered
    )
    return _finish(x, problem, answer, units, shrinkage, centered=centered)


@stage("centered")
def _finish(
    x: Array,
    problem: Problem,
    answer: Answer,
    units: inputs.Units,
    shrinkage: Array | None,
    *,
    centered: bool,
) -> CovarianceFit:
    """Attach derivatives to the moments that the model found, shrink them, and report."""
    solution = answer.solution
    radial: Array | float = 1.0
    if answer.parts is not None:  # the elliptical model's factors, unless it was not used
        radial = jnp.where(answer.parts.any(), answer.parts, 1)
    weights, frame = solution.weights, solution.frame
    moments = weighted_moments(x, weights, frame, centered=centered, radial=radial)
    widening = jnp.sqrt(bessel_factor(weights, centered=centered))
    metric = Metric(
        frame._replace(transform=frame.transform / widening, root=frame.root * widening), moments
    )
    if shrinkage is None:
        bound = error_bound(problem, answer, 0.0, centered=centered)
        return covariance_fit(problem, answer, metric, units, centered=centered, bound=bound)

    diagonal = jnp.diag(jnp.diag(moments.covariance))
    shrunk = moments._replace(
        covariance=(1 - shrinkage) * moments.covariance + shrinkage * diagonal
    )
    metric = Metric(
        select(shrinkage > 0, frame_for(shrunk, frame.scale, jnp.diag(diagonal)), metric.frame),
        shrunk,
    )
    valid = _valid_shrinkage(shrinkage)
    moved = frame.transform.T @ (shrunk.covariance - moments.covariance) @ frame.transform
    bound = error_bound(problem, answer, jnp.linalg.norm(held_fixed(moved)), centered=centered)
    return covariance_fit(
        problem, answer, metric, units, centered=centered, valid=valid, bound=bound
    )
