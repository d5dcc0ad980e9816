"""The filtering loop: whiten, judge, search, repeat.

The rule says how rows are judged, and what is searched for. Everything else is the same for all.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import squared_norms
from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._operator.certificate import Spectrum, spectral_test
from jaxcov._operator.frames import refit
from jaxcov._operator.points import unit_form
from jaxcov._runtime import loops
from jaxcov._runtime.staging import blank
from jaxcov._solvers.filter.rule import Rule, S, Setup, WeightedFrame, reshuffled
from jaxcov._solvers.filter.state import (
    FilterState,
    Plan,
    advance,
    is_overdrawn,
    is_unchanged,
    weight_change,
)
from jaxcov._solvers.filter.storage import Stored, store, tested_rows, whitened_rows
from jaxcov._solvers.problem import Problem
from jaxcov._solvers.progress import report

# The weights are taken as settled after this many passes. The first few can overshoot, under a
# whitening that bad rows have bent.
MAX_PASSES, FIRST_PASSES = 8, 3


class _Pass(NamedTuple, Generic[S]):
    state: FilterState[S]
    stored: Stored  # the rows, under the frame before this pass
    change: Array  # from those coordinates to the new frame's
    settled: Array
    passes: Array


def filter_rows(
    problem: Problem, rule: Rule[S], setup: Setup, noise: Array, first: FilterState[S], plan: Plan
) -> FilterState[S]:
    """Filter until the search finds nothing new."""

    def one_round(before: FilterState[S]) -> FilterState[S]:
        fresh = reshuffled(noise, MAX_PASSES * before.progress.rounds)
        last = _settle(problem, rule, setup, fresh, before, plan)

        def look() -> tuple[FilterState[S], Array]:
            state, spectrum = _test(problem, last, fresh, plan)
            suspects, found = loops.cond(
                before.progress.finished,
                lambda: (state.suspects, jnp.bool_(False)),
                lambda: rule.search(
                    problem, state.fit, spectrum, state.suspects, fresh if plan.thorough else None
                ),
            )
            return state._replace(suspects=suspects), found

        moot = is_unchanged(before, last.state)
        state, found = loops.cond(moot, lambda: (last.state, jnp.bool_(False)), look)
        progress = advance(problem, setup, before, state, found, plan)
        report(problem, progress.rounds, plan.max_rounds)
        return state._replace(progress=progress)

    return loops.while_loop(lambda state: ~state.progress.done, one_round, first)


def _settle(
    problem: Problem, rule: Rule[S], setup: Setup, noise: Array, first: FilterState[S], plan: Plan
) -> _Pass[S]:
    """Judge the rows and whiten by the result, until the two agree."""
    usable, finished = problem.usable, first.progress.finished
    resolution = jnp.where(finished, 0, setup.resolution)

    def one_pass(last: _Pass[S]) -> _Pass[S]:
        state, fit = last.state, last.state.fit
        stored = store(problem.x, fit.frame, whole=plan.thorough, spare=last.stored)
        rows = whitened_rows(problem.x, stored)

        def judge() -> tuple[Array, Array, S]:
            fresh = reshuffled(noise, last.passes) if plan.thorough else None
            judgement = rule.judge(problem, fit, rows, squared_norms(rows), state.suspects, fresh)
            budget = removal_budget(problem.eps) * usable.sum()
            weights = spend_budget(judgement.weights, judgement.evidence, usable, budget)
            return weights, jnp.sum(usable - judgement.weights), judgement.suspects

        weights, wanted, suspects = loops.cond(
            state.started & ~finished, judge, lambda: (fit.weights, state.wanted, state.suspects)
        )
        refined = refit(fit.frame, rows, weights, resolution, problem.given, centered=plan.centered)
        late = last.passes >= FIRST_PASSES
        steady = weight_change(fit.weights, weights) < 0.5 + setup.steady * fit.kept
        settled = state.started & steady & ~(refined.movement > _tolerance(fit, plan))
        return _Pass(
            state=state._replace(
                fit=WeightedFrame(weights, jnp.maximum(weights.sum(), 1), refined.frame),
                suspects=suspects.moved(refined),
                started=state.started | refined.is_trusted | late,
                wanted=wanted,
                products=state.products + 2 + state.suspects.products,
            ),
            stored=stored,
            change=refined.forward,
            settled=settled | late & is_overdrawn(problem, wanted, fit),
            passes=last.passes + 1,
        )

    stored = blank(lambda: store(problem.x, first.fit.frame, whole=plan.thorough))
    return loops.while_loop(
        lambda last: ~last.settled & (last.passes < MAX_PASSES),
        one_pass,
        _Pass(first, stored, change=first.top, settled=jnp.bool_(False), passes=jnp.int32(0)),
    )


def _tolerance(fit: WeightedFrame, plan: Plan) -> Array | float:
    """How far a settled whitening may move. One from a pilot is off by that sample's noise too."""
    if plan.thorough:
        return plan.settled
    noise = 2.5 * jnp.sqrt(fit.frame.rank / fit.kept)
    return plan.settled + jnp.where(fit.weights.sum() > 0, 0, noise)


def _test(
    problem: Problem, last: _Pass[S], noise: Array, plan: Plan
) -> tuple[FilterState[S], Spectrum]:
    """The top of Ψ's spectrum for the settled weights."""
    state, fit = last.state, last.state.fit
    start = unit_form(noise[:, : len(noise)], centered=plan.centered) + state.top
    if plan.thorough:
        # Most attacks add variance, so their forms overlap the identity far more than a random one.
        # Later rounds go without it: random mixtures of directions separate the rows better.
        identity = jnp.pad(fit.frame.projector, (0, 1)) / (len(noise) - 1) ** 0.5
        start += jnp.where(state.progress.rounds == 0, identity, 0)
    rows, weights = tested_rows(problem, last.stored, fit.weights)
    spectrum = spectral_test(
        rows,
        weights,
        last.change @ fit.frame.onto_range,
        fit.frame,
        start,
        plan.miss,
        plan.residual,
        centered=plan.centered,
        steps=plan.lanczos_steps,
    )
    values, vectors, steps = spectrum.ritz
    return state._replace(
        top=jnp.where(values[0] > spectrum.threshold, 0, vectors[0]),
        eigenvalue=values[0],
        threshold=spectrum.threshold,
        products=state.products + 2 * len(weights) / len(problem.x) * steps.astype(start.dtype),
    ), spectrum
