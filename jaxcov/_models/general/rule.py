"""The general rule: compare counts of rows with one another, and with no law."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._models.general.groups import GroupTable, no_groups
from jaxcov._models.general.lengths import length_cut
from jaxcov._models.general.sample import SearchSample, searched_rows
from jaxcov._models.general.search import find_groups
from jaxcov._numerics.blocks import Rows
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.distances import left_out_factor
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.simplex import allowance, removal_budget
from jaxcov._numerics.whitening import Frame, Refinement, column_frame, whiten
from jaxcov._operator.certificate import Spectrum
from jaxcov._solvers.filter.rule import Judgement, Setup, WeightedFrame
from jaxcov._solvers.problem import SPARE_ROWS, Problem

# The start leaves out at least this share of the rows, so that an understated eps masks no group.
LEFT_OUT = 0.2
# The loop goes on until hardly a row changes sides, so that the sieve sorts the rows as it did.
STEADY = 1e-4
# With fewer rows per column, any of them is far from the others, and only the rule for few rows can
# judge them.
ROWS_PER_COLUMN = 2


class Judged(NamedTuple):
    """What the rows were last judged by."""

    frame: Frame
    groups: GroupTable  # in its coordinates
    floor: Array  # added to a squared length, for what the lattice leaves unknown
    middle: Array  # the median log squared length
    longest: Array  # the largest that is kept
    too_long: Array  # the weight that would go for its length if there were no budget


class Counted(NamedTuple):
    groups: GroupTable
    judged: Judged
    left: Array  # the worst kind of group that the last search left in

    @property
    def products(self) -> int:
        return 0

    def moved(self, refinement: Refinement) -> "Counted":
        return self._replace(groups=self.groups.moved(refinement))


def has_enough_rows(problem: Problem) -> Array:
    return problem.usable.sum() > ROWS_PER_COLUMN * jnp.sum(problem.columns.tied < 1) + SPARE_ROWS


def _lattice(problem: Problem, frame: Frame) -> Array:
    return lattice_steps(problem.columns, problem.eps)[:, None] * frame.transform


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ByCounts:
    def start(self, problem: Problem) -> tuple[Setup, Counted]:
        setup = Setup(
            left_out=jnp.maximum(removal_budget(problem.eps), LEFT_OUT),
            resolution=lattice_steps(problem.columns, problem.eps) / 2,
            steady=jnp.full_like(problem.eps, STEADY),
            # A table's own groups can lie on the border of a test, so no key may matter.
            keyed=jnp.bool_(False),
        )
        groups, zero = no_groups(problem.x), jnp.zeros_like(problem.eps)
        frame = column_frame(problem.columns)
        judged = Judged(frame, groups, floor=zero, middle=zero, longest=zero, too_long=zero)
        return setup, Counted(groups, judged, left=zero)

    def judge(
        self,
        problem: Problem,
        fit: WeightedFrame,
        rows: Rows,
        norms: Array,
        last: Counted,
        noise: Array | None,
    ) -> Judgement[Counted]:
        """Remove the rows that a group holds, and those that are too long."""
        usable, eps, count = problem.usable, problem.eps, problem.usable.sum()
        steps = jnp.sum(_lattice(problem, fit.frame) ** 2, 1)
        floor = steps.sum() / 4 + 1e-6
        logs = jnp.log((norms + floor) * left_out_factor(norms, fit.weights, fit.kept))
        middle = quantile(logs, usable, 0.5)
        outside = jnp.where(last.groups.depth(rows, norms) > 0, 0, usable)
        # Groups and long rows have separate allowances, so removing a natural group cannot leave a
        # gross row in. If both together exceed the budget, the shortest are spared.
        cut = length_cut(
            logs - middle,
            outside,
            columns=problem.x.shape[1],
            step=jnp.sqrt(steps.max() / jnp.exp(middle)),
            allowed=allowance(eps, count),
            budget=removal_budget(eps) * count,
        )
        weights = jnp.where(logs - middle > cut.longest, 0, outside)
        judged = Judged(
            fit.frame,
            last.groups,
            floor=floor,
            middle=middle,
            longest=middle + cut.longest,
            too_long=cut.wanted,
        )
        return Judgement(
            weights=jnp.where(has_enough_rows(problem), weights, usable),
            evidence=logs,
            suspects=last._replace(judged=judged),
        )

    def search(
        self,
        problem: Problem,
        fit: WeightedFrame,
        spectrum: Spectrum,
        last: Counted,
        noise: Array | None,
    ) -> tuple[Counted, Array]:
        """Groups that stand apart. The top of Ψ's spectrum is one of the places to look."""
        if noise is None:
            return last, jnp.bool_(False)
        x, usable, kept = searched_rows(problem, problem.usable, fit.weights)
        whitened = whiten(x, fit.frame)
        norms = jnp.sum(whitened**2, 1)
        sample = SearchSample(
            whitened=whitened,
            norms=norms,
            weights=kept,
            rows=usable.sum(),
            median=jnp.exp(last.judged.middle),
            frame=fit.frame,
            lattice=_lattice(problem, fit.frame),
            eps=problem.eps,
        )
        groups, left = find_groups(
            sample, last.groups, spectrum.ritz.vectors[0], noise, problem.discrete
        )
        found = (groups.size > last.groups.size) & has_enough_rows(problem)
        return last._replace(groups=groups, left=left), found
