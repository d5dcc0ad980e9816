"""The Gaussian rule: hold the scores along each suspect to a good row's law."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import Rows
from jaxcov._numerics.whitening import Refinement, whiten
from jaxcov._operator.certificate import Spectrum
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take
from jaxcov._solvers import nulls
from jaxcov._solvers.detector import no_flags
from jaxcov._solvers.filter.clusters import densest_points
from jaxcov._solvers.filter.ica import extra_starts, least_gaussian_form
from jaxcov._solvers.filter.rule import Judgement, Setup, WeightedFrame
from jaxcov._solvers.filter.state import CALLED_ROWS, GUESSED_ROWS
from jaxcov._solvers.problem import SPARE_ROWS, Problem
from jaxcov._solvers.suspects import MAX_CLUSTERS, MAX_FORMS, Stack, Suspects, no_suspects
from jaxcov._solvers.tail import CROWDED, Null, tail_test

# Ritz vectors that one round may turn into suspects.
FORMS_PER_ROUND = 6
# The pursuit can turn a direction until this many good rows per column lie far out along it.
ALIGNED_ROWS = 0.25
# The kinds of test, sharpest first.
CLUSTER, FORM, NORM = range(3)


class Tested(NamedTuple):
    """The suspects, and what their last tests showed."""

    suspects: Suspects
    untested: Array  # how many of the newest forms have not been tested yet
    guessed: Array  # whether the newest came from the pursuit
    width: Array  # the spread of the log norms, relative to Gaussian rows'
    flags: Array  # (3, MAX_FORMS, marks): where each cluster, each form and the norm flag rows

    @property
    def products(self) -> Array:
        return self.suspects.forms.size

    def moved(self, refinement: Refinement) -> "Tested":
        return self._replace(suspects=self.suspects.moved(refinement))

    def with_forms(self, forms: Array, count: Array) -> "Tested":
        suspects = self.suspects._replace(forms=self.suspects.forms.extend(forms, count))
        return self._replace(suspects=suspects, untested=self.untested + count)

    def without_untested(self) -> "Tested":
        items, size = self.suspects.forms
        forms = Stack(jnp.roll(items, -self.untested, 0), size - self.untested)
        suspects = self.suspects._replace(forms=forms)
        return self._replace(suspects=suspects, untested=jnp.int32(0), guessed=jnp.bool_(False))


class _Tally(NamedTuple):
    weights: Array
    evidence: Array
    kept: Array  # (3,) how many tests of each kind were of use
    order: Array  # (3 · MAX_FORMS,) which they were, and the flags in that order
    width: Array
    flags: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ByLaw:
    starts: int | None = None  # further starts for the pursuit, or None to go by eps

    def start(self, problem: Problem) -> tuple[Setup, Tested]:
        x, zero = problem.x, jnp.zeros_like(problem.eps)
        setup = Setup(
            # Where columns are given, far rows are gone already, and a rare flag must stay.
            left_out=jnp.where(problem.given.any(), 0, problem.eps),
            resolution=jnp.zeros_like(problem.columns.scale),
            steady=zero + jnp.inf,
            keyed=jnp.bool_(True),
        )
        return setup, Tested(
            no_suspects(x),
            untested=jnp.int32(0),
            guessed=jnp.bool_(False),
            width=zero,
            flags=no_flags(x),
        )

    def judge(
        self,
        problem: Problem,
        fit: WeightedFrame,
        rows: Rows,
        norms: Array,
        last: Tested,
        noise: Array | None,
    ) -> Judgement[Tested]:
        """Run every tail test. Each pass also tries the densest point as a cluster."""
        usable, (forms, clusters) = problem.usable, last.suspects
        if noise is not None:
            assert isinstance(rows, jax.Array)
            centre, _ = densest_points(noise, fit.frame.projector, rows, norms, fit.weights, 1)
            clusters = clusters.extend(centre, (clusters.size < MAX_CLUSTERS) & ~problem.discrete)
        shape = nulls.geometry(fit.frame, problem.columns.rounding)

        def by_form(_: Array, index: Array) -> tuple[Array, Null]:
            return nulls.form_scores(rows, take(forms.items, index), fit.kept, shape)

        def by_distance(kind: Array, index: Array) -> tuple[Array, Null]:
            scores, law = loops.cond(
                kind == NORM,
                lambda: nulls.norm_scores(norms, fit.weights, fit.kept, shape),
                lambda: nulls.cluster_scores(rows, norms, take(clusters.items, index), shape),
            )
            return scores, nulls.distance_null(law, shape, kind == NORM)

        def run_test(number: Array, tally: _Tally) -> _Tally:
            index = jnp.where(number < clusters.size, number, number - clusters.size)
            kind = jnp.where(number < clusters.size, CLUSTER, FORM + (index == forms.size))
            scores, null = loops.cond(kind == FORM, by_form, by_distance, kind, index)
            verdict = tail_test(scores, tally.weights, null, usable.sum(), problem.eps > CROWDED)
            is_guess = (kind == CLUSTER) | last.guessed & (index == 0)
            by_chance = jnp.maximum(2.5 * usable.max(), (kind == FORM) * ALIGNED_ROWS * shape.rank)
            least = jnp.where(is_guess, jnp.maximum(GUESSED_ROWS, by_chance), CALLED_ROWS)
            useful = (kind == NORM) | (jnp.sum(tally.weights * (1 - verdict.factor)) >= least)
            slot = MAX_FORMS * kind + take(tally.kept, kind)
            return _Tally(
                weights=jnp.where(useful, tally.weights * verdict.factor, tally.weights),
                evidence=jnp.maximum(tally.evidence, useful * verdict.evidence),
                kept=tally.kept + (useful & (np.arange(3) == kind)),
                order=put(tally.order, slot, index),
                width=verdict.width,
                flags=put(tally.flags, slot, verdict.flags),
            )

        first = _Tally(
            weights=usable,
            evidence=jnp.zeros_like(usable),
            kept=jnp.zeros(3, jnp.int32),
            order=jnp.zeros(3 * MAX_FORMS, jnp.int32),
            width=last.width,
            flags=last.flags.reshape(3 * MAX_FORMS, -1),
        )
        tally = loops.fori_loop(jnp.int32(0), clusters.size + forms.size + 1, run_test, first)
        order = tally.order.reshape(3, MAX_FORMS)
        suspects = Suspects(
            forms=Stack(take(forms.items, order[FORM]), tally.kept[FORM]),
            clusters=Stack(
                take(clusters.items, order[CLUSTER, :MAX_CLUSTERS]), tally.kept[CLUSTER]
            ),
        )
        return Judgement(
            weights=jnp.where(usable.sum() > shape.rank + SPARE_ROWS, tally.weights, usable),
            evidence=tally.evidence,
            suspects=Tested(
                suspects,
                untested=jnp.int32(0),
                guessed=jnp.bool_(False),
                width=tally.width,
                flags=tally.flags.reshape(last.flags.shape),
            ),
        )

    def search(
        self,
        problem: Problem,
        fit: WeightedFrame,
        spectrum: Spectrum,
        last: Tested,
        noise: Array | None,
    ) -> tuple[Tested, Array]:
        """Ψ's Ritz vectors that are over the threshold, or else one non-Gaussian direction."""
        values, forms, _ = spectrum.ritz
        forms = forms[:FORMS_PER_ROUND]
        count = jnp.sum(values[:FORMS_PER_ROUND] > spectrum.threshold, dtype=jnp.int32)

        def by_pursuit() -> tuple[Array, Array]:
            assert noise is not None
            form, found = least_gaussian_form(
                whiten(problem.x, fit.frame),
                fit.weights,
                fit.frame.projector,
                forms[0],
                noise,
                extra_starts(problem.eps, problem.x.shape[1], self.starts),
            )
            return jnp.broadcast_to(form, forms.shape), found.astype(jnp.int32)

        if noise is not None:
            last = last._replace(guessed=count == 0)
            forms, count = loops.cond(count == 0, by_pursuit, lambda: (forms, count))
        # Among a few distinct rows, every form has lumps that no law allows for.
        return last.with_forms(forms, count), (count > 0) & ~problem.discrete
