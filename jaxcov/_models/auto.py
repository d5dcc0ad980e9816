"""The default: the Gaussian law wherever it cannot be refuted, and counts elsewhere.

A fit is at most three runs of the one loop:

1. By law if every column can be Gaussian. Otherwise by counts.
2. By counts, if the law was refuted or the rows look natural. Or by law, on the residuals of the
   columns that can be Gaussian given the others. `readings.weigh` joins the two.
3. With eps = 0, for the frame and the certificate of weights that neither run ended on.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._models import gaussian, small_groups
from jaxcov._models.answer import Answer, answer
from jaxcov._models.general import model as general
from jaxcov._models.general.rule import ByCounts
from jaxcov._models.readings import Verdict, weigh
from jaxcov._models.refutation import DISCRETE, against_columns, against_residuals, has_failed
from jaxcov._models.traits import discrete_columns, survey
from jaxcov._runtime import loops
from jaxcov._runtime.branching import iterate, lazy_cond, on_host
from jaxcov._runtime.staging import blank, stage
from jaxcov._solvers.filter import Filter, run, solution_by_law
from jaxcov._solvers.filter.law import ByLaw
from jaxcov._solvers.filter.rule import Either
from jaxcov._solvers.filter.state import UNCHANGED, weight_change
from jaxcov._solvers.problem import Problem, Solution, Solver, without
from jaxcov._status import Finding, flag

# What a run is for.
LAW, COUNTS, COUNTS_AFTER_LAW, LAW_AFTER_COUNTS, REFIT, DONE = range(6)
# What a run by law may find that a table's own shape would explain.
NOTICED = Finding.HEAVY_TAILS | Finding.GROUPS | Finding.TOO_MANY_OUTLIERS


class _Progress(NamedTuple):
    step: Array | np.int32  # the next
    against: Array  # positive for each column that cannot be Gaussian
    answer: Answer | None = None
    verdict: Verdict | None = None
    framed: Array | None = None  # the weights that the answer's frame is for


def _is_by_law(step: Array | np.int32) -> Array:
    return (step == LAW) | (step == LAW_AFTER_COUNTS)


@stage()
def _terms(problem: Problem, last: _Progress) -> dict[str, Any]:
    """How the next run's problem differs from the table's."""
    assert last.answer is not None
    weights, on_residuals = last.answer.solution.weights, last.step == LAW_AFTER_COUNTS
    rest = without(problem, jnp.where(on_residuals, problem.usable - weights, 0))
    given = on_residuals & (last.against > 0)
    return {
        "usable": jnp.where(last.step == REFIT, weights, rest.usable),
        "eps": rest.eps,
        "given": given,
        "columns": problem.columns._replace(rounding=jnp.where(given, 0, problem.columns.rounding)),
    }


def _run(problem: Problem, solver: Solver, step: Array | np.int32, *, centered: bool) -> Answer:
    """If the rule is not known yet, the filter runs both in one loop. It also stands in for the
    paper's solver, which can only hold whole rows to a law."""
    loop = solver if isinstance(solver, Filter) else Filter()

    def by_filter(rest: Problem) -> Answer:
        if not isinstance(step, jax.core.Tracer):
            found = (gaussian.solve if _is_by_law(step) else general.solve)(
                rest, loop, centered=centered
            )
        else:
            rule = Either(_is_by_law(step), first=ByLaw(loop.starts), second=ByCounts())
            state = run(loop, rest, rule, centered=centered)
            tested, counted = state.suspects
            found = loops.cond(
                rule.is_first,
                lambda: answer("gaussian", solution_by_law(rest, state.with_suspects(tested))),
                lambda: general.conclude(rest, state.with_suspects(counted)),
            )
        return found._replace(solution=found.solution._replace(trace=solver.no_trace(rest.x)))

    if loop is solver:
        return small_groups.screened(problem, step == LAW, by_filter, centered=centered)
    found = lazy_cond(step != LAW, lambda: by_filter(problem), None)
    return lazy_cond(step == LAW, lambda: gaussian.fit(problem, solver, centered=centered), found)


