"""The filter's loop: settle the weights, look for new suspects, repeat until there are none."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.sampling import spread_rows, subsample, tested_size
from jaxcov._numerics.whitening import whiten_lazily
from jaxcov._operator.certificate import spectral_test
from jaxcov._operator.points import unit_form
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter.judge import FORGET_BELOW, GUESSED_ROWS, wants_too_much
from jaxcov._solvers.filter.pursuit import extra_starts, least_gaussian_form
from jaxcov._solvers.filter.settle import Pass, settle, whitened_rows
from jaxcov._solvers.filter.state import GROWTH, IDLE_ROUNDS, Plan, State
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.progress import report

# Ritz vectors that one round may turn into suspects.
FORMS_PER_ROUND = 6


def _search(problem: Problem, last: Pass, noise: Array, plan: Plan) -> State:
    """Run the spectral test, and add its large Ritz vectors to the suspects."""
    state, (judgement, count, frame) = last.state, last.state.fit
    start = unit_form(noise[:, : len(noise)], centered=plan.centered)
    if plan.thorough:
        # Most attacks add variance, so their forms overlap the identity far more than a random one.
        # Later rounds go without it: random mixtures of directions separate the rows better.
        identity = unit_form(jnp.eye(len(noise), dtype=noise.dtype), centered=True)
        start += jnp.where(state.rounds == 0, identity, 0)
    on_range = last.change @ frame.onto_range
    rows, weights = whitened_rows(problem, last.earlier, last.whitened), judgement.weights
    if size := tested_size(problem.x):
        tested = spread_rows(jax.random.fold_in(problem.key, 1), problem.usable, size)
        x, weights = subsample(tested, 0, problem.x, weights)
        rows = whiten_lazily(x, last.earlier).stored()
    ritz, threshold = spectral_test(
        rows,
        weights,
        on_range,
        frame,
        start + state.top,
        plan.miss,
        plan.residual,
        centered=plan.centered,
        steps=plan.lanczos_steps,
    )
    called_for = jnp.sum(ritz.values[:FORMS_PER_ROUND] > threshold, dtype=jnp.int32)
    found, guessed = ritz.vectors[:FORMS_PER_ROUND], jnp.bool_(False)
    if plan.thorough:
        first, guessed = loops.cond(
            called_for == 0,
            lambda: least_gaussian_form(
                last.whitened,
                judgement.weights,
                on_range,
                frame.projector,
                found[0],
                noise,
                extra_starts(problem.eps, problem.x.shape[1], plan.starts),
            ),
            lambda: (found[0], guessed),
        )
        found = found.at[0].set(first)
    forms = judgement.suspects.forms.extend(found, called_for + guessed)
    removed = problem.usable.sum() - count
    idle = (state.rounds > 0) & (removed <= GROWTH * state.most_removed)
    spent = (state.idle_rounds + idle >= IDLE_ROUNDS) | (problem.eps == 0) | problem.discrete
    return state._replace(
        pending=judgement.suspects._replace(forms=forms),
        guessed=guessed,
        top=jnp.where(called_for > 0, 0, ritz.vectors[0]),
        eigenvalue=ritz.values[0],
        threshold=threshold,
        rounds=state.rounds + 1,
        idle_rounds=state.idle_rounds + idle,
        most_removed=jnp.maximum(state.most_removed, removed),
        products=state.products + 2 * ritz.steps * len(weights) / len(problem.x),
        done=(called_for + guessed == 0) | spent,
    )


@stage("plan")
def run_rounds(problem: Problem, state: State, noise: Array, plan: Plan) -> State:
    """Filter until nothing more is found. The state's eigenvalue is always that of its weights
    under their own whitening."""

    def step(state: State) -> State:
        last = settle(problem, state, noise if plan.thorough else None, plan)
        change = jnp.abs(last.state.fit.judgement.weights - state.fit.judgement.weights).sum()
        stalled = (state.rounds > 0) & (
            change < jnp.where(state.guessed, GUESSED_ROWS, FORGET_BELOW)
        )
        rolled = jnp.roll(noise, state.rounds + plan.thorough, 1)
        hopeless = problem.tentative & wants_too_much(problem, last.state.fit.judgement)
        ended = select(hopeless, last.state, state)
        state = loops.cond(
            stalled | hopeless,
            lambda: ended._replace(products=last.state.products, done=jnp.bool_(True)),
            lambda: _search(problem, last, rolled, plan),
        )
        report(problem, state.rounds, plan.max_rounds)
        return state

    return loops.while_loop(
        lambda state: ~state.done & (state.rounds < plan.max_rounds), step, state
    )
