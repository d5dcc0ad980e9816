"""The Gaussian model, which is the one that the solvers are written for."""

import jax.numpy as jnp

from jaxcov._models import small_groups
from jaxcov._models.answer import Answer, answer
from jaxcov._runtime.branching import lazy_cond, on_host
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem, Solution, Solver, without
from jaxcov._status import Finding, flag


@stage("centered")
def _solve(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    return answer("gaussian", solver.solve(problem, centered=centered))


@stage()
def _with_groups(solution: Solution, groups: small_groups.Groups) -> Solution:
    """Report what the screening found, and score rows along its direction too."""
    detector = solution.detector
    direction = detector.frame.root @ groups.direction
    direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-20)
    forms = detector.suspects.forms
    form = jnp.zeros_like(forms.items[0]).at[-1, :-1].set(direction / 2**0.5)
    forms = forms.append(form + form.T, groups.found > 0)
    return solution._replace(
        detector=detector._replace(suspects=detector.suspects._replace(forms=forms)),
        findings=solution.findings | flag(Finding.GROUPS, groups.too_large),
    )


def fit(problem: Problem, solver: Solver, *, centered: bool) -> Answer:
    small = solver.is_tuned and on_host(problem.rows) <= small_groups.MOST_ROWS
    groups = lazy_cond(small, lambda: small_groups.screen(problem, centered=centered), None)
    if groups is None:
        return _solve(problem, solver, centered=centered)
    found = _solve(without(problem, groups.removed), solver, centered=centered)
    return found._replace(solution=_with_groups(found.solution, groups))
