"""The default: the Gaussian model where the rows bear it out, and the general one elsewhere.

The Gaussian model goes first, because it also sees attacks that set no group apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._models import gaussian, small_groups
from jaxcov._models.answer import Answer, answer
from jaxcov._models.general import model as general
from jaxcov._models.general.rule import ByCounts
from jaxcov._models.traits import Traits, survey
from jaxcov._runtime import loops
from jaxcov._runtime.branching import iterate, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter, run, solution_by_law
from jaxcov._solvers.filter.law import ByLaw
from jaxcov._solvers.filter.rule import Either
from jaxcov._solvers.problem import Problem, Solution, Solver
from jaxcov._status import Finding, Status, flag

# Clean Gaussian rows miss the certificate now and then, but not by this factor.
NEAR_MISS = 1.15
NOTICED = Finding.HEAVY_TAILS | Finding.GROUPS


def signs_against(problem: Problem, solution: Solution, kept: Traits) -> Array:
    """The findings by which the Gaussian model's own answer tells against it; zero for none."""
    status, certificate = Status(solution.findings), solution.certificate
    removed = 1 - solution.weights.sum() / jnp.maximum(problem.usable.sum(), 1)
    # A solver that was stopped early has shown nothing about the rows.
    cut_short = status.has(Finding.OUT_OF_STEPS) & (removed <= problem.eps)
    failed = (certificate.eigenvalue > NEAR_MISS * certificate.threshold) | (kept.plain != 0)
    failed = failed & ~cut_short | status.has(Finding.TOO_MANY_OUTLIERS | NOTICED)
    return flag(Finding.NOT_GAUSSIAN, failed) | solution.findings & int(NOTICED)


class _Attempt(NamedTuple):
    answer: Answer
    against: Array  # the findings that call for another attempt, by counts


def _fit_either(problem: Problem, solver: Solver, by_counts: Array, *, centered: bool) -> Answer:
    """One model's answer. If it is not known yet which, the filter runs both in one loop."""
    problem = problem._replace(tentative=~by_counts)
    if not isinstance(by_counts, jax.core.Tracer):
        return (general.sift if by_counts else gaussian.fit)(problem, solver, centered=centered)
    if not isinstance(solver, Filter):
        return loops.cond(
            by_counts,
            lambda: general.sift(problem, solver, centered=centered),
            lambda: gaussian.fit(problem, solver, centered=centered),
        )

    def by_either(rest: Problem) -> Answer:
        rule = Either(by_counts, first=ByCounts(), second=ByLaw(solver.starts))
        state = run(solver, rest, rule, centered=centered)
        counted, tested = state.suspects
        return loops.cond(
            by_counts,
            lambda: general.conclude(rest, state.with_suspects(counted)),
            lambda: answer("gaussian", solution_by_law(rest, state.with_suspects(tested))),
        )

    return small_groups.screened(problem, ~by_counts, by_either, centered=centered)


@stage()
def _review(
    problem: Problem, solution: Solution, signs: Array, whole: Traits, kept: Traits
) -> tuple[Array, Array]:
    """An attempt's findings, and those that tell against it."""
    return (
        jnp.where(signs != 0, general.explain(signs, solution, whole, kept), solution.findings),
        jnp.where(signs != 0, 0, signs_against(problem, solution, kept)),
    )


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    whole = survey(problem, problem.usable)

    def attempt(signs: Array) -> _Attempt:
        found = _fit_either(problem, solver, on_host(signs) != 0, centered=centered)
        kept = survey(problem, found.solution.weights)
        findings, against = _review(problem, found.solution, signs, whole, kept)
        return _Attempt(found.with_findings(findings), against)

    return iterate(
        attempt,
        (whole.certain,),
        lambda last: (last.against,),
        lambda last: on_host(last.against) != 0,
    ).answer
