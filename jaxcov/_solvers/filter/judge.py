"""From suspects to weights.

The weights are a function of the suspects and the whitening alone. Every row is judged afresh
each time, so a good row removed under a contaminated whitening comes back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows
from jaxcov._numerics.simplex import STRAY_ROWS, allowance, removal_budget, spend_budget
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers import nulls
from jaxcov._solvers.detector import no_flags
from jaxcov._solvers.problem import SPARE_ROWS, Problem
from jaxcov._solvers.suspects import Stack, Suspects
from jaxcov._solvers.tail import CROWDED, Null, tail_test

# A suspect that accounts for less weight than this is forgotten.
FORGET_BELOW = 0.5
# A guess that no test called for must account for this much. Any point has a nearest row.
GUESSED_ROWS = 5.0


class Judgement(NamedTuple):
    weights: Array
    suspects: Suspects  # those that removed something
    wanted: Array  # the weight that the tests would remove if there were no budget
    width: Array  # the spread of the log norms, relative to Gaussian rows'
    flags: Array  # (3, MAX_FORMS, marks): where each cluster, each form and the norm flag rows


def wants_too_much(problem: Problem, judgement: Judgement) -> Array:
    """Whether the tests would remove clearly more than eps of the rows."""
    return judgement.wanted > allowance(problem.eps, problem.usable.sum()) + STRAY_ROWS


class _Tally(NamedTuple):
    kept: Array
    evidence: Array
    useful: Array
    width: Array
    flags: Array


@stage()
def judge(
    problem: Problem,
    whitened: Rows,
    norms: Array,
    shape: nulls.Geometry,
    suspects: Suspects,
    guessed: tuple[Array | bool, Array | bool],
    fitted: Array,
    count: Array,
) -> Judgement:
    """Run every tail test, sharpest first, and spend the budget on the strongest evidence.

    `guessed` says whether the newest cluster and the newest form are mere guesses. `fitted` are
    the weights, `count` in all, that the whitening came from.
    """
    usable, (forms, clusters) = problem.usable, suspects
    by_norm = nulls.norm_scores(norms, fitted, count)
    norm_null = nulls.norm_null(count, shape)
    # Far rows are the norm test's, and rows of weight zero are some other test's. Counted along a
    # form, they would crowd bins of good rows. A zero needs no count, so they are judged afresh.
    counted = nulls.within_reach(by_norm, norm_null, usable.sum()) & ((fitted > 0) | ~fitted.any())

    guessed_weight = jnp.maximum(GUESSED_ROWS, 2.5 * usable.max())

    def cluster(index: Array) -> tuple[Array, Null]:
        return nulls.cluster_scores(whitened, norms, clusters.items[index], shape)

    def form(index: Array) -> tuple[Array, Null]:
        return nulls.form_scores(whitened, forms.items[index], count, shape)

    # One loop runs all three kinds of test, so the tail test is compiled once.
    def run_test(number: Array, tally: _Tally) -> _Tally:
        kind = (number >= clusters.size).astype(jnp.int32) + (number == clusters.size + forms.size)
        index = jnp.where(kind == 0, number, number - clusters.size)
        scores, null = loops.switch(kind, [cluster, form, lambda _: (by_norm, norm_null)], index)
        verdict = tail_test(
            scores, jnp.where(counted | (kind != 1), tally.kept, 0), null, problem.eps > CROWDED
        )
        is_guess = (index == 0) & jnp.where(kind == 0, *guessed)
        removed = jnp.sum(tally.kept * (1 - verdict.factor))
        useful = (kind == 2) | (removed >= jnp.where(is_guess, guessed_weight, FORGET_BELOW))
        return _Tally(
            kept=jnp.where(useful, tally.kept * verdict.factor, tally.kept),
            evidence=jnp.maximum(tally.evidence, useful * verdict.evidence),
            useful=tally.useful.at[kind, index].set(useful, mode="drop"),
            width=verdict.width,
            flags=tally.flags.at[kind, jnp.where(kind == 2, 0, index)].set(verdict.flags),
        )

    unused = jnp.zeros((2, max(len(forms.items), len(clusters.items))), bool)
    tally = _Tally(usable, jnp.zeros_like(usable), unused, jnp.zeros_like(count), no_flags(usable))
    tally = loops.fori_loop(0, clusters.size + forms.size + 1, run_test, tally)

    kept = jnp.where(usable.sum() > shape.rank + SPARE_ROWS, tally.kept, usable)
    budget = removal_budget(problem.eps) * usable.sum()
    weights = spend_budget(kept, tally.evidence, usable, budget)
    remembered = Suspects(forms.keep(tally.useful[1]), clusters.keep(tally.useful[0]))
    sizes, wanted = jnp.stack([clusters.size, forms.size]), jnp.sum(usable - kept)
    flags = jax.vmap(Stack.keep)(Stack(tally.flags[:2], sizes), tally.useful).items
    flags = jnp.concatenate([flags, tally.flags[2:]]) * (wanted <= budget)
    return Judgement(weights, remembered, wanted, tally.width, flags)
