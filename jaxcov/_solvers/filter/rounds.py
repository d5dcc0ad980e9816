"""The filter's loop: settle the weights, look for new suspects, repeat until there are none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcov._numerics.blocks import Rows, is_large, squared_norms
from jaxcov._numerics.staging import stage
from jaxcov._numerics.whitening import Frame, augment, column_frame, whiten, whiten_lazily
from jaxcov._operator.certificate import spectral_test
from jaxcov._operator.frames import refit
from jaxcov._operator.points import unit_form
from jaxcov._solvers import nulls
from jaxcov._solvers.filter.clusters import densest_point
from jaxcov._solvers.filter.judge import FORGET_BELOW, GUESSED_ROWS, Judgement, judge
from jaxcov._solvers.filter.pursuit import least_gaussian_form
from jaxcov._solvers.problem import Problem, Progress, report
from jaxcov._solvers.start import shortest_rows
from jaxcov._solvers.suspects import Suspects, no_suspects

# The weights have settled once they move the whitening by less than this, or after this many
# passes.
SETTLED = 0.05
MAX_PASSES = 8
# The starting whitening is trusted once a pass stretches no direction by more than this.
TRUSTED_STRETCH = 100.0
# Suspects that are remembered. Further forms push out the oldest; further clusters are left to
# the forms, which find many at a time.
MAX_FORMS = 24
MAX_CLUSTERS = 6
# Ritz vectors that one round may turn into suspects.
FORMS_PER_ROUND = 6
# Above the threshold, Lanczos stops at this residual relative to the Ritz value. More steps give
# more suspects per round, which is worth it where steps are cheap.
SETTLED_RESIDUAL = 0.02
SETTLED_RESIDUAL_AFTER_PILOT = 0.08
# Rounds that remove no more weight than earlier ones did, by this factor, or that find the budget
# spent. Stronger evidence can still displace weaker in them, so the filter allows a few.
GROWTH = 1.02
IDLE_ROUNDS = 4


class Plan(NamedTuple):
    """What is static about a run."""

    centered: bool
    max_rounds: int
    lanczos_steps: int
    miss: float  # the chance that the spectral test stops before it sees a large eigenvalue
    thorough: bool  # whether to look for clusters and single directions too


class Fit(NamedTuple):
    """Weights, and the frame that whitens the rows under them."""

    judgement: Judgement
    kept: Array  # the weight that `frame` was fitted to
    frame: Frame


class State(NamedTuple):
    fit: Fit
    pending: Suspects  # the fit's, and those that the last search added
    guessed: Array  # whether the newest of the pending forms came from the pursuit
    started: Array  # false while the weights are still the trimmed start's
    tolerance: Array  # the movement under which the weights count as settled
    top: Array  # the last top Ritz vector, if it was below the threshold
    eigenvalue: Array
    threshold: Array
    rounds: Array
    idle_rounds: Array
    most_removed: Array
    products: Array
    done: Array


def draw_noise(problem: Problem) -> Array:
    """All the randomness that the rounds need. They use it in turns, since each further draw
    would take longer to compile than any stage does."""
    d = problem.x.shape[1]
    noise = jax.random.normal(problem.key, (d + 1, d + 1 + MAX_FORMS), jnp.float32)
    return noise.astype(problem.x.dtype)


def first_state(problem: Problem) -> State:
    weights = shortest_rows(problem)
    suspects = no_suspects(problem.x, MAX_FORMS, MAX_CLUSTERS)
    zero, none, no = jnp.zeros((), weights.dtype), jnp.int32(0), jnp.bool_(False)
    return State(
        fit=Fit(Judgement(weights, suspects, zero, zero), zero, column_frame(problem.columns)),
        pending=suspects,
        guessed=no,
        started=no,
        tolerance=zero + SETTLED,
        top=jnp.zeros_like(suspects.forms.items[0]),
        eigenvalue=zero,
        threshold=zero,
        rounds=none,
        idle_rounds=none,
        most_removed=zero,
        products=zero,
        done=no,
    )


def resume(pilot: State, usable: Array) -> State:
    """Carry what a pilot sample found over to all the rows."""
    judgement, count, frame = pilot.fit
    sampling_noise = 2.5 * jnp.sqrt(frame.rank / jnp.maximum(count, 1))
    return pilot._replace(
        fit=Fit(judgement._replace(weights=jnp.zeros_like(usable)), count, frame),
        pending=judgement.suspects,
        guessed=jnp.bool_(False),
        tolerance=SETTLED + sampling_noise,
        rounds=jnp.int32(0),
        idle_rounds=jnp.minimum(pilot.idle_rounds, IDLE_ROUNDS - 2),
        most_removed=jnp.zeros_like(count),
        products=pilot.products * (len(judgement.weights) / len(usable)),
        done=jnp.bool_(False),
    )


class _Pass(NamedTuple):
    state: State
    earlier: Frame  # the frame before this pass
    whitened: Any  # the rows under that frame, or None if they take too much memory to keep
    change: Array  # from those coordinates to the ones that the new weights whiten
    settled: Array
    passes: Array


def _rows(problem: Problem, frame: Frame, stored: Array | None) -> Rows:
    return whiten_lazily(problem.x, frame) if stored is None else stored


def _settle(problem: Problem, state: State, noise: Array | None, centered: bool) -> _Pass:
    """Judge the rows and whiten by the result, until the two agree. Given `noise` for a random
    grid, each pass also guesses at a cluster."""

    def step(last: _Pass) -> _Pass:
        state, (previous, count, frame), suspects = last.state, last.state.fit, last.state.pending
        stored = None if last.whitened is None else whiten(problem.x, frame)
        whitened: Any = _rows(problem, frame, stored)

        def rejudge() -> Judgement:
            clusters, norms = suspects.clusters, squared_norms(whitened)
            guess: Array | bool = False
            if noise is not None:
                guess = (clusters.size < MAX_CLUSTERS) & ~problem.discrete
                grid = jnp.roll(noise, state.rounds * MAX_PASSES + last.passes, 1)
                centre = densest_point(grid, whitened, norms, previous.weights)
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

        judgement = lax.cond(state.started, rejudge, lambda: previous)
        refinement = refit(frame, whitened, judgement.weights, centered=centered)
        judgement = judgement._replace(suspects=judgement.suspects.moved(refinement))
        stretch = jnp.maximum(jnp.abs(refinement.forward), jnp.abs(refinement.backward)).max()
        following = state._replace(
            fit=Fit(judgement, judgement.weights.sum(), refinement.frame),
            pending=judgement.suspects,
            guessed=jnp.bool_(False),
            started=state.started | ~(stretch > TRUSTED_STRETCH) | (last.passes >= 3),
            tolerance=jnp.full_like(state.tolerance, SETTLED),
            products=state.products + 2 + suspects.forms.size,
        )
        settled = state.started & ~(refinement.movement > state.tolerance)
        return _Pass(following, frame, stored, refinement.forward, settled, last.passes + 1)

    stored = None if noise is None and is_large(problem.x) else jnp.zeros_like(problem.x)
    first = _Pass(state, state.fit.frame, stored, state.top, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda last: ~last.settled & (last.passes < MAX_PASSES), step, first)


def _search(problem: Problem, last: _Pass, noise: Array, plan: Plan) -> State:
    """Run the spectral test, and add its large Ritz vectors to the suspects."""
    state, (judgement, count, frame) = last.state, last.state.fit
    start = unit_form(noise[:, : len(noise)], centered=plan.centered)
    if plan.thorough:
        # Most attacks add variance, so their forms overlap the identity far more than a random one.
        # Later rounds go without it: random mixtures of directions separate the rows better.
        identity = unit_form(jnp.eye(len(noise), dtype=noise.dtype), centered=True)
        start += jnp.where(state.rounds == 0, identity, 0)
    on_range = last.change @ augment(frame.projector, jnp.zeros_like(frame.centre))
    ritz, threshold = spectral_test(
        _rows(problem, last.earlier, last.whitened),
        judgement.weights,
        on_range,
        frame.rank,
        start + state.top,
        plan.miss,
        SETTLED_RESIDUAL if plan.thorough else SETTLED_RESIDUAL_AFTER_PILOT,
        centered=plan.centered,
        steps=plan.lanczos_steps,
    )
    called_for = jnp.sum(ritz.values[:FORMS_PER_ROUND] > threshold, dtype=jnp.int32)
    found, guessed = ritz.vectors[:FORMS_PER_ROUND], jnp.bool_(False)
    if plan.thorough:
        first, guessed = lax.cond(
            called_for == 0,
            lambda: least_gaussian_form(
                last.whitened, judgement.weights, on_range, found[0], noise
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
        products=state.products + 2 * ritz.steps,
        done=(called_for + guessed == 0) | spent,
    )


@stage("plan", "progress")
def run_rounds(
    problem: Problem, state: State, noise: Array, plan: Plan, progress: Progress | None
) -> State:
    """Filter until nothing more is found. The state's eigenvalue is always that of its weights
    under their own whitening."""

    def step(state: State) -> State:
        last = _settle(problem, state, noise if plan.thorough else None, plan.centered)
        change = jnp.abs(last.state.fit.judgement.weights - state.fit.judgement.weights).sum()
        stalled = (state.rounds > 0) & (
            change < jnp.where(state.guessed, GUESSED_ROWS, FORGET_BELOW)
        )
        rolled = jnp.roll(noise, state.rounds + plan.thorough, 1)
        state = lax.cond(
            stalled,
            lambda: state._replace(products=last.state.products, done=jnp.bool_(True)),
            lambda: _search(problem, last, rolled, plan),
        )
        report(progress, state.rounds, plan.max_rounds)
        return state

    return lax.while_loop(lambda state: ~state.done & (state.rounds < plan.max_rounds), step, state)
