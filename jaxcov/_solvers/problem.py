"""What a solver is given, what it returns, and how it reports its progress."""

import contextlib
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import total
from jaxcov._numerics.columns import Columns, confirm_columns, describe_columns, repeat_share
from jaxcov._numerics.row_counts import RowCounts, count_rows
from jaxcov._numerics.sampling import first_rows, key_or_default, pilot_rows, subsample
from jaxcov._numerics.simplex import removal_budget
from jaxcov._operator.certificate import Certificate
from jaxcov._operator.whitening import Whitening
from jaxcov._runtime import loops
from jaxcov._runtime.staging import blank, stage
from jaxcov._solvers.rejection import DistanceTest, Rejection, nothing_rejected

# With no more rows than this beyond the rank, every row's distance is much the same.
SPARE_ROWS = 4
# `Filter`'s default. It also limits the regions that the rounds add to the rejection region.
MAX_ROUNDS = 24

# The adversary can make two rows identical with chance eps². Good rows count as discrete when the
# chance is higher by this much, as it is for 30 distinct rows.
REPEATED = 0.03
Progress = Callable[[int, int], None]

_listeners: dict[int, Progress] = {}
_numbers = itertools.count()


class Problem(NamedTuple):
    x: Array
    usable: Array  # (n,) weights before filtering: 1 without sample weights, 0 if absent
    eps: Array
    key: Array
    columns: Columns
    discrete: Array  # whether more rows are identical than an adversary could account for
    sampled: Array | None  # the rows of a pilot sample, if there are enough to spare
    rows: Array  # how many are usable
    row_counts: RowCounts
    listener: Array | None = None  # who is to be told of each round
    crude: Array | np.bool_ = np.False_  # whether Algorithm 4's additive guarantee is enough

    def pilot(self) -> "Problem":
        """The same problem on a random sample of the rows."""
        x, usable = subsample(self.sampled, 0, self.x, self.usable)
        return self._replace(x=x, usable=usable, sampled=None, rows=_count(usable))

    def may_have_at_most(self, count: int) -> bool:
        """Whether so few rows are usable. Under a trace only the array's length can tell, so that
        a long table's program need not hold the rules for short ones."""
        if isinstance(self.rows, jax.core.Tracer):
            return len(self.x) <= count
        return bool(jax.device_get(self.rows) <= count)

    def compact(self, size: int) -> tuple["Problem", Callable[[Array], Array]]:
        """The problem on its first `size` usable rows, and the way back for a value per row."""
        n = len(self.x)
        if n <= size:
            return self, lambda values: values
        rows = first_rows(self.usable, size)
        usable = self.usable.at[rows].get(mode="fill", fill_value=0)
        small = self._replace(x=self.x[jnp.minimum(rows, n - 1)], usable=usable, sampled=None)
        return small, lambda values: jnp.zeros_like(self.usable).at[rows].set(values, mode="drop")


def _count(usable: Array) -> Array:
    return jnp.sum(usable > 0, dtype=jnp.int32)


@stage()
def _remainder(usable: Array, eps: Array, removed: Array) -> tuple[Array, Array, Array]:
    rest = usable - removed
    left = removal_budget(eps) * usable.sum() - removed.sum()
    share = jnp.clip(left / (2 * total(rest)), 0, eps)
    return rest, jnp.where(left < removal_budget(eps) * rest.sum() - 1e-3, share, eps), _count(rest)


def without(problem: Problem, removed: Array) -> Problem:
    """The problem on the other rows, with what is left of the budget."""
    usable, eps, count = _remainder(problem.usable, problem.eps, removed)
    return problem._replace(usable=usable, eps=eps, rows=count)


