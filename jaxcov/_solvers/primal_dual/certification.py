"""After the paper's loop: meet the certificate, and undo trimming that only shaved good rows.

The primal is solved under the upper bound's whitening and the certificate is taken under the
estimate's, so weights can meet the one and just miss the other. Aiming lower would trim clean rows.
So after a miss the bound jumps to its fixed point, a multiple of the estimate, where the two agree.

The certificate's threshold is tighter than the paper's. Bad rows that are short, or no longer than
good ones, raise Ψ's top eigenvalue too, and the SDP lowers it where that is cheapest: in the good
rows' tails. That can harm the estimate more than the attack did.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxcov._numerics.distributions import last_deviate
from jaxcov._operator.certificate import certify
from jaxcov._operator.whitening import Whitening, fit_whitening, refit, whiten
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select
from jaxcov._solvers.primal_dual.refinement import EXTRA_ROUNDS, Bounding, inflated
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.rejection import gaussian_distance_test

# The constant in the paper's threshold, which lies 2·c·eps·ln²(1/eps) over a good sample's.
PAPER_SLACK = 0.8
# Removing a share ρ of Gaussian rows moves their covariance by up to this times ρ·ln(1/ρ).
STABILITY = 3.0
# A trimming of under this share of eps does too little harm to give up the certificate for.
SLIGHT = 0.6
# The trimming has made all rows look longer, by up to this factor in their squared length.
LONGER = 1.42


class Certified(NamedTuple):
    state: Bounding
    whitening: Whitening  # whitens the rows under the state's weights
    eigenvalue: Array
    threshold: Array
    products: Array  # spent on certificates
    attempts: Array


def refine_until_certified(
    problem: Problem, first: Bounding, refine: Callable[[Bounding], Bounding], *, centered: bool
) -> Certified:
    def attempt(last: Certified) -> Certified:
        state = refine(last.state)
        outcome = state.outcome
        whitening, products = fit_whitening(
            problem.x, outcome.weights, state.bound, centered=centered
        )
        whitened = whiten(problem.x, whitening)
        ritz, edge = certify(problem.key, whitened, outcome.weights, whitening, centered=centered)
        # The crude estimate is certified in the coordinates of its last bound.
        eigenvalue, threshold = select(
            problem.crude, (outcome.objective, outcome.threshold), (ritz.values[0], edge)
        )
        products += last.products + 1 + 2 * ritz.steps
        bound, estimate = inflated(whitening, 1 / (1 - state.margin))
        state = state._replace(bound=bound, estimate=estimate)
        return Certified(state, whitening, eigenvalue, threshold, products, last.attempts + 1)

    def missed(last: Certified) -> Array:
        outcome = last.state.outcome
        narrowly = (last.eigenvalue > last.threshold) & (outcome.objective <= outcome.threshold)
        return (last.attempts == 0) | narrowly & (last.attempts <= EXTRA_ROUNDS)

    zero, none = jnp.zeros_like(problem.eps), jnp.int32(0)
    return loops.while_loop(missed, attempt, Certified(first, first.bound, zero, zero, none, none))


def restrain(problem: Problem, last: Certified, *, centered: bool) -> tuple[Certified, Array]:
    """Give the weight back, to all but far rows, if the paper's threshold accepts them all and the
    trimming did no more than it could have done to Gaussian rows. Also says whether it did."""
    weights, whitening, eps = last.state.outcome.weights, last.whitening, problem.eps
    whitened, count = whiten(problem.x, whitening), jnp.maximum(weights.sum(), 1)
    test = gaussian_distance_test(whitening, problem.columns.rounding, count)
    is_near = test.deviates(jnp.sum(whitened**2, 1) / LONGER) < last_deviate(count)
    near = jnp.where(is_near, problem.usable, weights)
    share = 1 - count / jnp.maximum(near.sum(), 1)

    def reconsider() -> tuple[Certified, Array]:
        wider = refit(whitening, whitened, near, centered=centered)
        root = wider.backward
        moved = jnp.linalg.norm(
            whitening.projector @ root.T @ root @ whitening.projector - whitening.projector
        )
        ritz, edge = certify(
            problem.key,
            whiten(problem.x, wider.whitening),
            near,
            wider.whitening,
            centered=centered,
        )
        accepted = ritz.values[0] <= edge + 2 * PAPER_SLACK * xlogy(jnp.sqrt(eps), eps) ** 2
        undo = accepted & (moved <= -STABILITY * xlogy(share, share))
        state = last.state._replace(outcome=last.state.outcome._replace(weights=near))
        untrimmed = Certified(
            state, wider.whitening, ritz.values[0], edge, last.products, last.attempts
        )
        chosen = select(undo, untrimmed, last)
        return chosen._replace(products=last.products + 3 + 2 * ritz.steps), undo

    costly = (share > SLIGHT * eps) & (eps > 0) & ~problem.crude
    return loops.cond(costly, reconsider, lambda: (last, jnp.bool_(False)))
