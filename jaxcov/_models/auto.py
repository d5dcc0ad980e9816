"""The Gaussian model, the general model, and the default that lies between them.

All three are the one loop of `_solvers/filter/loop.py`. "general" never thins a tail, "gaussian"
keeps the thinned weights, and "auto" keeps them as far as the table is near a Gaussian.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcov._models.answer import NAMES, Answer
from jaxcov._models.traits import traits_of
from jaxcov._operator.certificate import Certificate
from jaxcov._runtime.branching import lazy_cond
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.filter.masked_groups import MOST_ROWS
from jaxcov._solvers.problem import Problem, Solver
from jaxcov._status import Finding, Status, flag


@stage("model", "centered", "is_short")
def _filtered(
    problem: Problem, solver: Solver, *, model: str, centered: bool, is_short: bool
) -> Answer:
    loop = solver if isinstance(solver, Filter) else Filter()
    solution, is_gaussian = loop.run(problem, model=model, centered=centered, is_short=is_short)
    blank = solver.blank(problem)
    detector = solution.detector._replace(suspects=blank.suspects)
    name = jnp.where(is_gaussian, NAMES.index("gaussian"), NAMES.index("general"))
    return Answer(solution._replace(detector=detector, trace=blank.trace), name.astype(jnp.int32))


@stage("centered")
def _solved(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return Answer(solver.solve(problem, centered=centered), jnp.int32(NAMES.index("gaussian")))


@stage("model")
def _described(problem: Problem, found: Answer, *, model: str) -> Array:
    """The findings, with the ways in which the rows are not Gaussian."""
    findings, traits = found.solution.findings, traits_of(problem, found.solution)
    if model == "gaussian":
        return findings | traits & int(Finding.HEAVY_TAILS)
    is_known = (traits | findings & int(Finding.GROUPS) != 0) | _fails(found.solution.certificate)
    return findings | traits | flag(Finding.NOT_GAUSSIAN, is_known | (model == "auto"))


def _fails(certificate: Certificate) -> Array:
    return certificate.eigenvalue > certificate.threshold


@stage("model")
def _needs_describing(found: Answer, *, model: str) -> Array:
    if model != "gaussian":
        return found.model == NAMES.index("general")
    too_many = Status(found.solution.findings).has(Finding.TOO_MANY_OUTLIERS)
    return too_many | _fails(found.solution.certificate)


def fit(problem: Problem, solver: Solver, *, centered: bool, model: str) -> Answer:
    """The paper's solver takes the loop's place wherever the rows are Gaussian."""
    if model == "gaussian" and not solver.is_tuned:
        return _solved(problem, solver, centered=centered)
    is_short = model != "general" and problem.may_have_at_most(MOST_ROWS)
    found = _filtered(problem, solver, model=model, centered=centered, is_short=is_short)
    findings = lazy_cond(
        _needs_describing(found, model=model),
        lambda: _described(problem, found, model=model),
        found.solution.findings,
    )
    found = found.with_findings(findings)
    if solver.is_tuned or model == "general":
        return found
    is_gaussian = ~_needs_describing(found, model=model)
    return lazy_cond(is_gaussian, lambda: _solved(problem, solver, centered=centered), found)


AUTO, GAUSSIAN, GENERAL = (
    functools.partial(fit, model=model) for model in ("auto", "gaussian", "general")
)
