"""What good rows look like, and how to put them to a solver.

The Gaussian model, the general model and the default are all the loop of `_solvers/filter/loop.py`.
"general" never thins a tail, "gaussian" keeps the thinned weights, and "auto" keeps them as far as
the table is near a Gaussian.

A model is a function `fit(problem, solver, *, centered)` that returns an `Answer`. To add one,
write its file, and name it in `MODELS`, `ModelName`, `answer.py` and the command's `--model`.
"""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp

from jaxcov._models import elliptical, few_rows
from jaxcov._models.answer import FEW_ROWS, GAUSSIAN, GENERAL, Answer
from jaxcov._runtime.branching import in_turn_on_cpu, lazy_cond, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.filter.masked_groups import MOST_ROWS
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solver, is_wide, without
from jaxcov._status import Finding, flag

Model = Callable[..., Answer]
ModelName = Literal["auto", "gaussian", "elliptical", "general"]


@stage("model", "centered", "is_short")
def _filtered(
    problem: Problem, solver: Solver, *, model: str, centered: bool, is_short: bool
) -> Answer:
    loop = solver if isinstance(solver, Filter) else Filter()
    solution, is_gaussian = loop.run(problem, model=model, centered=centered, is_short=is_short)
    name = jnp.where(is_gaussian, GAUSSIAN, GENERAL).astype(jnp.int32)
    return Answer(solution._replace(trace=solver.blank(problem)[1]), name)


@stage("centered")
def _solved(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return Answer(solver.solve(problem, centered=centered), jnp.int32(GAUSSIAN))


def fit_by_filtering(problem: Problem, solver: Solver, *, centered: bool, model: str) -> Answer:
    """The paper's solver takes the loop's place wherever the rows are Gaussian."""
    if model == "gaussian" and not solver.is_filter:
        return _solved(problem, solver, centered=centered)
    is_short = model != "general" and problem.may_have_at_most(MOST_ROWS)
    found = _filtered(problem, solver, model=model, centered=centered, is_short=is_short)
    if solver.is_filter or model == "general":
        return found
    is_gaussian = on_host(found.model) == GAUSSIAN
    return lazy_cond(is_gaussian, lambda: _solved(problem, solver, centered=centered), found)


MODELS: dict[str, Model] = {
    "auto": functools.partial(fit_by_filtering, model="auto"),
    "gaussian": functools.partial(fit_by_filtering, model="gaussian"),
    "elliptical": elliptical.fit,
    "general": functools.partial(fit_by_filtering, model="general"),
}


@in_turn_on_cpu
def fit_model(problem: Problem, solver: Solver, *, model: Model, centered: bool) -> Answer:
    """The model's answer, unless there are too few rows for any. Only usable rows count."""
    d, count = problem.x.shape[1], on_host(problem.rows)
    # A traced array up to this long may be mostly padding.
    may_be_few = problem.may_have_at_most(max(2 * few_rows.most_rows(d), MOST_ROWS))
    is_few = is_wide(problem.x) or (may_be_few and count <= few_rows.most_rows(d))
    screening = lazy_cond(is_few, lambda: few_rows.screen(problem, centered=centered), None)
    if screening is None:
        found = model(problem, solver, centered=centered)
        if not isinstance(count, jax.core.Tracer):
            return found
        unscreened = flag(Finding.TOO_FEW_ROWS, count <= few_rows.most_rows(d))
        made_by = jnp.where(count == 0, FEW_ROWS, found.model)
        return found.with_findings(found.solution.findings | unscreened)._replace(model=made_by)

    def alone() -> Answer:
        return few_rows.fit(problem, screening, solver, centered=centered)

    def after() -> Answer:
        found = model(without(problem, screening.removed), solver, centered=centered)
        return few_rows.joined(found, screening)

    if is_wide(problem.x):
        return alone()
    found = lazy_cond(count > d + SPARE_ROWS, after, None)
    return lazy_cond(count <= d + SPARE_ROWS, lambda: _shaped_like(found, alone()), found)


def _shaped_like(found: Answer | None, alone: Answer) -> Answer:
    """Under a trace the other branch's answer is zeros, and may have parts that this one lacks."""
    if found is None:
        return alone
    rescaling = found.solution.rejection.rescaling
    rejection = alone.solution.rejection._replace(rescaling=rescaling)
    return alone._replace(solution=alone.solution._replace(rejection=rejection), parts=found.parts)
