"""What good rows look like, and how to put them to a solver.

A model is a function `fit(problem, solver, *, centered)` that returns an `Answer`. To add one,
write its file, and list it here and in `answer.NAMES`.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp

from jaxcov._models import auto, elliptical, few_rows, gaussian
from jaxcov._models.answer import NAMES, Answer
from jaxcov._runtime.batching import in_turn_on_cpu
from jaxcov._runtime.branching import lazy_cond, on_host
from jaxcov._solvers.problem import SPARE_ROWS, Problem, Solver, is_wide, without
from jaxcov._status import Finding, flag

Model = Callable[..., Answer]
ModelName = Literal["auto", "gaussian", "elliptical", "general"]
MODELS: dict[str, Model] = {
    "auto": auto.fit,
    "gaussian": gaussian.fit,
    "elliptical": elliptical.fit,
    "general": auto.fit_by_counts,
}


@in_turn_on_cpu
def fit_model(problem: Problem, solver: Solver, *, model: Model, centered: bool) -> Answer:
    """The model's answer, unless there are too few rows for any. Only usable rows count."""
    d, count = problem.x.shape[1], on_host(problem.rows)
    short = is_wide(problem.x) or problem.has_at_most(few_rows.most_rows(d))
    screening = lazy_cond(short, lambda: few_rows.screen(problem, centered=centered), None)
    if screening is None:
        found = model(problem, solver, centered=centered)
        if not isinstance(count, jax.core.Tracer):
            return found
        unscreened = flag(Finding.TOO_FEW_ROWS, count <= few_rows.most_rows(d))
        made_by = jnp.where(count == 0, NAMES.index("few rows"), found.model)
        return found.with_findings(found.solution.findings | unscreened)._replace(model=made_by)

    def alone() -> Answer:
        return few_rows.fit(problem, screening, solver, centered=centered)

    def after() -> Answer:
        found = model(without(problem, screening.removed), solver, centered=centered)
        return few_rows.scored_by_ridge(found, screening)

    if is_wide(problem.x):
        return alone()
    found = lazy_cond(count > d + SPARE_ROWS, after, None)
    parts = None if found is None else found.parts
    return lazy_cond(count <= d + SPARE_ROWS, lambda: alone()._replace(parts=parts), found)
