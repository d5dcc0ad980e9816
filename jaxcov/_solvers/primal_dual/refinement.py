"""Algorithms 1 and 4: shrink an upper bound Σ_t on the covariance, round by round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxcov._numerics.distributions import last_deviate, log_hotelling, trimmed_variance
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.certificate import gaussian_edge
from jaxcov._operator.points import outer_products, split_moments
from jaxcov._operator.whitening import Whitening, augment, refine, whiten
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers.primal_dual.sdp import Budget
from jaxcov._solvers.primal_dual.win_win import WinWin, no_outcome, win_win
from jaxcov._solvers.problem import Problem, report
from jaxcov._solvers.start import trimmed_start

# The first phase's Σ_{t+1} = Σ̂ + FIRST_MARGIN · Σ_t, the paper's O(√eps), and the slack in its
# threshold, Algorithm 5's constant c.
FIRST_MARGIN = 0.3
FIRST_SLACK = 1.5
# The first phase ends once Σ̂ is at least this share of Σ_t in every direction (its fixed point is
# 0.7), or after this many rounds, which cover a factor of 1e10.
TIGHT = 0.6
FIRST_ROUNDS = 20
# The second phase's τ_{t+1} = SECOND_MARGIN · (√(eps·τ_t) + eps·ln(1/eps)) + sampling error.
SECOND_MARGIN = 0.35
# It takes the fewer rounds, or up to the more while Σ̂ is under this share of its fixed point: an
# attack that got through the first phase inflates the bound, and is uncovered only gradually.
SECOND_ROUNDS = (4, 16)
CONVERGED = 0.97
# Its threshold sits this far under the certificate's, which is taken under a new whitening. Any
# lower and clean rows would fail it. A fit that then misses the certificate gets extra rounds.
SECOND_SLACK = 0.98
EXTRA_ROUNDS = 3
# Whitened coordinates are clipped here, so that fourth powers can be squared in float32.
LARGEST_COORDINATE = 1e3
MAX_ROUNDS = FIRST_ROUNDS + SECOND_ROUNDS[1] + EXTRA_ROUNDS


class Trace(NamedTuple):
    """One entry per round of `PrimalDual`. Entries beyond the last round have phase 0.

    Attributes:
        phase: 1 or 2.
        bound: (rounds, d, d) the upper bound Σ_t that the round started from.
        objective: The primal value of the round's weights.
        threshold: The value that it had to stay under.
        steps: Multiplicative-weights steps.
        dual_steps: Moves of ν along the dual's top eigenvector.
    """

    phase: Array
    bound: Array
    objective: Array
    threshold: Array
    steps: Array
    dual_steps: Array


class Bounding(NamedTuple):
    bound: Whitening  # whitens Σ_t
    estimate: Array  # the mean of (y, 1)(y, 1)ᵀ in those coordinates
    margin: Array  # τ_t
    outcome: WinWin
    rounds: Array
    second_rounds: Array
    steps: Array
    guesses: Array
    trace: Trace


def starting_factor(eps: Array) -> Array:
    """How far the trimmed covariance must be inflated to be an upper bound.

    The adversary and the trimming can each take the eps longest rows in one direction, which
    leaves 0.35 of its variance at eps = 0.1. The paper's factor of 2 is not enough.
    """
    return 1.2 * (1 - eps) / trimmed_variance(1 - jnp.minimum(2 * eps, 0.9))


def inflated(whitening: Whitening, factor: Array) -> tuple[Whitening, Array]:
    """The bound `factor`·Σ, for the Σ that `whitening` whitens, and the moments under it."""
    origin = jnp.zeros_like(whitening.centre)
    bound = refine(whitening, origin, factor * whitening.projector).whitening
    return bound, augment(bound.projector / factor, origin)


def starting_bound(problem: Problem, *, centered: bool) -> tuple[Whitening, Array]:
    """Σ_0 as a whitening, and the trimmed rows' moments in its coordinates."""
    return inflated(
        trimmed_start(problem, centered=centered).whitening, starting_factor(problem.eps)
    )


def empty_trace(x: Array) -> Trace:
    counts, values = jnp.zeros(MAX_ROUNDS, jnp.int32), jnp.zeros(MAX_ROUNDS, x.dtype)
    bounds = jnp.zeros((MAX_ROUNDS, x.shape[1], x.shape[1]), x.dtype)
    return Trace(counts, bounds, values, values, counts, counts)


@stage("centered")
def first_state(problem: Problem, *, centered: bool) -> Bounding:
    eps, none = problem.eps, jnp.int32(0)
    bound, estimate = starting_bound(problem, centered=centered)
    return Bounding(
        bound=bound,
        estimate=estimate,
        margin=jnp.full_like(eps, FIRST_MARGIN),
        outcome=no_outcome(problem.usable, estimate),
        rounds=none,
        second_rounds=none,
        steps=none,
        guesses=none,
        trace=empty_trace(problem.x),
    )


