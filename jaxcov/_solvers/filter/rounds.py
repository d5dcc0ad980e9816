"""What one round does with the rows: test them, count them along its scores, and try cuts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcov._numerics.blocks import Blocks, Rows, is_large, is_long, sum_over_rows, total
from jaxcov._numerics.matrices import eigenpairs
from jaxcov._numerics.quantiles import both_tails
from jaxcov._numerics.sampling import first_rows, random_bits, random_normal, subsample
from jaxcov._operator.certificate import is_far_off, spectral_test
from jaxcov._operator.points import moments_without, unit_form
from jaxcov._operator.whitening import Whitening, whiten, whiten_extended
from jaxcov._runtime import loops
from jaxcov._runtime.padding import padded_length
from jaxcov._solvers.filter import gaps, masked_groups
from jaxcov._solvers.filter.ica import extra_starts, least_gaussian_direction
from jaxcov._solvers.filter.scores import (
    FIRST_POINT,
    STANDARD_LENGTH,
    Scores,
    choose_scores,
    dense_points,
    places,
)
from jaxcov._solvers.filter.tails import Summary, summarise
from jaxcov._solvers.filter.thinning import BINS
from jaxcov._solvers.problem import SPARE_ROWS, Problem
from jaxcov._solvers.rejection import Regions, extended, score_by

# A pass over a table is costly if that has a pilot sample, or from this n·d² on.
COSTLY_WORK = 1 << 31
# The chance that the spectral test stops before it sees an eigenvalue 10% over the threshold, and
# the relative residual at which it stops above it. With a larger residual, the cuts along its form
# would vary with the random start. Costly steps have other values, and the largest residual is for
# an attack that the pilot sample has missed.
MISS, RESIDUAL = 0.02, 2e-4
COSTLY_MISS, COSTLY_RESIDUAL, RESIDUAL_AFTER_PILOT = 0.3, 0.02, 0.08
# Eigenvectors are joined if the test fails by more than the loss of JOINING · eps of the rows can
# explain. With less, skewed columns are thinned for longer; with more, filled cells hide an attack.
JOINING = 2 / 3
# The cuts of each size whose harm is measured. Each takes up to three products.
CANDIDATES, COSTLY_CANDIDATES = 6, 1
# With fewer rows per column, any cut changes the covariance beyond measure.
ROWS_PER_COLUMN = 2
# Columns of noise beyond a square, for the starts of FastICA.
SPARE_NOISE = 24


class Options(NamedTuple):
    """The filter's static settings. Each combination is compiled separately."""

    model: str  # "auto", "gaussian" or "general"
    centered: bool
    is_short: bool  # whether the rule for short tables applies
    max_rounds: int
    lanczos_steps: int
    starts: int | None


class Table(NamedTuple):
    """The filter's input, which stays the same from round to round."""

    problem: Problem
    rows: Rows  # (s, 1): the standardised columns, and a constant
    weight: Array  # of all the usable rows
    steps: Array  # between neighbouring values of each standardised column
    noise: Array  # standard normal, for the random starts of Lanczos and FastICA

    @property
    def is_costly(self) -> bool:
        n, d = self.problem.x.shape
        return self.problem.sampled is not None or padded_length(n, d) * d * d >= COSTLY_WORK

    def map(self, function: Callable[[Array], Array]) -> Array:
        return self.rows.map(function) if isinstance(self.rows, Blocks) else function(self.rows)


class Whitened(NamedTuple):
    """The rows under one round's weights, whitened onto the range of their covariance and
    extended by a 1."""

    whitening: Whitening
    rank: Array
    weights: Array
    kept: Array  # their sum
    rows: Rows
    # A long table's directions are proposed by a sample of its rows. Otherwise that is all of them.
    sample: Array
    sample_shares: Array
    sample_kept: Array


class Eigenpair(NamedTuple):
    """Ψ's top eigenpair."""

    eigenvalue: Array
    threshold: Array  # that Gaussian rows keep to
    form: Array  # (d, d)
    is_exact: Array  # whether all the rows gave it, and not a sample
    products: Array