def _describe(
    x: Array, usable: Array, sampled: Array | None, *, centered: bool, incomplete: bool
) -> Columns:
    """The columns' medians and scales: of all the rows, or of the first sample that those bear out.
    An adversary who knows the key can fill a few samples, but not most."""

    def describe(turn: Array | int) -> Columns:
        sample, weights = subsample(sampled, turn, x, usable)
        cells = jnp.where(jnp.isfinite(sample), weights[:, None], 0) if incomplete else weights
        return describe_columns(sample, cells, centered=centered)

    if sampled is None:
        return describe(0)

    def attempt(last: tuple[Columns, Array, Array]) -> tuple[Columns, Array, Array]:
        return *confirm_columns(describe(last[2]), x, usable, centered=centered), last[2] + 1

    def is_open(last: tuple[Columns, Array, Array]) -> Array:
        return ~last[1] & (last[2] <= len(x) // len(sampled) // 2)

    first = (blank(describe, 0), jnp.bool_(False), jnp.int32(0))
    return loops.while_loop(is_open, attempt, first)[0]


@stage("centered", "incomplete")
def column_statistics(
    x: Array,
    eps: Array,
    key: Array | None,
    sample_weight: Array | None,
    *,
    centered: bool,
    incomplete: bool,
) -> Problem:
    """The problem without its rows, which would be copied on their way out."""
    key = key_or_default(key)
    usable, row_counts = count_rows(x, sample_weight, incomplete=incomplete)
    sampled = pilot_rows(key, usable, x.shape[1])
    columns = _describe(x, usable, sampled, centered=centered, incomplete=incomplete)
    return Problem(
        x=x[:0],
        usable=usable,
        eps=eps,
        key=key,
        columns=columns,
        discrete=repeat_share(x, usable) > eps**2 + REPEATED,
        sampled=sampled,
        rows=_count(usable),
        row_counts=row_counts,
    )


def make_problem(
    x: Array,
    eps: Array,
    key: Array | None,
    sample_weight: Array | None = None,
    *,
    centered: bool,
    incomplete: bool = False,
    roundoff: Array | np.ndarray | None = None,
) -> Problem:
    """Find the usable rows and describe the columns. With `incomplete`, one value is enough."""
    problem = column_statistics(
        x, eps, key, sample_weight, centered=centered, incomplete=incomplete
    )
    roundoff = np.zeros(2, x.dtype) if roundoff is None else roundoff
    problem = problem._replace(columns=problem.columns._replace(roundoff=roundoff))
    return problem._replace(x=x, crude=np.False_)


class Solution(NamedTuple):
    weights: Array  # no more than the usable weights
    whitening: Whitening  # whitens the weighted rows
    certificate: Certificate
    distance_test: DistanceTest
    rejection: Rejection
    outliers: Array  # the rows that the solver calls so, and those without weight
    findings: Array
    products: Array
    trace: Any = None


def empty_rejection(problem: Problem, rounds: int = MAX_ROUNDS) -> Rejection:
    """No rejected row, and room for a region from each round and from the screening of few rows."""
    capacity = 1 if is_wide(problem.x) else rounds + 1
    return nothing_rejected(problem.columns.centre, problem.columns.scale, capacity)


class MeanProblem(NamedTuple):
    rows: Array  # centred near the mean, and zero where not usable
    usable: Array
    eps: Array
    key: Array
    threshold: Array  # on the top eigenvalue of the weighted covariance
    baseline: Array  # the part of the threshold that good rows account for


class MeanSolution(NamedTuple):
    weights: Array
    eigenvalue: Array
    findings: Array


@runtime_checkable
class Solver(Protocol):
    @property
    def is_filter(self) -> bool:
        """Whether this is `Filter`, which a model may help with searches of our own."""

    def solve(self, problem: Problem, *, centered: bool) -> Solution:
        """Weights for the guarantees of the paper's Algorithms 1 and 4."""

    def blank(self, problem: Problem) -> tuple[Rejection, Any]:
        """An empty rejection region and trace, so that all of a solver's fits have one shape."""

    def solve_mean(self, problem: MeanProblem) -> MeanSolution:
        """Weights for the guarantees of its Algorithms 2 and 5."""


def check_counts(least: int, **counts: int) -> None:
    """Raise unless each of a solver's loop lengths is an integer of at least `least`."""
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {count!r}.")


def is_wide(x: Array | np.ndarray) -> bool:
    """Whether the table has too few rows for the spectral test, even if all are usable."""
    return len(x) <= x.shape[1] + SPARE_ROWS


@contextlib.contextmanager
def listening(progress: Progress | None, *, persistent: bool) -> Iterator[np.int32 | None]:
    """Register `progress` and yield its id. Compiled code gets the id, so a new callback causes no
    recompilation. With `persistent` it stays registered, since a traced call may run later."""
    if progress is None:
        yield None
        return
    number = next(_numbers)
    _listeners[number] = progress
    try:
        yield np.int32(number)
    finally:
        if not persistent:
            jax.effects_barrier()
            del _listeners[number]


def report(problem: Problem, done: Array, limit: int) -> None:
    if problem.listener is not None:
        jax.debug.callback(
            lambda number, done: _listeners[int(number)](int(done), limit), problem.listener, done
        )
