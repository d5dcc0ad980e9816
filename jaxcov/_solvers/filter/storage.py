"""How the loop holds the whitened rows between a pass and the spectral test that follows it."""

from typing import NamedTuple

from jax import Array

from jaxcov._numerics.blocks import Rows, is_large, is_long
from jaxcov._numerics.sampling import spread_rows, subsample, tested_size
from jaxcov._numerics.whitening import Frame, whiten, whiten_lazily
from jaxcov._solvers.problem import Problem


class Stored(NamedTuple):
    frame: Frame
    rows: Rows | None  # under that frame, unless a copy would not pay


def store(x: Array, frame: Frame, *, whole: bool, spare: Stored | None = None) -> Stored:
    """As one `whole` array, or else as is quickest, in the memory of `spare`."""
    if whole or not is_long(x):
        return Stored(frame, whiten(x, frame))
    # Where the spectral test takes a sample, the rows are read too seldom for a copy to pay.
    if is_large(x) or tested_size(x):
        return Stored(frame, None)
    return Stored(frame, whiten_lazily(x, frame).stored(spare and spare.rows))


def whitened_rows(x: Array, stored: Stored) -> Rows:
    return whiten_lazily(x, stored.frame) if stored.rows is None else stored.rows


def tested_rows(problem: Problem, stored: Stored, weights: Array) -> tuple[Rows, Array]:
    """The rows for the spectral test and their weights: all, or a sample of a very long table."""
    size = tested_size(problem.x)
    if not size:
        return whitened_rows(problem.x, stored), weights
    tested = spread_rows(problem.key, problem.usable, size, stream=1)
    x, weights = subsample(tested, 0, problem.x, weights)
    return whiten_lazily(x, stored.frame).stored(), weights
