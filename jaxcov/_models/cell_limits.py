"""Where a column's residuals stop being its own tail, and begin to be wrong cells.

Real residuals are skewed and heavy-tailed, and grow with the size of what is predicted. So the
prediction stays linear, the residual's spread is a linear function of it, and each tail ends where
the filter's own tests end it: at a gap, or at a fence. As for rows, the limits move from a
Gaussian's to those as the table departs from a Gaussian.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.cells import CUTOFF, TRUSTED, CellTest, Residuals, gaussian_test
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.conditioning import Gaussian, Limits
from jaxcov._numerics.quantiles import BORDERS, both_tails, count
from jaxcov._runtime import loops
from jaxcov._solvers.filter import gaps, normality
from jaxcov._solvers.filter.fences import inverse_fence_distance
from jaxcov._solvers.filter.scores import LENGTH_SPREAD
from jaxcov._solvers.filter.tails import REFERENCE, Summary, outer_shares, summarise
from jaxcov._solvers.problem import Problem

# A few percent of a column may be wrong, so its tail is continued from further in than a row's:
# from these shares of its cells, to the point that would have LAST of them beyond it.
SHARES, LAST = np.array([0.25, 0.08]), 5e-4
# That is noisy, so it goes no further than the gap test's envelope does, in that test's unit.
ENVELOPE = float(np.exp(np.sqrt(1 + 2 * np.log(REFERENCE / LAST)) - 1))
# A tail is tested this many times, each time without what has been cut.
PASSES = 3
# The slope of the spread is fitted to residuals clipped here, and shrunk toward 0 by so many rows.
CLIP, PRIOR_ROWS = 3.0, 20.0
MIDDLES = (BORDERS[1:] + BORDERS[:-1]) / 2


def _gap(summary: Summary, step: Array, most: Array) -> Array:
    """(2,) where a gap ends the upper and the lower tail of one column's values, or infinity.

    The test is the one for rows. Here a cut's harm is the factor by which it lowers the variance,
    less 1. It takes at `most` that share of the cells, unless its harm is over `gaps.GROSS`.
    """
    found = gaps.evidence_of_gaps(summary, step[None], jnp.zeros_like(step)[None], np.array([-1]))
    evidence, is_sharp, borders, beyond = (part[..., 0].T for part in found)
    middles, kept = jnp.asarray(MIDDLES, step.dtype), summary.kept
    squares = summary.tails.mass * (middles - summary.median[..., None]) ** 2
    inside = jnp.where(middles < borders[..., None], squares, 0).sum(-1)
    harm = squares.sum(-1) * (1 - beyond / kept) / (inside + 1e-9) - 1
    harm, shares = jnp.maximum(harm, 0)[:, gaps.MIDDLE], beyond[:, gaps.MIDDLE] / kept
    is_allowed = shares <= jnp.where(harm > gaps.GROSS, 1 - TRUSTED, most)
    is_real = gaps.is_significant(evidence, harm) & (is_sharp | (shares > gaps.USUAL_EPS))
    merits = jnp.where(is_real & is_allowed, evidence * harm, 0)
    first, last = (jnp.asarray(edges)[merits.argmax(1)] for edges in (gaps.INNER, gaps.FAR))
    edges = jax.vmap(gaps.sparsest_edge)(beyond, first, last)
    return jnp.where(merits.any(1), borders[np.arange(2), edges], jnp.inf)


def _ends(values: Array, weights: Array, step: Array, most: Array) -> Array:
    """(2,) how far above 0 and below it the (n,) values' own tails reach."""
    mass, middles = count(values, weights)[None], jnp.asarray(MIDDLES, values.dtype)

    def test(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts = last[0]
        inside = jnp.where((middles < cuts[0]) & (-middles < cuts[1]), mass, 0)
        kept = jnp.maximum(inside.sum(), 1)
        summary = summarise(both_tails(inside), kept, SHARES)
        reach = inverse_fence_distance(
            summary.outer, step, jnp.append(outer_shares(kept, SHARES), LAST), kept
        )
        farthest = ENVELOPE * jnp.maximum(summary.reference + step, gaps.NARROWEST)
        fences = summary.median + 1 / jnp.maximum(reach, 1 / farthest)
        left = most - 1 + kept / jnp.maximum(mass.sum(), 1)
        return jnp.minimum(cuts, _gap(summary, step, left)), fences[:, 0]

    endless = jnp.full(2, jnp.inf, values.dtype)
    return jnp.minimum(*loops.fori_loop(0, PASSES, test, (endless, endless)))


def _slopes(limits: Limits, residuals: Residuals, weights: Array) -> Array:
    """b/a in |residual| ≈ a + b·prediction, by least squares weighted by the last such fit."""
    widening = limits.widening(residuals.predicted)
    predicted = jnp.where(weights > 0, residuals.predicted, 0)
    sizes, weights = jnp.minimum(jnp.abs(residuals.values), CLIP * widening), weights / widening**2
    shares = weights / jnp.maximum(weights.sum(0), 1e-6)
    mean = jnp.sum(shares * predicted, 0)
    pulls = weights * (predicted - mean)
    slope = jnp.sum(pulls * sizes, 0) / (jnp.sum(pulls * (predicted - mean), 0) + PRIOR_ROWS)
    typical = jnp.sum(shares * sizes, 0)
    return slope / jnp.maximum(typical - slope * mean, typical / 2 + 1e-6)


def _departure(
    problem: Problem, standard: Array, weights: Array, steps: Array, lengths: Array
) -> Array:
    """The departure from a Gaussian of the weighted columns, and of the rows' `lengths`."""
    eps, rows, d = problem.eps, jnp.maximum(problem.usable.sum(), 1), len(steps)
    root = jnp.full_like(eps, d**0.5)

    def shortfall(values: Array, weights: Array, step: Array, is_length: Array) -> Array:
        tails = both_tails(count(values, weights)[None])
        summary = summarise(tails, jnp.maximum(weights.sum(), 1))
        return normality.shortfalls(summary, eps, step[None], root, is_length[None])[0]

    is_known = jnp.isfinite(lengths)
    shortfalls = jax.vmap(shortfall, (1, 1, 0, 0))(
        jnp.column_stack([standard, jnp.where(is_known, lengths - root, 0) / LENGTH_SPREAD]),
        jnp.column_stack([weights, jnp.where(is_known, problem.usable, 0)]),
        jnp.append(steps, 0),
        np.arange(d + 1) == d,
    )
    return normality.table_departure(problem, shortfalls, 0 * rows, rows, rows)[1]


def refit(
    problem: Problem,
    normal: Gaussian,
    last: CellTest,
    residuals: Residuals,
    lengths: Array,
    *,
    is_general: bool,
) -> CellTest:
    """The test that suits the `last` one's `residuals`, and the rows' Mahalanobis `lengths`."""
    seen = jnp.isfinite(problem.x)
    weights = jnp.where(seen, problem.usable[:, None], 0)
    standard = jnp.where(seen, normal.standardise(problem.x), 0)
    steps = lattice_steps(problem.columns, problem.eps) * problem.columns.scale / normal.deviation
    trusted = jnp.where(jnp.abs(last.scores(residuals)) > CUTOFF, 0, weights)

    share = jnp.ones_like(problem.eps)
    if not is_general:
        ordinary = jnp.where(jnp.abs(residuals.values) > CUTOFF, 0, weights)
        departure = _departure(problem, standard, ordinary, steps, lengths)
        share = jnp.minimum(departure / normality.FAR, 1) ** 2

    limits = last.limits._replace(slopes=share * _slopes(last.limits, residuals, trusted))
    ends = jax.vmap(_ends, (1, 1, 0, None), 1)(
        jnp.hstack([residuals.values / limits.widening(residuals.predicted), standard]),
        jnp.tile(weights, 2),
        jnp.concatenate([steps * jnp.sqrt(jnp.diag(normal.precision)), steps]),
        jnp.maximum(problem.eps, gaps.USUAL_EPS),
    )
    gaussian = gaussian_test(steps)
    narrowest = jnp.hstack([gaussian.limits.at_mean, gaussian.bounds])
    # The harmonic mean stays near the Gaussian's limit, however far out the other is.
    at_mean, bounds = jnp.split(
        1 / ((1 - share) / narrowest + share / jnp.maximum(ends, CUTOFF)), 2, axis=1
    )
    return CellTest(limits._replace(at_mean=at_mean), bounds)
