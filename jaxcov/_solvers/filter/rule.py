"""The steps that are passed to the loop."""

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows
from jaxcov._numerics.sampling import random_bits, random_normal
from jaxcov._numerics.whitening import Frame, Refinement
from jaxcov._operator.certificate import Spectrum
from jaxcov._runtime import loops
from jaxcov._runtime.branching import lazy_cond
from jaxcov._runtime.kernels import take
from jaxcov._runtime.staging import select
from jaxcov._solvers.problem import Problem

# Columns of noise beyond a square, for the starts of a search.
SPARE_NOISE = 24


class Found(Protocol):
    """What a rule has found so far, in whitened coordinates."""

    @property
    def products(self) -> Array | int:
        """What it takes to judge the rows by them."""

    def moved(self, refinement: Refinement) -> Self:
        """The same in the coordinates of the refined frame."""


S = TypeVar("S", bound=Found)
T = TypeVar("T", bound=Found)


class WeightedFrame(NamedTuple):
    """Weights, and the frame that whitens the rows under them."""

    weights: Array
    kept: Array  # the weight that `frame` was fitted to
    frame: Frame


class Setup(NamedTuple):
    left_out: Array  # the share of the longest rows that the first whitening does without
    resolution: Array  # no standardised column is judged more finely than this
    steady: Array  # the weights have not settled while more than this share of them changes
    keyed: Array  # whether the key matters


class Judgement(NamedTuple, Generic[S]):
    weights: Array  # as the rule would have them if there were no budget
    evidence: Array  # against each row. Where the budget is short, the least is spared.
    suspects: S


class Rule(Protocol[S]):
    """How to tell bad rows from good ones. With `noise`, a step may search beyond Ψ."""

    def start(self, problem: Problem) -> tuple[Setup, S]: ...

    def judge(
        self,
        problem: Problem,
        fit: WeightedFrame,
        rows: Rows,
        norms: Array,
        suspects: S,
        noise: Array | None,
    ) -> Judgement[S]:
        """Weigh the whitened `rows` afresh, so that one which was wrongly removed comes back."""

    def search(
        self,
        problem: Problem,
        fit: WeightedFrame,
        spectrum: Spectrum,
        suspects: S,
        noise: Array | None,
    ) -> tuple[S, Array]:
        """With new suspects, and whether there are any."""


def draw_noise(problem: Problem, keyed: Array) -> Array:
    """All the loop's randomness. It is drawn in float32, so that float64 follows the same path."""
    x, d, key = problem.x, problem.x.shape[1], problem.key
    key = jax.random.wrap_key_data(jax.random.key_data(key) * keyed, impl=jax.random.key_impl(key))
    bits = random_bits(key, (d + 1) * (d + 1 + SPARE_NOISE), stream=2)
    return random_normal(bits).reshape(d + 1, -1).astype(x.dtype)


def reshuffled(noise: Array, turn: Array) -> Array:
    """The same numbers in other places, for each turn."""
    places = (jnp.arange(noise.size, dtype=jnp.uint32) + turn.astype(jnp.uint32)) % noise.size
    return take(noise.ravel(), places).reshape(noise.shape)


class Both(NamedTuple, Generic[S, T]):
    first: S
    second: T

    @property
    def products(self) -> Array | int:
        return self.first.products + self.second.products

    def moved(self, refinement: Refinement) -> "Both[S, T]":
        return Both(self.first.moved(refinement), self.second.moved(refinement))


class Either(NamedTuple, Generic[S, T]):
    """One of two rules, by a traced switch, so that the loop is compiled once for both."""

    is_first: Array
    first: Rule[S]
    second: Rule[T]

    def start(self, problem: Problem) -> tuple[Setup, Both[S, T]]:
        (one, first), (other, second) = self.first.start(problem), self.second.start(problem)
        return select(self.is_first, one, other), Both(first, second)

    def judge(
        self,
        problem: Problem,
        fit: WeightedFrame,
        rows: Rows,
        norms: Array,
        suspects: Both[S, T],
        noise: Array | None,
    ) -> Judgement[Both[S, T]]:
        def by_first() -> Judgement[Both[S, T]]:
            weights, evidence, found = self.first.judge(
                problem, fit, rows, norms, suspects.first, noise
            )
            return Judgement(weights, evidence, Both(found, suspects.second))

        def by_second() -> Judgement[Both[S, T]]:
            weights, evidence, found = self.second.judge(
                problem, fit, rows, norms, suspects.second, noise
            )
            return Judgement(weights, evidence, Both(suspects.first, found))

        return loops.cond(self.is_first, by_first, by_second)

    def search(
        self,
        problem: Problem,
        fit: WeightedFrame,
        spectrum: Spectrum,
        suspects: Both[S, T],
        noise: Array | None,
    ) -> tuple[Both[S, T], Array]:
        def by(rule: Rule, own: Found, chosen: Array) -> tuple:
            return lazy_cond(
                chosen, lambda: rule.search(problem, fit, spectrum, own, noise), (own, chosen)
            )

        first, by_first = by(self.first, suspects.first, self.is_first)
        second, by_second = by(self.second, suspects.second, ~self.is_first)
        return Both(first, second), by_first | by_second
