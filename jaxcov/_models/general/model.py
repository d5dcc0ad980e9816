"""The general model, which assumes no shape for the good rows.

It removes groups that are set apart from the rest, and rows that are too long for a table with
fourth moments. Skew, heavy tails, large groups and discrete columns are left alone. There is no law
to hold the rows to, so it calls neither solver, and its certificate is only a measurement.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models.answer import Answer, answer
from jaxcov._models.general.groups import Groups, greatest_depth, no_groups
from jaxcov._models.general.lengths import length_cut
from jaxcov._models.general.ranking import fit_ranking, no_ranking
from jaxcov._models.general.search import Found, search
from jaxcov._models.general.sieve import Sieve
from jaxcov._models.traits import Traits, survey
from jaxcov._numerics import loops
from jaxcov._numerics.blocks import squared_norms
from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.quantiles import quantile
from jaxcov._numerics.sampling import sample_rows, subsample
from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget, spend_budget
from jaxcov._numerics.staging import stage
from jaxcov._numerics.whitening import Frame, column_frame, whiten, whiten_leanly
from jaxcov._operator.certificate import make_certificate, spectral_test
from jaxcov._operator.frames import fit_frame, refit
from jaxcov._operator.points import total, unit_form
from jaxcov._solvers.detector import gaussian_detector
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solution, Solver
from jaxcov._solvers.progress import report
from jaxcov._solvers.start import shortest_rows
from jaxcov._solvers.suspects import no_suspects
from jaxcov._status import Finding, flag

# Groups are looked for among at most twice this many rows, or else in a sample of this many.
SEARCH_ROWS, SEARCH_ROWS_PER_COLUMN = 8192, 8
ROWS_PER_COLUMN = 2
# The most searches, and the most passes of judging and whitening.
MAX_SEARCHES, MAX_PASSES = 5, 16
# The starting whitening is trusted once a pass stretches no direction by more than this.
TRUSTED_STRETCH = 100.0
LANCZOS_STEPS, MISS, RESIDUAL = 16, 0.02, 0.05


class State(NamedTuple):
    weights: Array
    frame: Frame  # whitens the rows under them
    groups: Groups  # in its coordinates
    sieve: Sieve  # the rule that gave the weights
    left: Array
    too_many: Array
    wanted: Array
    started: Array
    searches: Array
    searching: Array
    passes: Array
    settled: Array


def _sample(problem: Problem, weights: Array) -> tuple[Array, ...]:
    d = problem.x.shape[1]
    rows = sample_rows(problem.key, problem.usable, d, max(SEARCH_ROWS, SEARCH_ROWS_PER_COLUMN * d))
    return subsample(rows, 0, problem.x, weights)


def settle(problem: Problem, steps: Array, lumpiness: Array, *, centered: bool) -> State:
    """Search, judge and whiten, until no group is found and no row changes sides."""
    x, usable, eps = problem.x, problem.usable, problem.eps
    rows = usable.sum()

    def judge(state: State, whitened: Array) -> State:
        norms = squared_norms(whitened)
        squares = jnp.sum((steps[:, None] * state.frame.transform) ** 2, 1)
        floor = squares.sum() / 4 + 1e-6
        # A row in the fit pulls the whitening toward itself, so each is measured from the others.
        leverage = jnp.minimum(state.weights * (norms + 1) / total(state.weights), 0.999)
        logs = jnp.log(norms + floor) - jnp.log1p(-leverage)
        middle = quantile(logs, usable, 0.5, bits=12)

        def look() -> Found:
            sample, present = _sample(problem, usable)
            sample = whiten(sample, state.frame)
            inside = greatest_depth(state.groups, sample, jnp.sum(sample**2, 1)) > 0
            outside = jnp.where(inside, 0, present)
            found = search(
                sample,
                present,
                outside,
                state.groups,
                state.frame,
                steps,
                lumpiness,
                jnp.exp(middle),
                eps,
            )
            report(problem, state.searches + 1, MAX_SEARCHES)
            return found

        found = loops.cond(
            state.searching, look, lambda: Found(state.groups, state.left, jnp.bool_(False))
        )
        outside = jnp.where(greatest_depth(found.groups, whitened, norms) > 0, 0, usable)
        spent = rows - outside.sum()
        budget = removal_budget(eps) * rows
        rank = jnp.asarray(x.shape[1], x.dtype)
        cut = length_cut(
            logs,
            outside,
            middle,
            rank,
            jnp.sqrt(squares.max()),
            allowance(eps, rows) - spent,
            budget - spent,
        )
        weights = spend_budget(jnp.where(logs > cut.longest, 0, outside), logs, usable, budget)
        searching = (found.groups.size > state.groups.size) & (state.searches + 1 < MAX_SEARCHES)
        return state._replace(
            weights=weights,
            groups=found.groups,
            sieve=state.sieve._replace(
                frame=state.frame, groups=found.groups, floor=floor, longest=cut.longest
            ),
            left=found.left,
            too_many=state.too_many | found.too_many,
            wanted=cut.wanted,
            searches=state.searches + state.searching,
            searching=searching,
            settled=~searching & (jnp.abs(weights - state.weights).sum() < 0.5 + 1e-4 * rows),
        )

    def step(state: State) -> State:
        whitened = whiten_leanly(x, state.frame)
        state = loops.cond(state.started, judge, lambda state, _: state, state, whitened)
        refinement = refit(state.frame, whitened, state.weights, steps / 2, centered=centered)
        stretch = jnp.maximum(jnp.abs(refinement.forward), jnp.abs(refinement.backward)).max()
        return state._replace(
            frame=refinement.frame,
            groups=state.groups.moved(refinement),
            started=state.started | ~(stretch > TRUSTED_STRETCH) | (state.passes >= 3),
            passes=state.passes + 1,
        )

    frame, groups = column_frame(problem.columns), no_groups(x)
    zero, none, no = jnp.zeros_like(eps), jnp.int32(0), jnp.bool_(False)
    sieve = Sieve(frame, groups, zero, zero, no_ranking(x))
    weights = shortest_rows(
        problem._replace(eps=jnp.maximum(removal_budget(eps), 0.2), discrete=no)
    )
    first = State(weights, frame, groups, sieve, no, no, zero, no, none, ~no, none, no)
    return loops.while_loop(lambda state: ~state.settled & (state.passes < MAX_PASSES), step, first)


@stage("centered")
def _sift(problem: Problem, lumpiness: Array, solver: Solver, *, centered: bool) -> Answer:
    x, usable, eps = problem.x, problem.usable, problem.eps
    d = x.shape[1]
    steps = lattice_steps(problem.columns, eps)
    # With fewer rows any of them is far from the others, and only the rule for few rows can judge.
    enough = usable.sum() > ROWS_PER_COLUMN * jnp.sum(problem.columns.tied < 1) + SPARE_ROWS
    last = settle(
        problem._replace(eps=jnp.where(enough, eps, 0)), steps, lumpiness, centered=centered
    )

    weights = last.weights
    frame, products = fit_frame(x, weights, last.frame, centered=centered)
    start = jnp.asarray(np.random.default_rng(0).standard_normal((d + 1, d + 1)), x.dtype)
    ritz, threshold = spectral_test(
        whiten_leanly(x, frame),
        weights,
        frame.onto_range,
        frame,
        unit_form(start, centered=centered),
        MISS,
        RESIDUAL,
        centered=centered,
        steps=LANCZOS_STEPS,
    )
    sample, kept = _sample(problem, weights)
    too_many = last.too_many | (last.wanted > allowance(eps, usable.sum()) + STRAY_ROWS)
    findings = flag(Finding.GROUPS, enough & last.left) | flag(
        Finding.TOO_MANY_OUTLIERS, enough & too_many
    )
    solution = Solution(
        weights=weights,
        frame=frame,
        certificate=make_certificate(ritz.values[0], threshold, eps),
        detector=gaussian_detector(frame, no_suspects(x), problem.columns.rounding, weights.sum()),
        findings=findings,
        products=(products + 2 * last.passes + 2 * ritz.steps + 1).astype(x.dtype),
        trace=solver.no_trace(x),
    )
    sieve = last.sieve._replace(ranking=fit_ranking(sample, kept, frame, steps))
    return answer("general", solution, sieve)


@stage()
def _explain(signs: Array, solution: Solution, whole: Traits, kept: Traits) -> Array:
    """The findings, with whatever is not Gaussian about the rows."""
    uncertified = solution.certificate.eigenvalue > solution.certificate.threshold
    signs |= whole.certain | kept.plain | solution.findings & int(Finding.GROUPS)
    not_gaussian = (signs != 0) | uncertified
    hinted = jnp.where(uncertified, whole.hinted, kept.hinted & int(Finding.DISCRETE))
    return solution.findings | jnp.where(
        not_gaussian, signs | hinted | int(Finding.NOT_GAUSSIAN), 0
    )


def fit_after(
    signs: Any, traits: Traits, problem: Problem, solver: Solver, *, centered: bool
) -> Answer:
    """The answer, given a survey of all the rows and further `signs` that they are not Gaussian."""
    found = _sift(problem, traits.lumpiness, solver, centered=centered)
    findings = _explain(signs, found.solution, traits, survey(problem, found.solution.weights))
    return found._replace(solution=found.solution._replace(findings=findings))


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return fit_after(
        np.int32(0), survey(problem, problem.usable), problem, solver, centered=centered
    )