def robust_moments(
    key: Array,
    problem: Problem,
    state: Bounding,
    slack: Array,
    budget: Budget,
    tolerance: Array | float,
    centered: bool,
) -> WinWin:
    """The mean of z = y ⊗ y for y = Σ_t^(−1/2) x, by the win-win loop."""
    x, usable, eps = problem.x, problem.usable, problem.eps
    whitened, rank = (
        jnp.clip(whiten(x, state.bound), -LARGEST_COORDINATE, LARGEST_COORDINATE),
        state.bound.rank,
    )
    count = usable.sum()

    # Σ ⪯ Σ_t, so a good row is no longer than a χ. The paper prunes once, and far more loosely.
    norms = jnp.sum(whitened**2, 1)
    near = norms <= jnp.exp(log_hotelling(rank).quantile(last_deviate(count)))
    pruned = spend_budget(usable * near, norms, usable, removal_budget(eps) * count)
    pruned = jnp.where(pruned > 0, usable, 0)

    # Rescaling y to a top variance of 1 keeps the threshold from stalling the first phase.
    def top_variance(moments: Array) -> Array:
        return jnp.maximum(jnp.linalg.eigvalsh(moments[:-1, :-1])[-1], 1e-6)

    gains = jnp.append(jnp.full(x.shape[1], lax.rsqrt(top_variance(state.estimate))), 1)
    edge = gaussian_edge(jnp.maximum((1 - eps) * count, 1), rank, centered=centered)
    outcome = win_win(
        key,
        outer_products(whitened * gains[:-1], centered=centered),
        pruned,
        state.estimate * jnp.outer(gains, gains),
        lambda guess: slack * edge * jnp.maximum(top_variance(guess), 1) ** 2,
        budget,
        good=jnp.minimum((1 - eps) * count, pruned.sum()),
        mass=(1 - removal_budget(eps)) * count,
        tolerance=tolerance,
    )
    return outcome._replace(mean=outcome.mean / jnp.outer(gains, gains))


def fill(state: Bounding) -> Array:
    """The least share of the bound that the estimate takes up, over the bound's range."""
    outside = jnp.eye(len(state.bound.projector), dtype=state.margin.dtype) - state.bound.projector
    return jnp.linalg.eigvalsh(state.estimate[:-1, :-1] + outside)[0]


@stage("budget", "centered")
def refine_bound(
    problem: Problem, first: Bounding, tolerance: Array | float, *, budget: Budget, centered: bool
) -> Bounding:
    """Algorithm 1; or Algorithm 4, a fixed number of first-phase rounds, for a crude problem.

    From a state that has already finished, it runs one more round.
    """
    d, eps = problem.x.shape[1], problem.eps
    sampling_error = 2.5 * jnp.sqrt((d + 2) / jnp.maximum(problem.usable.sum(), 1))
    crude_rounds = min(3 + int(np.ceil(np.log(d))), FIRST_ROUNDS)

    def step(state: Bounding) -> Bounding:
        ready = (state.rounds > 0) & (fill(state) >= TIGHT) | (state.rounds >= FIRST_ROUNDS)
        second = ~problem.crude & (ready | (state.second_rounds > 0))
        key = jax.random.fold_in(problem.key, state.rounds)
        slack = jnp.where(second, SECOND_SLACK, FIRST_SLACK).astype(eps.dtype)
        outcome = robust_moments(key, problem, state, slack, budget, tolerance, centered)

        tau = SECOND_MARGIN * (jnp.sqrt(eps * state.margin) - xlogy(eps, eps)) + sampling_error
        margin = jnp.where(second, jnp.minimum(tau, state.margin), FIRST_MARGIN)
        mean, covariance = split_moments(outcome.mean)
        following = refine(state.bound, mean, covariance + margin * state.bound.projector)

        bound = state.bound.standard_covariance * jnp.outer(state.bound.scale, state.bound.scale)
        entry = Trace(
            1 + second,
            bound,
            outcome.objective,
            outcome.threshold,
            outcome.steps,
            outcome.dual_steps,
        )
        report(problem, state.rounds + 1, MAX_ROUNDS)
        return Bounding(
            bound=following.whitening,
            estimate=following.forward.T @ outcome.mean @ following.forward,
            margin=margin,
            outcome=outcome,
            rounds=state.rounds + 1,
            second_rounds=state.second_rounds + second,
            steps=state.steps + outcome.steps,
            guesses=state.guesses + outcome.guesses,
            trace=jax.tree.map(
                lambda log, value: log.at[state.rounds].set(value.astype(log.dtype)),
                state.trace,
                entry,
            ),
        )

    def unfinished(state: Bounding) -> Array:
        fewest, most = SECOND_ROUNDS
        limit = jnp.where(fill(state) >= CONVERGED * (1 - state.margin), fewest, most)
        short = jnp.where(problem.crude, state.rounds < crude_rounds, state.second_rounds < limit)
        return short | (state.rounds == first.rounds)

    return loops.while_loop(unfinished, step, first)
