"""What a search for groups looks at, and how large a group may be."""

from typing import NamedTuple

from jax import Array

from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._numerics.whitening import Frame
from jaxcov._solvers.problem import Problem

# Groups are looked for among at most twice this many rows, or else in a sample of this many.
SEARCH_ROWS, SEARCH_ROWS_PER_COLUMN = 8192, 8


class SearchSample(NamedTuple):
    whitened: Array
    norms: Array
    weights: Array  # that the rows have kept
    rows: Array  # the weight of all the rows
    median: Array  # of their squared lengths
    frame: Frame
    lattice: Array  # row j is column j's step, as a whitened vector
    eps: Array


def searched_rows(problem: Problem, *weights: Array) -> tuple[Array, ...]:
    """The rows among which groups are looked for, and their weights."""
    d = problem.x.shape[1]
    rows = sample_rows(problem.key, problem.usable, d, max(SEARCH_ROWS, SEARCH_ROWS_PER_COLUMN * d))
    return subsample(rows, 0, problem.x, *weights)
