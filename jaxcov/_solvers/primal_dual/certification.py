"""Closing the gap between the last primal and the certificate.

The primal is solved under the upper bound's whitening and the certificate is taken under the
estimate's, so weights can meet the one and just miss the other. Aiming lower would trim clean rows.
So after a miss the bound jumps to its fixed point, a multiple of the estimate, where the two agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.whitening import Frame, whiten
from jaxcov._operator.certificate import certify
from jaxcov._operator.frames import fit_frame
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select
from jaxcov._solvers.primal_dual.refinement import EXTRA_ROUNDS, Bounding, inflated
from jaxcov._solvers.problem import Problem


class Certified(NamedTuple):
    state: Bounding
    frame: Frame  # whitens the rows under the state's weights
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
        frame, products = fit_frame(problem.x, outcome.weights, state.bound, centered=centered)
        whitened = whiten(problem.x, frame)
        ritz, edge = certify(problem.key, whitened, outcome.weights, frame, centered=centered)
        # The crude estimate is certified in the coordinates of its last bound.
        eigenvalue, threshold = select(
            problem.crude, (outcome.objective, outcome.threshold), (ritz.values[0], edge)
        )
        products += last.products + 1 + 2 * ritz.steps
        bound, estimate = inflated(frame, 1 / (1 - state.margin))
        state = state._replace(bound=bound, estimate=estimate)
        return Certified(state, frame, eigenvalue, threshold, products, last.attempts + 1)

    def missed(last: Certified) -> Array:
        outcome = last.state.outcome
        narrowly = (last.eigenvalue > last.threshold) & (outcome.objective <= outcome.threshold)
        return (last.attempts == 0) | narrowly & (last.attempts <= EXTRA_ROUNDS)

    zero, none = jnp.zeros_like(problem.eps), jnp.int32(0)
    return loops.while_loop(missed, attempt, Certified(first, first.bound, zero, zero, none, none))