class Removal(NamedTuple):
    """Rows whose signed score is past each border have their weight multiplied by its factor.

    The last two arrays are (2, BINS + 1): for the score with this `sign`, and with the other.
    """

    matrix: Array  # of the score, for `rejection.score_by`
    sign: Array
    borders: Array  # ascending
    factors: Array

    @staticmethod
    def of_cut(matrix: Array, sign: Array, border: Array) -> "Removal":
        """All the rows beyond the border, and none on the other side."""
        factors = jnp.asarray(np.indices((2, BINS + 1))[0], border.dtype)
        return Removal(matrix, sign, jnp.full_like(factors, border), factors)

    def applied(self, table: Table, weights: Array) -> Array:
        values = self.sign * table.map(lambda rows: score_by(self.matrix, rows))
        for side, borders, own in zip((1, -1), self.borders, self.factors, strict=True):
            factors = jnp.ones_like(values)
            for border, factor in zip(borders, own, strict=True):
                factors = jnp.where(side * values > border, factor, factors)
            weights *= factors
        return weights

    def added_to(self, regions: Regions) -> Regions:
        """On each side that loses weight: the scores that get weight 0, and as the ramp the
        distance from there back to where the weight is first halved."""
        is_past = self.factors <= jnp.asarray([0, 0.5], self.factors.dtype)[:, None, None]
        limit, halved = jnp.where(is_past, self.borders, jnp.inf).min(-1)
        ramp = jnp.where(limit < jnp.inf, jnp.maximum(limit - halved, 0.02 * jnp.abs(limit)), 1)
        is_upper = (self.sign > 0) == np.array([True, False])
        low, high = jnp.where(is_upper, limit, -jnp.inf), jnp.where(is_upper, jnp.inf, -limit)
        intervals = jnp.stack([low, high, ramp + 1e-6], 1)
        return regions.append(self.matrix, intervals, jnp.int32(1) + jnp.any(self.factors[1] < 1))


def prepare(problem: Problem, steps: Array) -> Table:
    x, d, extend = problem.x, problem.x.shape[1], Partial(extended, scaling=problem.columns)
    bits = random_bits(problem.key, (d + 1) * (d + 1 + SPARE_NOISE), stream=2)
    # It is drawn in float32, so that float64 follows the same path.
    noise = random_normal(bits).reshape(d + 1, -1).astype(x.dtype)
    rows = Blocks(x, extend) if is_long(x) else extend(x)
    return Table(problem, rows, weight=total(problem.usable), steps=steps, noise=noise)


def whiten_kept(problem: Problem, weights: Array, whitening: Whitening) -> Whitened:
    rows = whiten_extended(problem.x, whitening, onto_range=True)
    x, own = subsample(problem.sampled, 0, problem.x, weights)
    sample = whiten_extended(x, whitening, onto_range=True)
    sample = sample.stored().source if isinstance(sample, Blocks) else sample
    return Whitened(
        whitening=whitening,
        rank=whitening.rank,
        weights=weights,
        kept=total(weights),
        rows=rows,
        sample=sample,
        sample_shares=own / total(own),
        sample_kept=total(own),
    )


def top_of_spectrum(
    table: Table, white: Whitened, options: Options, *, exact: Array, joined: Array
) -> Eigenpair:
    """Ψ's top eigenpair. A pilot sample is tried first, and will do if it fails the test.

    With `joined` the form joins the eigenvectors that are at least half as far over the
    threshold, so that one round sees many parts of an attack. That is only for rows that are
    nearly Gaussian and yet fail the test clearly, since natural tails have such directions too.
    """
    x, whitening, d = table.problem.x, white.whitening, len(table.steps)
    # Most attacks add variance, so their forms overlap the identity far more than a random one.
    start = unit_form(table.noise[:, : d + 1], centered=options.centered)
    start += jnp.pad(whitening.projector, (0, 1)) / d**0.5

    def test(rows: Rows, shares: Array, kept: Array, miss: float, residual: float) -> Eigenpair:
        ritz, threshold = spectral_test(
            rows,
            shares,
            kept,
            whitening,
            start,
            miss,
            residual,
            centered=options.centered,
            steps=options.lanczos_steps,
        )
        part = len(shares) / len(x)
        products = part * (1 + 2 * ritz.steps.astype(x.dtype))
        joins = joined & is_far_off(ritz.values[0], threshold, JOINING * table.problem.eps)
        form = ritz.projection((threshold + ritz.values[0]) / 2, joins)[:-1, :-1]
        return Eigenpair(ritz.values[0], threshold, form, jnp.bool_(part == 1), products)

    def on_all_rows() -> Eigenpair:
        rows = white.rows
        rows = rows.stored() if isinstance(rows, Blocks) and not is_large(x) else rows
        return test(rows, white.weights / white.kept, white.kept, COSTLY_MISS, RESIDUAL_AFTER_PILOT)

    limits = (COSTLY_MISS, COSTLY_RESIDUAL) if table.is_costly else (MISS, RESIDUAL)
    sampled = test(white.sample, white.sample_shares, white.sample_kept, *limits)
    if table.problem.sampled is None:
        return sampled
    return loops.cond(
        exact | (sampled.eigenvalue <= sampled.threshold), on_all_rows, lambda: sampled
    )


def choose_form(
    table: Table, white: Whitened, top: Eigenpair, last: Array, options: Options
) -> tuple[Array, Array]:
    """The quadratic form to score rows by, and whether it is a guess that Ψ did not call for.

    Once the spectral test passes, the guess is FastICA's direction, or else the `last` form: each
    whitening shows a little more of an attack that has been thinned.
    """

    def guess() -> tuple[Array, Array]:
        form = jnp.where(last.any(), last, top.form)
        direction, found = least_gaussian_direction(
            white.sample[:, :-1],
            white.sample_shares,
            white.sample_kept,
            white.whitening.projector,
            white.rank,
            form,
            table.noise,
            extra_starts(table.problem.eps, len(last), options.starts),
        )
        return jnp.where(found, jnp.outer(direction, direction), form), found | last.any()

    if options.model == "general":
        return top.form, jnp.bool_(False)
    return loops.cond(top.eigenvalue <= top.threshold, guess, lambda: (top.form, jnp.bool_(False)))


