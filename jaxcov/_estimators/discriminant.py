"""`robust_discriminant`: a Gaussian for each class, from the rows that the filter keeps.

For a pooled covariance the filter takes all the rows together, each less its class's robust centre.
Otherwise it takes each class by itself. Rows that another class explains far better then go too.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import (
    as_shrinkage,
    as_switch,
    check_model,
    check_room_for_covariance,
    checked_arguments,
)
from jaxcov._estimators.assemble import supervised_status
from jaxcov._estimators.class_centres import about_centres, members_of
from jaxcov._estimators.estimator import estimator
from jaxcov._estimators.float64_refit import in_enough_precision
from jaxcov._estimators.labels import places_among_classes
from jaxcov._estimators.shrinking import LEAST, automatic_shrinkage, shrink
from jaxcov._fits.discriminant import (
    DiscriminantFit,
    Gaussians,
    class_lengths,
    is_small,
    log_likelihoods,
)
from jaxcov._fits.estimate import (
    Estimate,
    log_determinant,
    never_indefinite,
    total_distance,
    weighted_estimate,
)
from jaxcov._fits.moments import with_weight_gradient
from jaxcov._fits.precision import Units
from jaxcov._fits.supervised import listed
from jaxcov._fits.tables import TableLike, as_matrix, names_of
from jaxcov._models import MODELS, ModelName, fit_model
from jaxcov._models.answer import Answer
from jaxcov._numerics.blocks import total
from jaxcov._numerics.row_counts import kept_share
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.certificate import Certificate
from jaxcov._operator.whitening import Whitening, column_scaling
from jaxcov._runtime import loops
from jaxcov._runtime.branching import held_fixed, iterate, on_host
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solver, make_problem
from jaxcov._status import joined_codes

# The pooled rows are centred and filtered twice: first in the columns' scales, and then in the
# first fit's whitening, which shows the bad rows that are far only in a narrow direction.
POOLED_PASSES = 2
# A label is wrong if another class makes the row this many times as likely. Under the model that
# befalls at most one good row in 800 for each other class.
WRONG_ODDS = 100.0


def robust_discriminant(
    x: TableLike,
    labels: TableLike,
    eps: ArrayLike = 0.1,
    *,
    pooled: bool = True,
    classes: int | Iterable[Hashable] | None = None,
    key: Array | None = None,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    sample_weight: TableLike | None = None,
) -> DiscriminantFit:
    """Fit a Gaussian classifier when up to `eps` of the rows are bad or have the wrong label.

    With eps = 0 it is ordinary discriminant analysis. The function works under `jit`, `vmap` and
    `grad`; derivatives hold the weights fixed.

    Args:
        x: (n, d) rows, as for `robust_covariance`.
        labels: (n,) each row's class, as numbers or, outside a trace, as text.
        eps: An upper bound on the bad share of all the rows or, if not `pooled`, of each class's.
            Each class must be mostly good, but for rows of a much larger one if `pooled`.
        pooled: Whether the classes share one covariance, as in linear discriminant analysis.
            Otherwise each has its own, as in quadratic, and costs a fit of the whole table.
        classes: The labels that can occur, or k for `range(k)`. It is static, and traced labels
            need it. A traced label that is not among them gives `INVALID_ARGUMENT`.
        shrinkage: The share by which each covariance moves toward the diagonal of the pooled one,
            or "auto". Use it for embeddings, and wherever rows are few for the columns.
        key, model, solver, sample_weight: As for `robust_covariance`.

    Returns:
        A `DiscriminantFit`. A class of under 5 usable rows, or under d + 5 if not `pooled`, gives
        the status `TOO_FEW_ROWS`, and the printed fit names it.

    Raises:
        TypeError: As `robust_covariance`, and if the labels are not all numbers or all text.
        ValueError: As `robust_covariance`; if a label is missing or there is only one class; and
            if a class has no row, or too few for a covariance of its own without shrinkage.

    Example:
        >>> import jax, jaxcov, numpy as np
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8)).at[1000:, 0].add(9.0)
        >>> labels = np.repeat(["dog", "cat", "dog"], [50, 950, 1000])
        >>> fit = jaxcov.robust_discriminant(x, labels, eps=0.1)
        >>> fit.predict(x[:1]).tolist(), bool(fit.mislabelled[:50].all())
        (['cat'], True)
    """
    pooled, chosen, rows = as_switch("pooled", pooled), isinstance(shrinkage, str), as_matrix(x)
    check_model(model)
    names, places = places_among_classes(labels, len(rows), classes)
    if len(names) < 2:
        raise ValueError(f"labels must have at least 2 classes, but there is 1 class: {names}.")
    if isinstance(places, np.ndarray):
        is_shrunk = chosen or as_shrinkage(shrinkage, np.dtype(float)) is not None
        _check_sizes(names, places, fewest=1 if pooled or is_shrunk else rows.shape[1] + 1)
    static = _Static(model, classes=len(names), pooled=pooled, chooses_shrinkage=chosen)

    def run(rows: Array | np.ndarray) -> DiscriminantFit:
        given = checked_arguments(
            rows, eps, key, solver, sample_weight, centered=False, isotropic=False
        )
        check_room_for_covariance(given)
        share = as_shrinkage(shrinkage, given.x.dtype)
        fit = _estimate(*given.with_targets(places), share, static=static)
        return dataclasses.replace(fit, _labels=names)

    return in_enough_precision(run, rows, centered=False).with_columns(names_of(x))


def _check_sizes(names: tuple[Hashable, ...], places: np.ndarray, *, fewest: int) -> None:
    if len(names) > max(len(places) / 2, SPARE_ROWS):
        raise ValueError(
            f"There are {len(names):,} classes in {len(places):,} rows. For a measured target, use "
            "robust_regression."
        )
    if (small := np.bincount(places, minlength=len(names)) < fewest).any():
        advice = ", or else use pooled=True or shrinkage" * (fewest > 1)
        raise ValueError(
            f"Class {listed(names, small)} has too few rows. Each needs at least {fewest}{advice}."
        )


class _Static(NamedTuple):
    """The options that decide which program is compiled."""

    model: str
    classes: int
    pooled: bool
    chooses_shrinkage: bool

    @property
    def covariances(self) -> int:
        return 1 if self.pooled else self.classes


class _Filtered(NamedTuple):
    """What the filter has found so far."""

    passes: Array  # if not pooled, that is also the next class
    kept: Array  # (n,) each row's share of its weight
    radial: Array  # (n,) as in `Answer`
    outliers: Array
    codes: Array  # the findings for each covariance
    certificate: Certificate  # the worst
    centres: Array  # (k, d) as offsets from the columns' centre, if pooled
    whitening: Whitening  # in which to find the next centres


@estimator("static")
def _estimate(
    x: Array,
    by_row: tuple[Array | None, Array],
    eps: Array,
    key: Array | None,
    units: Units,
    solver: Solver,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> DiscriminantFit:
    sample_weight, labels = by_row

    def problem_of(weights: Array | None) -> Problem:
        rows = held_fixed(x)
        return make_problem(rows, eps, key, weights, centered=False, roundoff=units.roundoff)

    def filter_once(state: _Filtered) -> _Filtered:
        if static.pooled:
            # The columns keep their description, since centring hides that they are discrete.
            rows, centres = about_centres(whole, labels, state.whitening, classes=static.classes)
            problem, state = whole._replace(x=rows), state._replace(centres=centres)
        else:
            problem = problem_of(_of_class(whole.usable, labels, state.passes))
        answer = fit_model(problem, solver, model=MODELS[static.model], centered=False)
        return _with_answer(state, problem.usable, answer)

    whole, options = problem_of(held_fixed(sample_weight)), static._replace(model="")
    passes = POOLED_PASSES if static.pooled else static.classes
    first = _nothing_filtered(whole, static=options)
    last = iterate(filter_once, first, lambda state: on_host(state.passes) < passes, like=x)
    return _finish(x, by_row, whole, last, units, shrinkage, static=options)


@stage("static")
def _nothing_filtered(whole: Problem, *, static: _Static) -> _Filtered:
    zero, none = jnp.zeros_like(whole.eps), jnp.zeros_like(whole.usable)
    return _Filtered(
        passes=jnp.int32(0),
        kept=none,
        radial=none + 1,
        outliers=none == 0,
        codes=jnp.zeros(static.covariances, jnp.int32),
        certificate=Certificate(zero, zero, zero),
        centres=jnp.zeros((static.classes, whole.x.shape[1]), zero.dtype),
        whitening=column_scaling(whole.columns),
    )


@stage()
def _of_class(usable: Array, labels: Array, label: Array) -> Array:
    return jnp.where(labels == label, usable, 0)


@stage()
def _with_answer(state: _Filtered, usable: Array, answer: Answer) -> _Filtered:
    """The state once the `usable` rows have been judged, or judged again."""
    solution, is_own, place = answer.solution, usable > 0, state.passes % len(state.codes)
    new, old = solution.certificate, state.certificate
    is_worse = (place == 0) | (new.eigenvalue * old.threshold > old.eigenvalue * new.threshold)
    whitening = solution.distance_test.whitening._replace(roundoff=state.whitening.roundoff)
    return state._replace(
        passes=state.passes + 1,
        kept=jnp.where(is_own, kept_share(solution.weights, usable), state.kept),
        radial=jnp.where(is_own, answer.radial, state.radial),
        outliers=jnp.where(is_own, solution.outliers, state.outliers),
        codes=state.codes.at[place].set(solution.findings),
        certificate=select(is_worse, new, old),
        whitening=whitening,
    )


def _gaussians(
    x: Array,
    members: Array,
    centres: Array,
    start: Whitening,
    shrinkage: Array | None,
    static: _Static,
) -> tuple[Gaussians, Estimate]:
    """The classes' weighted moments, and the covariances with just the `shrinkage` asked for.

    A class that has lost all its weight keeps its robust centre.
    """
    sizes, own = members.sum(0), lax.stop_gradient(jnp.sign(members))
    offsets = jnp.where(own.any(1, keepdims=True), x - start.centre, 0)
    divisors = jnp.where(sizes > 0, sizes, 1)
    means = jnp.where(sizes[:, None] > 0, (members / divisors).T @ offsets, centres)
    # Bessel's factor, for weighted rows and a mean of each class.
    used = jnp.sum(members**2, 0) / divisors
    spare = 1 - (used.sum() / total(sizes) if static.pooled else own @ (used / divisors)[:, None])
    rows = start.centre + (offsets - own @ means) * lax.rsqrt(jnp.where(spare > 1e-6, spare, 1))

    def of_rows(_: None, weights: Array) -> tuple[None, tuple[Estimate, Array | None]]:
        estimate, share = weighted_estimate(rows, weights, start, centered=True), shrinkage
        if static.chooses_shrinkage:
            share = automatic_shrinkage(estimate, rows, lax.stop_gradient(weights))
        return None, (estimate, share)

    groups = members.sum(1)[None] if static.pooled else members.T
    estimates, shares = loops.scan(of_rows, None, groups)[1]
    variances = jnp.diagonal(estimates.moments.covariance, axis1=1, axis2=2)
    pooled, judged = groups.sum(1) / total(sizes) @ variances, estimates
    if shares is not None or not static.pooled:
        shares = jnp.zeros_like(variances[:, 0]) if shares is None else shares
        # Densities on unlike ranges cannot be compared, so singular classes are shrunk a little.
        ranks = jax.vmap(lambda own: own.rank)(estimates.whitening)
        is_raised = (ranks < jnp.sum(pooled > 0)).any() & (shares < LEAST) & (not static.pooled)
        estimates = loops.scan(
            lambda _, own: (None, shrink(own[0], own[1], toward=pooled)[0]),
            None,
            (estimates, jnp.where(is_raised, LEAST, shares)),
        )[1]
        judged = jax.vmap(select)(is_raised, judged, estimates)
    return Gaussians(start.centre + means, estimates, jax.vmap(log_determinant)(estimates)), judged


@stage("static")
def _finish(
    x: Array,
    by_row: tuple[Array | None, Array],
    whole: Problem,
    last: _Filtered,
    units: Units,
    shrinkage: Array | None,
    *,
    static: _Static,
) -> DiscriminantFit:
    (sample_weight, labels), usable, d = by_row, whole.usable, x.shape[1]
    start, is_own = column_scaling(whole.columns), members_of(labels, usable, static.classes) > 0

    def gaussians_of(x: Array, weights: Array) -> tuple[Gaussians, Estimate]:
        members = members_of(labels, weights * last.radial**2, static.classes)
        return _gaussians(x, members, last.centres, start, shrinkage, static)

    kept = last.kept * usable
    first = lax.stop_gradient(gaussians_of(whole.x, kept)[0])
    lengths = class_lengths(first, whole.x)
    logs = jnp.where(is_own.any(0), log_likelihoods(first, *lengths), -jnp.inf)
    log_odds = jnp.where(usable > 0, logs.max(1) - jnp.where(is_own, logs, 0).sum(1), 0)
    is_doubted = log_odds > math.log(WRONG_ODDS)
    room = jnp.maximum(removal_budget(whole.eps) * usable.sum() - (usable - kept).sum(), 0)
    weights = spend_budget(jnp.where(is_doubted, 0, kept), log_odds, kept, room)
    outliers = last.outliers | (2 * weights < kept)
    distances = total_distance(*lengths)
    longest = jnp.where(is_own & ~outliers[:, None], distances, 0).max()
    mislabelled = is_doubted & outliers & (distances.min(1) <= longest)

    gaussians, as_asked = gaussians_of(x, with_weight_gradient(weights, sample_weight))
    trusted = with_weight_gradient(jnp.where(mislabelled, 0, usable), sample_weight)
    priors, class_rows = trusted @ is_own / total(trusted), is_own.sum(0, dtype=jnp.int32)
    estimates, scale = gaussians.estimates, start.scale * units.unit
    standard = estimates.moments.covariance * never_indefinite(
        lax.stop_gradient(estimates), x.dtype
    )
    covariances, offset = standard * scale[:, None] * scale, priors @ gaussians.locations
    too_few = is_small(class_rows, d, pooled=static.pooled).any()
    status, unless_failed, shared = supervised_status(
        whole,
        joined_codes(last.codes),
        last.certificate,
        as_asked,
        shrinkage,
        too_few=too_few | (usable.sum() < d + static.classes + SPARE_ROWS),
        overflows=~jnp.isfinite(covariances).all(),
        is_valid=(labels >= 0).all(),
    )
    return DiscriminantFit(
        **shared,
        status=status,
        locations=unless_failed(units.restore(gaussians.locations)),
        location=unless_failed(units.restore(offset)),
        priors=unless_failed(priors),
        weights=kept_share(weights, usable),
        mislabelled=mislabelled,
        class_rows=class_rows,
        _outliers=outliers,
        _covariances=unless_failed(covariances / 2 + covariances.mT / 2),
        _gaussians=gaussians._replace(locations=unless_failed(gaussians.locations)),
        _units=units,
        _offset=unless_failed(offset),
    )
