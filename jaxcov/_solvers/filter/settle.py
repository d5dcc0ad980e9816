"""The inner loop: judge the rows and whiten by the result, until the two agree."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows, is_large, is_long, squared_norms
from jaxcov._numerics.sampling import tested_size
from jaxcov._numerics.whitening import Frame, whiten, whiten_in_panels, whiten_lazily
from jaxcov._operator.frames import refit
from jaxcov._runtime import loops
from jaxcov._runtime.staging import blank
from jaxcov._solvers import nulls
from jaxcov._solvers.filter.clusters import densest_point
from jaxcov._solvers.filter.judge import Judgement, judge, wants_too_much
from jaxcov._solvers.filter.state import Fit, Plan, State
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.suspects import MAX_CLUSTERS

# The weights are taken as settled after this many passes.
MAX_PASSES = 8


class Pass(NamedTuple):
    state: State
    earlier: Frame  # the frame before this pass
    whitened: Any  # the rows under that frame, or None if they take too much memory to keep
    change: Array  # from those coordinates to the ones that the new weights whiten
    settled: Array
    passes: Array


def whitened_rows(problem: Problem, frame: Frame, stored: Rows | None) -> Rows:
    return whiten_lazily(problem.x, frame) if stored is None else stored


def settle(problem: Problem, state: State, noise: Array | None, plan: Plan) -> Pass:
    """The last pass. Given `noise` for a random grid, each pass also guesses at a cluster."""

    def store(frame: Frame, spare: Any = None) -> Rows | None:
        if noise is not None:
            return whiten(problem.x, frame)
        # Where the spectral test takes a sample, the rows are read too seldom for a copy to pay.
        if is_large(problem.x) or tested_size(problem.x):
            return None
        if is_long(problem.x):
            return whiten_lazily(problem.x, frame).stored(spare)
        return whiten_in_panels(problem.x, frame)

    def step(last: Pass) -> Pass:
        state, (previous, count, frame), suspects = last.state, last.state.fit, last.state.pending
        stored = store(frame, last.whitened)
        whitened: Any = whitened_rows(problem, frame, stored)

        def rejudge() -> Judgement:
            clusters, norms = suspects.clusters, squared_norms(whitened)
            guess: Array | bool = False
            if noise is not None:
                guess = (clusters.size < MAX_CLUSTERS) & ~problem.discrete
                grid = jnp.roll(noise, state.rounds * MAX_PASSES + last.passes, 1)
                centre = densest_point(grid, whitened, frame.projector, norms, previous.weights)
                clusters = clusters.extend(centre[None], guess)
            return judge(
                problem,
                whitened,
                norms,
                nulls.geometry(frame, problem.columns.rounding),
                suspects._replace(clusters=clusters),
                (guess, state.guessed),
                previous.weights,
                jnp.maximum(count, 1),
            )

        judgement = loops.cond(state.started, rejudge, lambda: previous)
        refinement = refit(frame, whitened, judgement.weights, centered=plan.centered)
        judgement = judgement._replace(suspects=judgement.suspects.moved(refinement))
        following = state._replace(
            fit=Fit(judgement, judgement.weights.sum(), refinement.frame),
            pending=judgement.suspects,
            guessed=jnp.bool_(False),
            started=state.started | refinement.is_trusted | (last.passes >= 3),
            tolerance=jnp.full_like(state.tolerance, plan.settled),
            products=state.products + 2 + suspects.forms.size,
        )
        settled = state.started & ~(refinement.movement > state.tolerance)
        # The first passes can overshoot, under a whitening that bad rows have bent.
        settled |= problem.tentative & (last.passes >= 3) & wants_too_much(problem, judgement)
        return Pass(following, frame, stored, refinement.forward, settled, last.passes + 1)

    stored = blank(store, state.fit.frame)
    first = Pass(state, state.fit.frame, stored, state.top, jnp.bool_(False), jnp.int32(0))
    return loops.while_loop(lambda last: ~last.settled & (last.passes < MAX_PASSES), step, first)
