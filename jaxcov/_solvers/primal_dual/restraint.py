"""Undoing a trimming that only shaved the good rows' tails.

The certificate's threshold is tighter than the paper's. Bad rows that are short, or no longer than
good ones, raise Ψ's top eigenvalue too, and the SDP lowers it where that is cheapest: in the good
rows' tails. That can harm the estimate more than the attack did.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jaxcov._numerics.distances import last_deviate
from jaxcov._numerics.whitening import whiten
from jaxcov._operator.certificate import certify
from jaxcov._operator.frames import refit
from jaxcov._runtime import loops
from jaxcov._runtime.staging import select
from jaxcov._solvers import nulls
from jaxcov._solvers.primal_dual.certification import Certified
from jaxcov._solvers.problem import Problem

# The constant in the paper's threshold, which lies 2·c·eps·ln²(1/eps) over a good sample's.
PAPER_SLACK = 0.8
# Removing a share ρ of Gaussian rows moves their covariance by up to this times ρ·ln(1/ρ).
STABILITY = 3.0
# A trimming of under this share of eps does too little harm to give up the certificate for.
SLIGHT = 0.6
# The trimming has made all rows look longer, by up to this much in their log squared length.
LONGER = 0.35


def restrain(problem: Problem, last: Certified, *, centered: bool) -> tuple[Certified, Array]:
    """Give the weight back, to all but far rows, if the paper's threshold accepts them all and the
    trimming did no more than it could have done to Gaussian rows. Also says whether it did."""
    weights, frame, eps = last.state.outcome.weights, last.frame, problem.eps
    whitened, count = whiten(problem.x, frame), jnp.maximum(weights.sum(), 1)
    scores, law = nulls.new_norms(whitened, count, nulls.geometry(frame, problem.columns.rounding))
    reach = law.quantile(last_deviate(count))
    near = jnp.where(scores - LONGER < reach, problem.usable, weights)
    share = 1 - count / jnp.maximum(near.sum(), 1)

    def reconsider() -> tuple[Certified, Array]:
        wider = refit(frame, whitened, near, centered=centered)
        root = wider.backward
        moved = jnp.linalg.norm(frame.projector @ root.T @ root @ frame.projector - frame.projector)
        ritz, edge = certify(
            problem.key, whiten(problem.x, wider.frame), near, wider.frame, centered=centered
        )
        accepted = ritz.values[0] <= edge + 2 * PAPER_SLACK * xlogy(jnp.sqrt(eps), eps) ** 2
        undo = accepted & (moved <= -STABILITY * xlogy(share, share))
        state = last.state._replace(outcome=last.state.outcome._replace(weights=near))
        untrimmed = Certified(
            state, wider.frame, ritz.values[0], edge, last.products, last.attempts
        )
        chosen = select(undo, untrimmed, last)
        return chosen._replace(products=last.products + 3 + 2 * ritz.steps), undo

    costly = (share > SLIGHT * eps) & (eps > 0) & ~problem.crude
    return loops.cond(costly, reconsider, lambda: (last, jnp.bool_(False)))
