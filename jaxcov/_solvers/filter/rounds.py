"""The filter's loop: settle the weights, look for new suspects, repeat until there are none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._numerics.staging import blank, stage
from jaxcov._numerics.whitening import Frame, Refinement, whiten
from jaxcov._operator.certificate import random_form, spectral_test
from jaxcov._operator.frames import refit
from jaxcov._solvers import nulls
from jaxcov._solvers.filter.clusters import densest_point
from jaxcov._solvers.filter.judge import judge
from jaxcov._solvers.problem import Problem, Progress, report
from jaxcov._solvers.start import Start
from jaxcov._solvers.suspects import Suspects, no_suspects

# The weights have settled once they move the whitening by less than this, or after this many
# passes.
SETTLED = 0.05
MAX_PASSES = 6
# Suspects that are remembered. When there are more, the oldest are forgotten.
MAX_FORMS = 24
MAX_CLUSTERS = 8
# Ritz vectors that one round may turn into suspects.
FORMS_PER_ROUND = 4
# A suspect that the spectral test does not call for must account for this many rows.
UNCALLED_ROWS = 5.0
# Rounds with the budget spent, in which stronger evidence can still displace weaker.
ROUNDS_OVER_BUDGET = 4


class State(NamedTuple):
    weights: Array
    count: Array  # the weight that `frame` was fitted to
    frame: Frame
    suspects: Suspects
    tolerance: Array  # the movement under which the weights count as settled
    guess: Array  # the last top Ritz vector
    eigenvalue: Array
    threshold: Array
    wanted: Array
    width: Array
    rounds: Array
    rounds_over_budget: Array
    products: Array
    done: Array


def first_state(start: Start) -> State:
    weights, frame, products = start
    suspects = no_suspects(frame.root, MAX_FORMS, MAX_CLUSTERS)
    zero = jnp.zeros((), weights.dtype)
    return State(
        weights=weights,
        count=weights.sum(),
        frame=frame,
        suspects=suspects,
        tolerance=zero + SETTLED,
        guess=jnp.zeros_like(suspects.forms.items[0]),
        eigenvalue=zero,
        threshold=zero,
        wanted=zero,
        width=zero,
        rounds=jnp.int32(0),
        rounds_over_budget=jnp.int32(0),
        products=zero + products,
        done=jnp.bool_(False),
    )


def resume(pilot: State, usable: Array) -> State:
    """Carry what a pilot sample found over to all the rows."""
    sampling_noise = 2.5 * jnp.sqrt(pilot.frame.rank / jnp.maximum(pilot.count, 1))
    return pilot._replace(
        weights=jnp.zeros_like(usable),
        tolerance=SETTLED + sampling_noise,
        rounds=jnp.zeros_like(pilot.rounds),
        products=pilot.products * (len(pilot.weights) / len(usable)),
        done=jnp.bool_(False),
    )


class _Pass(NamedTuple):
    state: State
    whitened: Array  # by the frame before this pass
    refinement: Refinement  # from that frame to the one that fits the new weights
    settled: Array
    passes: Array


def _settle(problem: Problem, state: State, centered: bool) -> _Pass:
    """Judge the rows and whiten by the result, until the two agree."""

    def step(state: State, passes: Array) -> _Pass:
        whitened = whiten(problem.x, state.frame)
        shape = nulls.geometry(state.frame, problem.columns.rounding)
        count = jnp.maximum(state.count, 1)
        judgement = judge(
            whitened, problem.usable, problem.eps, state.suspects, state.weights, count, shape
        )
        refinement = refit(state.frame, whitened, judgement.weights, centered=centered)
        following = state._replace(
            weights=judgement.weights,
            count=judgement.weights.sum(),
            frame=refinement.frame,
            suspects=judgement.suspects.moved(refinement),
            tolerance=jnp.full_like(state.tolerance, SETTLED),
            wanted=judgement.wanted,
            width=judgement.width,
            products=state.products + 2 + state.suspects.forms.size,
        )
        settled = ~(refinement.movement > state.tolerance)
        return _Pass(following, whitened, refinement, settled, passes + 1)

    return lax.while_loop(
        lambda last: ~last.settled & (last.passes < MAX_PASSES),
        lambda last: step(last.state, last.passes),
        blank(step, state, jnp.int32(0))._replace(state=state),
    )


def _search(
    problem: Problem, last: _Pass, centered: bool, steps: int, thorough: bool
) -> tuple[State, Suspects]:
    """Run the spectral test, and collect the suspects whose tail tests would remove something."""
    state, whitened, refinement = last.state, last.whitened, last.refinement
    form_key, grid_key = jax.random.split(jax.random.fold_in(problem.key, state.rounds))
    start = random_form(form_key, whitened, centered=centered) + state.guess
    ritz, threshold = spectral_test(
        whitened,
        state.weights,
        refinement.forward,
        state.frame.projector,
        start,
        0.01 if thorough else 0.1,
        centered=centered,
        steps=steps,
    )
    shape = nulls.geometry(state.frame, problem.columns.rounding)
    suspects = state.suspects
    called_for = jnp.sum(ritz.values[:FORMS_PER_ROUND] > threshold, dtype=jnp.int32)

    def removes(factor: Array, rows: Array | float) -> Array:
        return jnp.sum(state.weights * (1 - factor)) >= rows

    # The last refinement is small, so it is enough to move the suspects and not the rows.
    def try_form(index: Array, found: tuple[Suspects, Array]) -> tuple[Suspects, Array]:
        suspects, count = found
        form = ritz.vectors[called_for - 1 - index]
        earlier = refinement.forward @ form @ refinement.forward.T
        useful = removes(nulls.form_test(whitened, state.weights, earlier, shape).factor, 0.5)
        return suspects._replace(forms=suspects.forms.push(form, useful)), count + useful

    suspects, found = lax.fori_loop(0, called_for, try_form, (suspects, jnp.int32(0)))
    if thorough:
        centre = densest_point(grid_key, whitened, state.weights)
        factor = nulls.cluster_test(whitened, state.weights, centre, shape).factor
        useful = removes(factor, UNCALLED_ROWS)
        centre = (jnp.append(centre, 1) @ refinement.forward)[:-1]
        suspects = suspects._replace(clusters=suspects.clusters.push(centre, useful))
        found += useful

    over_budget = state.wanted > jnp.sum(problem.usable - state.weights) + 0.5
    rounds_over_budget = state.rounds_over_budget + over_budget
    return state._replace(
        guess=jnp.where(found > 0, 0, ritz.vectors[0]),
        eigenvalue=ritz.values[0],
        threshold=threshold,
        rounds=state.rounds + 1,
        rounds_over_budget=rounds_over_budget,
        products=state.products + 2 * ritz.steps + called_for,
        done=(found == 0) | (rounds_over_budget > ROUNDS_OVER_BUDGET) | (problem.eps == 0),
    ), suspects


@stage("centered", "max_rounds", "lanczos_steps", "thorough", "progress")
def run_rounds(
    problem: Problem,
    state: State,
    *,
    centered: bool,
    max_rounds: int,
    lanczos_steps: int,
    thorough: bool,
    progress: Progress | None,
) -> State:
    """Filter until nothing more is found. Each round ends with the spectral test, so the last
    eigenvalue is that of the returned weights under their own whitening."""

    def step(state: State) -> State:
        last = _settle(problem, state, centered)
        state, suspects = _search(problem, last, centered, lanczos_steps, thorough)
        report(progress, state.rounds, max_rounds)
        return state._replace(suspects=suspects)

    return lax.while_loop(lambda state: ~state.done & (state.rounds < max_rounds), step, state)