@stage()
def _review(problem: Problem, solution: Solution, by_law: Array) -> tuple[Array, Verdict]:
    """What is not Gaussian about the rows, and what that says of the law."""
    traits = survey(problem, solution, jnp.where(by_law, problem.usable, solution.weights))
    noticed = traits.findings | solution.findings & int(NOTICED)
    return (
        traits.findings | flag(Finding.HEAVY_TAILS, traits.heavy) | discrete_columns(problem),
        Verdict(
            refuted=has_failed(problem, solution) | (traits.lacking > 0),
            natural=(noticed != 0) | traits.student,
            student=traits.student,
        ),
    )


@stage()
def _moved_on(
    eps: Array, last: _Progress, found: Answer, verdict: Verdict, framed: Array
) -> _Progress:
    """With what a run has `found`, whose frame is for the weights `framed`."""
    step, earlier, said = last.step, last.answer, last.verdict
    if earlier is not None and said is not None:

        def joined(by_law: Answer, verdict: Verdict, by_counts: Answer) -> Answer:
            return weigh(by_law.solution, verdict, by_counts, eps)

        def refitted() -> Answer:
            solution = earlier.solution._replace(
                frame=found.solution.frame,
                certificate=found.solution.certificate,
                products=earlier.solution.products + found.solution.products,
            )
            return earlier._replace(solution=solution)

        both = loops.cond(
            step == LAW_AFTER_COUNTS,
            lambda: (found, verdict, earlier),
            lambda: (earlier, said, found),
        )
        branches = [lambda: found, lambda: joined(*both), refitted]
        found = loops.switch(jnp.int32(step >= COUNTS_AFTER_LAW) + (step == REFIT), branches)
        framed = jnp.where(step == LAW_AFTER_COUNTS, last.framed, framed)

    following = jnp.select(
        [
            (step == LAW) & (verdict.refuted | verdict.natural),
            (step == COUNTS) & (jnp.abs(last.against) < DISCRETE).any(where=last.against <= 0),
            (step != REFIT) & (weight_change(framed, found.solution.weights) > UNCHANGED),
        ],
        [COUNTS_AFTER_LAW, LAW_AFTER_COUNTS, REFIT],
        DONE,
    )
    return _Progress(following.astype(jnp.int32), last.against, found, verdict, framed)


def fit(problem: Problem, solver: Solver, *, centered: bool, law: bool = True) -> Answer:
    """Without the `law`, this is the general model."""

    def advance(last: _Progress) -> _Progress:
        step = on_host(last.step)
        by_law, is_refit = _is_by_law(step), step == REFIT
        posed = problem._replace(tentative=by_law, fixed=is_refit)
        if last.answer is not None:
            posed = posed._replace(**_terms(problem, last))
        found = _run(posed, solver, step if law else np.int32(COUNTS), centered=centered)
        solution = found.solution

        traits, verdict = lazy_cond(
            ~is_refit, lambda: _review(posed, solution, by_law), (np.int32(0), Verdict())
        )
        found = lazy_cond(
            ~by_law & ~is_refit,
            lambda: general.finish(problem, found, traits, np.bool_(law)),
            found,
        )
        against = lazy_cond(
            law and (step == COUNTS) & (abs(on_host(last.against)) < DISCRETE).any(),
            lambda: against_residuals(problem, last.against, solution),
            last.against,
        )
        return _moved_on(
            problem.eps, last._replace(against=against), found, verdict, solution.weights
        )

    against = against_columns(problem) if law else np.ones(1, "f4")
    first = _Progress((on_host(against) > 0).any().astype(np.int32), against)
    if isinstance(problem.usable, jax.core.Tracer):
        first = blank(advance, first)._replace(step=jnp.asarray(first.step), against=against)
    return iterate(
        advance, (first,), lambda last: (last,), lambda last: on_host(last.step) != DONE
    ).answer


fit_by_counts = functools.partial(fit, law=False)
