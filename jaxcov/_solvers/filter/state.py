"""What the loop carries from round to round, and when it ends."""

from typing import Generic, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget
from jaxcov._numerics.whitening import column_frame
from jaxcov._operator.certificate import is_far_off
from jaxcov._solvers.filter.rule import S, Setup, T, WeightedFrame
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.start import shortest_rows

# A round is idle if it removes no more weight than an earlier one did, by this factor. Stronger
# evidence can still displace weaker in it, so a few are allowed.
GROWTH, IDLE_ROUNDS = 1.02, 4
# A suspect that accounts for less weight is of no use. One that Ψ did not call for needs more,
# since any point has a nearest row, and any direction a farthest.
CALLED_ROWS, GUESSED_ROWS = 0.5, 5.0
# Weights that differ by less than this in all are the same, up to rounding.
UNCHANGED = 0.01
# In so few dimensions an attack can make a run overdraw its budget for a while, so none gives up.
FEW_DIMENSIONS = 6


class Plan(NamedTuple):
    """What is static about a run."""

    centered: bool
    max_rounds: int
    lanczos_steps: int
    thorough: bool = True  # whether the rule may search beyond Ψ
    last: bool = True  # whether the run's frame is the estimate
    # The chance that the spectral test stops before it sees an eigenvalue 10% over the threshold.
    miss: float = 0.02
    # Above the threshold, Lanczos stops at this residual relative to the Ritz value. More steps
    # give more suspects per round, which is worth it where steps are cheap.
    residual: float = 0.02
    # The weights have settled once they move the whitening by less than this.
    settled: float = 0.05


class Progress(NamedTuple):
    rounds: Array
    idle_rounds: Array
    most_removed: Array
    finished: Array  # whether the weights are final
    cut_short: Array  # whether they are so only because the rounds ran out
    done: Array


class FilterState(NamedTuple, Generic[S]):
    fit: WeightedFrame
    suspects: S
    started: Array  # false until the frame whitens the shortest rows
    wanted: Array  # the weight that the rule would remove if there were no budget
    top: Array  # the last top Ritz vector, if it was under the threshold
    eigenvalue: Array  # Ψ's, for `fit`
    threshold: Array
    products: Array
    progress: Progress

    def with_suspects(self, suspects: T) -> "FilterState[T]":
        return cast(FilterState[T], self)._replace(suspects=suspects)


def advance(
    problem: Problem,
    setup: Setup,
    before: FilterState[S],
    state: FilterState[S],
    found: Array,
    plan: Plan,
) -> Progress:
    """Count a round, and decide whether another is worth it."""
    last, removed = before.progress, problem.usable.sum() - state.fit.kept
    idle_rounds = last.idle_rounds + ((last.rounds > 0) & (removed <= GROWTH * last.most_removed))
    least = jnp.where(before.eigenvalue > before.threshold, CALLED_ROWS, GUESSED_ROWS)
    stalled = (last.rounds > 0) & (weight_change(before.fit.weights, state.fit.weights) < least)
    # The budget is gone, and the certificate is still out of reach. Before any form has been
    # tried, a bent whitening can overdraw it, though not twice over.
    hopeless = is_overdrawn(
        problem, jnp.where(last.rounds > 0, state.wanted, state.wanted / 2), state.fit
    )
    hopeless &= is_far_off(state.eigenvalue, state.threshold, problem.eps)
    spent = stalled | hopeless | (idle_rounds >= IDLE_ROUNDS) | (problem.eps == 0)
    going = found & ~spent
    finished = ~going | (last.rounds + 1 >= plan.max_rounds)
    # Where the rule's resolution has hidden a direction, one more round whitens exactly.
    blurred = plan.last & setup.resolution.any() & (state.fit.frame.rank < problem.x.shape[1])
    return Progress(
        rounds=last.rounds + ~last.finished,
        idle_rounds=idle_rounds,
        most_removed=jnp.maximum(last.most_removed, removed),
        finished=finished,
        cut_short=last.cut_short | going & finished,
        done=last.finished | finished & ~blurred,
    )


def weight_change(before: Array, after: Array) -> Array:
    return jnp.abs(after - before).sum()


def is_unchanged(before: FilterState[S], state: FilterState[S]) -> Array:
    """Whether the last round's spectral test still stands."""
    same = weight_change(before.fit.weights, state.fit.weights) < UNCHANGED
    return same & (before.progress.rounds > 0) & ~before.progress.finished


def exceeds_eps(problem: Problem, weight: Array) -> Array:
    """Whether this is clearly more than eps of the rows."""
    return weight > allowance(problem.eps, problem.usable.sum()) + STRAY_ROWS


def is_overdrawn(problem: Problem, wanted: Array, fit: WeightedFrame) -> Array:
    """Whether a tentative run wants more than its budget."""
    budget = removal_budget(problem.eps) * problem.usable.sum()
    return problem.tentative & (fit.frame.rank > FEW_DIMENSIONS) & (wanted > budget + STRAY_ROWS)


def no_progress(problem: Problem) -> Progress:
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(
        rounds=none,
        idle_rounds=none,
        most_removed=jnp.zeros_like(problem.eps),
        finished=jnp.asarray(problem.fixed),
        cut_short=no,
        done=no,
    )


def first_state(problem: Problem, setup: Setup, suspects: S) -> FilterState[S]:
    """The paper's Lemma 3.1: begin with the shortest rows."""
    weights = jnp.where(problem.fixed, problem.usable, shortest_rows(problem, setup.left_out))
    d = problem.x.shape[1]
    zero = jnp.zeros((), weights.dtype)
    return FilterState(
        fit=WeightedFrame(weights, zero + 1, column_frame(problem.columns)),
        suspects=suspects,
        started=jnp.bool_(False),
        wanted=zero,
        top=jnp.zeros((d + 1, d + 1), weights.dtype),
        eigenvalue=zero,
        threshold=zero,
        products=zero,
        progress=no_progress(problem),
    )
