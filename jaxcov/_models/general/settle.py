"""The general model's loop: search, judge and whiten, until nothing changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._models.general.groups import Groups, greatest_depth, no_groups
from jaxcov._models.general.lengths import length_cut
from jaxcov._models.general.ranking import no_ranking
from jaxcov._models.general.scene import Scene, searched_rows
from jaxcov._models.general.search import Found, search
from jaxcov._models.general.sieve import Sieve
from jaxcov._numerics.blocks import squared_norms
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.simplex import allowance, removal_budget, spend_budget
from jaxcov._numerics.whitening import Frame, column_frame, whiten, whiten_in_blocks
from jaxcov._operator.frames import refit
from jaxcov._operator.points import total
from jaxcov._runtime import loops
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.progress import report
from jaxcov._solvers.start import shortest_rows

# The most searches, and the most passes of judging and whitening.
MAX_SEARCHES, MAX_PASSES = 5, 16
# The start leaves out at least this share of the rows, so that an understated eps masks no group.
LEFT_OUT = 0.2


class State(NamedTuple):
    weights: Array
    frame: Frame  # whitens the rows under them
    groups: Groups  # in its coordinates
    sieve: Sieve  # the rule that gave the weights
    left: Array  # whether the last search left a group in
    too_many: Array  # whether any search met a gross group that eps does not allow for
    wanted: Array  # the weight that is too long
    started: Array  # false while the weights are still the start's
    searches: Array
    searching: Array
    passes: Array
    settled: Array


def settle(problem: Problem, steps: Array, lumpiness: Array, *, centered: bool) -> State:
    """Search, judge and whiten, until no group is found and no row changes sides."""
    x, usable, eps = problem.x, problem.usable, problem.eps
    rows = usable.sum()

    def judge(state: State, whitened: Array) -> State:
        norms = squared_norms(whitened)
        lattice = steps[:, None] * state.frame.transform
        squares = jnp.sum(lattice**2, 1)
        floor = squares.sum() / 4 + 1e-6
        # A row in the fit pulls the whitening toward itself, so each is measured from the others.
        leverage = jnp.minimum(state.weights * (norms + 1) / total(state.weights), 0.999)
        logs = jnp.log(norms + floor) - jnp.log1p(-leverage)
        middle = quantile(logs, usable, 0.5, bits=12)

        def look() -> Found:
            sample, present = searched_rows(problem, usable)
            sample = whiten(sample, state.frame)
            inside = greatest_depth(state.groups, sample, jnp.sum(sample**2, 1)) > 0
            outside = jnp.where(inside, 0, present)
            scene = Scene(
                sample, outside, present.sum(), jnp.exp(middle), state.frame, lattice, eps
            )
            found = search(scene, state.groups, lumpiness, problem.discrete)
            report(problem, state.searches + 1, MAX_SEARCHES)
            return found

        found = loops.cond(
            state.searching, look, lambda: Found(state.groups, state.left, jnp.bool_(False))
        )
        outside = jnp.where(greatest_depth(found.groups, whitened, norms) > 0, 0, usable)
        budget = removal_budget(eps) * rows
        rank = jnp.asarray(x.shape[1], x.dtype)
        # A table's own groups must not shield long rows by using up eps. If both together exceed
        # the budget, the shortest are spared.
        cut = length_cut(
            logs, outside, middle, rank, jnp.sqrt(squares.max()), allowance(eps, rows), budget
        )
        weights = spend_budget(jnp.where(logs > cut.longest, 0, outside), logs, usable, budget)
        searching = (found.groups.size > state.groups.size) & (state.searches + 1 < MAX_SEARCHES)
        return state._replace(
            weights=weights,
            groups=found.groups,
            sieve=state.sieve._replace(
                frame=state.frame, groups=found.groups, floor=floor, longest=cut.longest
            ),
            left=found.left,
            too_many=state.too_many | found.too_many,
            wanted=cut.wanted,
            searches=state.searches + state.searching,
            searching=searching,
            settled=~searching & (jnp.abs(weights - state.weights).sum() < 0.5 + 1e-4 * rows),
        )

    def step(state: State) -> State:
        whitened = whiten_in_blocks(x, state.frame)
        state = loops.cond(state.started, judge, lambda state, _: state, state, whitened)
        refinement = refit(state.frame, whitened, state.weights, steps / 2, centered=centered)
        return state._replace(
            frame=refinement.frame,
            groups=state.groups.moved(refinement),
            started=state.started | refinement.is_trusted | (state.passes >= 3),
            passes=state.passes + 1,
        )

    frame, groups = column_frame(problem.columns), no_groups(x)
    zero, none, no = jnp.zeros_like(eps), jnp.int32(0), jnp.bool_(False)
    sieve = Sieve(frame, groups, zero, zero, no_ranking(x))
    weights = shortest_rows(problem._replace(eps=jnp.maximum(removal_budget(eps), LEFT_OUT)))
    first = State(weights, frame, groups, sieve, no, no, zero, no, none, ~no, none, no)
    return loops.while_loop(lambda state: ~state.settled & (state.passes < MAX_PASSES), step, first)
