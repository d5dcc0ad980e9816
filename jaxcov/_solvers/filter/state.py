"""What the filter carries from round to round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.whitening import Frame, column_frame
from jaxcov._solvers.detector import no_flags
from jaxcov._solvers.filter.judge import Judgement
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.start import shortest_rows
from jaxcov._solvers.suspects import MAX_FORMS, Suspects, no_suspects

# The weights have settled once they move the whitening by less than this.
SETTLED = 0.05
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
    starts: int | None  # further starts for those, or None to go by eps
    settled: float = SETTLED
    # Above the threshold, Lanczos stops at this residual relative to the Ritz value. More steps
    # give more suspects per round, which is worth it where steps are cheap.
    residual: float = 0.02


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
    suspects = no_suspects(problem.x)
    zero, none, no = jnp.zeros((), weights.dtype), jnp.int32(0), jnp.bool_(False)
    return State(
        fit=Fit(
            Judgement(weights, suspects, zero, zero, no_flags(weights)),
            zero,
            column_frame(problem.columns),
        ),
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
