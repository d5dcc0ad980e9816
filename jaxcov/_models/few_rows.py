"""Tables with about as many columns as rows, or more.

No spectral test has any power there, so both solvers give way to one plain rule: distances under
a covariance shrunk toward the diagonal, against their own median and spread.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._models.answer import Answer, Options, answer
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._numerics.staging import stage
from jaxcov._numerics.whitening import Frame, column_frame, refine, whiten
from jaxcov._operator.certificate import gaussian_edge, make_certificate
from jaxcov._operator.frames import fit_frame
from jaxcov._operator.points import outer_products, split_moments, total
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.nulls import NEAREST
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._solvers.suspects import no_suspects
from jaxcov._solvers.tail import QUARTILE, last_deviate

# Added to the diagonal of the standardised covariance, where a Gaussian column has 2.2.
RIDGE = 1.0
# Passes of judging and refitting. The first judges by the standardised norm.
PASSES = 4


def _top_eigenvalue(whitened: Array, weights: Array, centered: bool) -> Array:
    """Ψ's, exactly, from the n×n matrix of inner products between the outer products."""
    shares = weights / total(weights)
    whitened = jnp.where(weights[:, None] > 0, whitened, 0)
    inner = (whitened @ whitened.T + (not centered)) ** 2
    inner = inner - shares @ inner
    inner = inner - (inner @ shares)[:, None]
    return jnp.linalg.eigvalsh(inner * jnp.sqrt(jnp.outer(shares, shares)))[-1]


@stage("centered")
def solve_wide(problem: Problem, *, centered: bool) -> Solution:
    x, usable, eps, columns = problem.x, problem.usable, problem.eps, problem.columns
    d = x.shape[1]
    plain = column_frame(columns)
    standard = whiten(x, plain)

    def judge(weights: Array) -> tuple[Array, Frame, Law]:
        mean, covariance = split_moments(outer_products(standard, centered=centered).mean(weights))
        frame = refine(plain, mean, covariance + RIDGE * jnp.eye(d, dtype=x.dtype)).frame
        norms = jnp.sum(whiten(x, frame) ** 2, 1)
        leverage = jnp.minimum(weights * (norms + 1) / total(weights), 0.999)
        scores = jnp.log(norms / (1 - leverage) + NEAREST)
        middle = quantile(scores, usable, 0.5)
        spread = quantile(jnp.abs(scores - middle), usable, 0.5) / QUARTILE
        # No narrower than the log of a χ² with d degrees of freedom, whatever a few rows suggest.
        spread = jnp.maximum(spread, jnp.sqrt(2 / d).astype(x.dtype))
        deviates = jnp.asarray([-1e3, 1e3], x.dtype)
        far = scores > middle + spread * last_deviate(usable.sum())
        budget = removal_budget(eps) * usable.sum()
        weights = spend_budget(jnp.where(far, 0, usable), scores, usable, budget)
        return weights, frame, Law(middle + spread * deviates, deviates)

    norms = jnp.sum(standard**2, 1)
    shortest = jnp.where(norms <= quantile(norms, usable, 1 - removal_budget(eps)), usable, 0)
    unset = Law(jnp.zeros(2, x.dtype), jnp.zeros(2, x.dtype))
    weights, shrunk, law = lax.fori_loop(
        0, PASSES, lambda _, last: judge(last[0]), (shortest, plain, unset)
    )
    frame, products = fit_frame(x, weights, plain, centered=centered)
    eigenvalue = _top_eigenvalue(whiten(x, frame) @ frame.projector, weights, centered)
    threshold = gaussian_edge(total(weights), frame.rank, centered=centered)
    return Solution(
        weights=weights,
        frame=frame,
        certificate=make_certificate(eigenvalue, threshold, eps),
        detector=Detector(
            shrunk, no_suspects(x, 1, 1), law, columns.rounding, total(weights), jnp.bool_(False)
        ),
        findings=jnp.int32(0),
        products=(products + 2 * PASSES).astype(x.dtype),
    )


@stage("options")
def fit(problem: Problem, solver: Solver, options: Options) -> Answer:
    return answer("few rows", solve_wide(problem, centered=options.centered))
