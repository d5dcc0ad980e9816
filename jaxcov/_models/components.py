"""Wide tables: filter in the leading principal components, refit on what is kept, and repeat.

An attack that matters to the top components must itself raise a top component. So the tests need
only a few more components than are wanted, and there any of the other models has rows enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import MODELS, fit_model
from jaxcov._models.answer import Answer
from jaxcov._numerics import subspace
from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.distributions import last_deviate, left_out_factor, log_distance_scale
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.row_counts import RowCounts, count_rows
from jaxcov._numerics.sampling import key_or_default
from jaxcov._numerics.simplex import allowance, removal_budget, spend_budget
from jaxcov._numerics.subspace import Origin, Subspace
from jaxcov._runtime.branching import iterate, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Solver, make_problem, without
from jaxcov._status import FINDINGS, Finding, flag

# Components beyond the wanted ones. They hold what an attack displaces, and speed up the iteration.
SPARE = 7
# A spare component is tested only if there are this many rows for each component. With fewer, the
# last ones are fitted to single rows, which then look far out.
ROWS_PER_COMPONENT = 10
# Each round can uncover SPARE planted directions or more.
MAX_ROUNDS = 5
# A row that is only far from the subspace hardly moves it, so that test asks for this many more
# standard deviations than the others.
MARGIN = 1.0
# What a model says of the coordinates that is also true of the table.
PASSED_ON = (
    Finding.TOO_MANY_OUTLIERS
    | Finding.OUT_OF_STEPS
    | Finding.NOT_CERTIFIED
    | Finding.NOT_GAUSSIAN
    | Finding.GROUPS
    | Finding.AMBIGUOUS
)


class WideProblem(NamedTuple):
    usable: Array
    row_counts: RowCounts
    origin: Origin
    eps: Array
    key: Array


class Round(NamedTuple):
    weights: Array
    subspace: Subspace  # of the rows under those weights
    number: Array | np.int32
    unsettled: Array | np.bool_  # whether the round removed a row
    certificate: Any = None  # of the coordinates that the round tested
    findings: Any = None


@stage("rank")
def _start(x: Array, eps: Array, key: Array | None, *, rank: int) -> tuple[WideProblem, Subspace]:
    """The components of the rows with the longest ones shortened, so that none has its own."""
    key, for_origin, for_basis = jax.random.split(key_or_default(key), 3)
    usable, row_counts = count_rows(x, None, incomplete=False)
    origin = subspace.find_origin(x, usable, for_origin)
    lengths = map_rows(lambda rows: jnp.sum(origin.offsets(rows) ** 2, 1), x)
    longest = quantile(lengths, usable, 1 - removal_budget(eps))
    weights = jnp.where((lengths > longest) & (eps > 0), usable * longest / lengths, usable)
    d = x.shape[1]
    basis = subspace.random_basis(for_basis, d, min(rank + SPARE, d), x.dtype)
    first = subspace.leading(x, weights, origin, basis, rank)
    return WideProblem(usable, row_counts, origin, eps, key), first


def _left_out(residuals: Array, coordinates: Array, variances: Array, weights: Array) -> Array:
    """Squared distances from a subspace, much as if each row had had no part in fitting it."""
    distances = jnp.sum(coordinates**2 / jnp.where(variances > 0, variances, jnp.inf), 1)
    return residuals * jnp.minimum(left_out_factor(distances, weights, weights.sum()), 10) ** 2


@stage("rank")
def _reduce(
    x: Array, table: WideProblem, weights: Array, found: Subspace, *, rank: int
) -> tuple[Array, Array]:
    """The coordinates to test, and the weight removed so far or for being far from the subspace."""
    usable, count = table.usable, table.usable.sum()
    tested = jnp.arange(len(found.variances)) < jnp.maximum(rank, count // ROWS_PER_COMPONENT)
    tested &= subspace.is_resolved(table.origin, found)
    coordinates, residuals = subspace.project(x, table.origin, found.mean, found.basis * tested)

    residuals = _left_out(residuals, coordinates, found.variances, weights)
    scores = jnp.log(residuals + subspace.rounding(table.origin, found))
    middle, spread = log_distance_scale(scores, usable, x.shape[1] - tested.sum())
    far = scores > middle + spread * (last_deviate(count) + MARGIN)
    # The basis is no more exact than this, so a long row in the subspace seems to leave it.
    far &= residuals > subspace.TOLERANCE**2 * jnp.sum(coordinates**2, 1)
    left = jnp.maximum(removal_budget(table.eps) * count - (count - weights.sum()), 0)
    weights = spend_budget(jnp.where(far, 0, weights), scores, weights, left)
    return jnp.where(usable[:, None] > 0, coordinates, jnp.nan), usable - weights


@stage("rank")
def _refit(
    x: Array,
    table: WideProblem,
    before: Array,
    last: Subspace,
    answer: Answer,
    done: Array | np.int32,
    *,
    rank: int,
) -> Round:
    weights, count = answer.solution.weights, table.usable.sum()
    too_many = (count - weights.sum() > allowance(table.eps, count)) & (table.eps > 0)
    findings = answer.solution.findings & (int(PASSED_ON) | ~FINDINGS)
    # On other than Gaussian rows, the rounds uncover the table's own groups one after another.
    # A larger eps would only remove more of them.
    shaped = findings & int(Finding.NOT_GAUSSIAN) != 0
    findings |= flag(Finding.TOO_MANY_OUTLIERS, too_many & ~shaped)
    findings |= flag(Finding.GROUPS, too_many & shaped)
    return Round(
        weights=weights,
        subspace=subspace.leading(x, weights, table.origin, last.basis, rank),
        number=done + 1,
        unsettled=before.sum() - weights.sum() > 0.5,
        certificate=answer.solution.certificate,
        findings=findings,
    )


def fit(
    x: Array,
    eps: Array,
    key: Array | None,
    solver: Solver,
    roundoff: Array | np.ndarray | None,
    *,
    rank: int,
    model: str,
) -> tuple[WideProblem, Round]:
    """A row that is removed stays so: once its direction has left the components, it would pass."""
    table, first = _start(x, eps, key, rank=rank)
    table = table._replace(origin=table.origin._replace(roundoff=roundoff))

    def filter_once(last: Round) -> Round:
        weights, found, done, *_ = last
        coordinates, removed = _reduce(x, table, weights, found, rank=rank)
        problem = without(make_problem(coordinates, eps, table.key, centered=False), removed)
        answer = fit_model(problem, solver, model=MODELS[model], centered=False)
        return _refit(x, table, weights, found, answer, done, rank=rank)

    def going(last: Round) -> Array:
        return on_host(last.unsettled) & (on_host(last.number) < MAX_ROUNDS)

    start = Round(table.usable, first, number=np.int32(0), unsettled=np.True_)
    return table, iterate(filter_once, start, going, like=table.usable)