def examine(table: Table, white: Whitened, form: Array) -> tuple[Scores, Summary]:
    """The round's scores, and their tails over all the rows."""
    problem, whitening = table.problem, white.whitening
    points = dense_points(white.sample, white.sample_shares, white.rank)
    scores = choose_scores(problem.columns, table.steps, whitening, white.rank, form, points)
    mass = sum_over_rows(scores.histograms, table.rows, white.weights)
    summary = summarise(both_tails(mass), white.kept)
    return scores.with_resolution_at(summary.median[0]), summary


def cuts_beyond_gaps(
    table: Table, white: Whitened, scores: Scores, summary: Summary, wanted: Array, options: Options
) -> tuple[gaps.Cut, gaps.Cut]:
    """The gap test's next cut and its most harmful one, if any is `wanted`."""
    problem, projector, root = table.problem, white.whitening.projector, white.whitening.root

    def harm_of(tail: Array, border: Array, size: Array) -> Array:
        """exp ‖ln C‖_F − 1, where C is the whitened covariance of the rows that the cut leaves.

        The norm is taken beyond what the loss of any rows of that `size` would give.
        """
        matrix, sign, border = scores.region(tail, border)
        is_kept = sign * table.map(lambda rows: score_by(matrix, rows)) <= border
        _, covariance = moments_without(
            white.rows,
            white.weights,
            is_kept,
            white.whitening.onto_range,
            centered=options.centered,
        )
        _, changes = eigenpairs(covariance - projector)
        by_chance = -jnp.sqrt(size) * jnp.log1p(-white.rank / white.kept)
        change = jnp.linalg.norm(jnp.log(jnp.maximum(1 + changes, 1e-6)))
        harm = jnp.expm1(jnp.maximum(change - by_chance, 0))
        # Rows that only break an exact relation, as a rounded total does, are not gross: they must
        # also double a column's variance. Among a few distinct rows, any one of them can do that.
        factor = jnp.where(problem.discrete, gaps.GROSS, 2).astype(size.dtype)
        lost = jnp.sum(root * ((projector - factor * covariance) @ root), 0)
        is_gross = (lost.max() > 0) & (1 + changes[0] < 1 / gaps.GROSS)
        # The Gaussian model thins such a group instead, as far as the budget goes.
        return jnp.where(
            is_gross & (options.model != "gaussian"), harm, jnp.minimum(harm, gaps.GROSS)
        )

    # Among a few distinct rows each is a group, so only far values count. Being far from a dense
    # point is never evidence.
    place = places(len(projector))
    is_distance = (place >= -len(projector)) & (place < 0) | (place == STANDARD_LENGTH)
    has_tail = np.stack([np.ones_like(is_distance), place < FIRST_POINT])
    tested = has_tail & (is_distance | ~problem.discrete)
    tested &= wanted & (white.kept > ROWS_PER_COLUMN * white.rank + SPARE_ROWS)
    return gaps.best_cuts(
        summary,
        scores,
        tested,
        harm_of,
        eps=problem.eps,
        rows=table.weight,
        candidates=COSTLY_CANDIDATES if table.is_costly else CANDIDATES,
    )


def cut_of_a_masked_group(table: Table, white: Whitened, options: Options) -> tuple[Removal, Array]:
    """The rule for short tables: its cut, and the eps that this needs, or infinity."""
    whitening, x, own = white.whitening, table.problem.x, white.weights
    if len(x) > masked_groups.MOST_ROWS:
        rows = first_rows(own, masked_groups.MOST_ROWS)
        x, own = x[jnp.minimum(rows, len(x) - 1)], own.at[rows].get(mode="fill", fill_value=0)
    group = masked_groups.strongest_group(whiten(x, whitening), own, centered=options.centered)
    direction = whitening.transform @ group.direction
    mean = (whitening.centre - table.problem.columns.centre) / whitening.scale
    column = np.arange(len(mean) + 1) == jnp.where(group.is_two_sided, 0, len(mean))
    matrix = jnp.append(direction, -mean @ direction)[:, None] * column
    removed = table.weight - white.kept + group.size
    # The rare values of a flag or of a mostly zero column look like a group too.
    is_resolved = jnp.abs(table.steps * direction).max() < masked_groups.COARSE
    is_possible = group.is_real & is_resolved & (2 * removed < table.weight)
    needed = jnp.where(
        is_possible, gaps.least_eps(removed + 1 - jnp.sqrt(removed), table.weight), jnp.inf
    )
    return Removal.of_cut(matrix, jnp.ones_like(needed), group.border), needed
