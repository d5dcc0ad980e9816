"""From suspects to weights.

The weights are a function of the suspects and the whitening alone. Every row is judged afresh
each time, so a good row removed under a contaminated whitening comes back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._numerics.simplex import removal_budget, spend_budget
from jaxcov._numerics.staging import stage
from jaxcov._solvers import nulls
from jaxcov._solvers.problem import SPARE_ROWS
from jaxcov._solvers.suspects import Stack, Suspects
from jaxcov._solvers.tail import Verdict, tail_test

# A suspect that accounts for less weight than this is forgotten.
FORGET_BELOW = 0.5


class Judgement(NamedTuple):
    weights: Array
    suspects: Suspects  # those that removed something
    wanted: Array  # the weight that the tests would remove if there were no budget
    width: Array  # the spread of the log norms, relative to Gaussian rows'


class _Tally(NamedTuple):
    kept: Array
    evidence: Array

    def add(self, verdict: Verdict) -> "_Tally":
        return _Tally(self.kept * verdict.factor, jnp.maximum(self.evidence, verdict.evidence))


def _run(
    test: Callable[[Array, Array], Verdict], stack: Stack, tally: _Tally, near: Array
) -> tuple[_Tally, Stack]:
    def step(index: Array, state: tuple[_Tally, Array]) -> tuple[_Tally, Array]:
        tally, useful = state
        weights = tally.kept * near
        verdict = test(weights, stack.items[index])
        removed = jnp.sum(tally.kept * (1 - verdict.factor))
        return tally.add(verdict), useful.at[index].set(removed >= FORGET_BELOW)

    unused = jnp.zeros(len(stack.items), bool)
    tally, useful = lax.fori_loop(0, stack.size, step, (tally, unused))
    return tally, stack.keep(useful)


@stage()
def judge(
    whitened: Array,
    usable: Array,
    eps: Array,
    suspects: Suspects,
    fitted: Array,
    count: Array,
    shape: nulls.Geometry,
) -> Judgement:
    """Run every tail test, sharpest first, and spend the budget on the strongest evidence."""
    scores = nulls.norm_scores(jnp.sum(whitened**2, 1), fitted, count)
    null = nulls.norm_null(count, shape)
    # Far rows are the norm test's. Counted here, they would crowd bins that hold good rows.
    near = nulls.within_reach(scores, null, usable.sum())
    tally = _Tally(usable, jnp.zeros_like(usable))
    tally, clusters = _run(
        lambda weights, centre: nulls.cluster_test(whitened, weights, centre, shape),
        suspects.clusters,
        tally,
        jnp.ones_like(near),
    )
    tally, forms = _run(
        lambda weights, form: nulls.form_test(whitened, weights, form, shape),
        suspects.forms,
        tally,
        near,
    )
    by_norm = tail_test(scores, tally.kept, null)
    tally = tally.add(by_norm)

    kept = jnp.where(usable.sum() > shape.rank + SPARE_ROWS, tally.kept, usable)
    budget = removal_budget(eps) * usable.sum()
    weights = spend_budget(kept, tally.evidence, usable, budget)
    return Judgement(weights, Suspects(forms, clusters), jnp.sum(usable - kept), by_norm.width)
