"""The filtering loop. Each round whitens the kept rows, counts them along some scores, and takes
the first of these steps that removes anything:

1. Cut a tail beyond a gap that no natural tail would have.
2. Once: remove the lone values beyond the fences.
3. Thin the tail that is most in excess of a Gaussian's. No cut follows that.

So there are two answers: the weights before any thinning, and those after it. The default returns
a point between them, as near the first as the table's departure from a Gaussian allows.

Ψ is the covariance of the outer products of the whitened rows (y, 1). Its eigenvectors are
symmetric matrices A, or *forms*, each of which scores a row by y A yᵀ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.columns import lattice_steps
from jaxcov._numerics.sampling import subsample
from jaxcov._numerics.simplex import removal_budget
from jaxcov._operator.whitening import Whitening, column_scaling, fit_whitening
from jaxcov._runtime import loops
from jaxcov._runtime.branching import lazy_cond
from jaxcov._runtime.kernels import together
from jaxcov._runtime.staging import select
from jaxcov._solvers.filter import normality, rounds
from jaxcov._solvers.filter.fences import fence_rows
from jaxcov._solvers.filter.gaps import MINOR, USUAL_EPS, Cut
from jaxcov._solvers.filter.rounds import Eigenpair, Options, Removal, Table, Whitened
from jaxcov._solvers.filter.scores import LENGTH, Scores
from jaxcov._solvers.filter.tails import Summary
from jaxcov._solvers.filter.thinning import Thinning, best_thinning
from jaxcov._solvers.problem import Problem, empty_rejection, report
from jaxcov._solvers.rejection import Fences, Regions

# What the loop has come to. In the last round it only whitens and tests the final weights.
CUTTING, FENCED, THINNING, LAST, DONE = range(5)
# An attack on Gaussian rows can have more clusters than there are rounds. So a cut of under MINOR
# harm gives way to a thinning that removes MANY_TIMES as much, within NEARLY eps of a Gaussian.
MANY_TIMES, NEARLY = 3.0, 1.0

# A whitening in which a column's deviation is this many times its robust scale has too few digits
# for the ordinary rows, so the next one starts afresh.
SWAMPED = 1e3
# The scores and the removal cost about this many products like xᵀx.
ROUND_PRODUCTS = 4


class Unthinned(NamedTuple):
    """The answer before any thinning."""

    weights: Array
    root: Array  # R, with RᵀR the covariance of the standardised rows
    regions: Array  # how many there were
    wanted: Array  # the weight that the cuts and the fences would remove if there were no budget
    needed_eps: Array  # for the most harmful cut that is left, or infinity if none is
    harm: Array  # of that cut


class Blend(NamedTuple):
    """Where the estimate lies between the two answers."""

    departure: Array  # of the thinned rows from a Gaussian
    apart: Array  # the unthinned answer's error against the thinned one
    share: Array  # of the way from the thinned answer to the unthinned one
    wanted: Array  # the most weight that the tests have wanted, within the budget or not
    cut_short: Array  # 1 if the rounds ran out


class State(NamedTuple):
    weights: Array  # after every step so far
    whitening: Whitening  # under the `blended` weights that the last round began with
    top: Eigenpair  # for those weights
    form: Array  # along which rows were last thinned, in the whitening's coordinates, or zero
    regions: Regions
    fences: Fences
    unthinned: Unthinned
    packed: Array  # the fields of `blend`, which as one array take one kernel to update
    phase: Array
    exact: Array  # whether the next spectral test must take all the rows
    rounds: Array
    products: Array

    @property
    def blend(self) -> Blend:
        return Blend(*self.packed)

    @property
    def blended(self) -> Array:
        """The estimate's weights. They are `weights` until the last round."""
        return self.weights + self.blend.share * (self.unthinned.weights - self.weights)


def column_steps(problem: Problem, model: str) -> Array:
    """How far apart neighbouring values are in each standardised column. To the Gaussian model a
    column that is nearly constant is a constant one under attack."""
    columns = problem.columns
    if model != "gaussian":
        return lattice_steps(columns, problem.eps)
    return jnp.where(columns.tied < 1 - removal_budget(problem.eps), columns.rounding, 0)


def filter_rows(problem: Problem, options: Options) -> State:
    """Run rounds until one removes nothing. The state's `blended` weights are the estimate's."""
    table = rounds.prepare(problem, column_steps(problem, options.model))
    first = _first(problem, options)

    def by_pilot(weights: Array, start: Whitening, floor: Array) -> Whitening:
        """At first and after a cut, a sample's whitening saves a pass over all the rows."""
        x, own = subsample(problem.sampled, 0, problem.x, weights)
        return fit_whitening(x, own, start, floor, centered=options.centered)[0]

    def one_round(state: State) -> State:
        weights, is_last = state.blended, state.phase == LAST
        # Until the last round no column is resolved more finely than its steps, so that the rare
        # values of a flag are not long rows.
        floor = jnp.where(is_last | (options.model == "gaussian"), 0, table.steps / 2)
        is_swamped = ~jnp.all(jnp.abs(state.whitening.root) < SWAMPED)
        start = loops.cond(is_swamped, lambda: first.whitening, lambda: state.whitening)
        if problem.sampled is not None:
            start = lazy_cond(
                state.phase == CUTTING, lambda: by_pilot(weights, start, floor), start
            )
        whitening, products = fit_whitening(
            problem.x, weights, start, floor, centered=options.centered
        )
        white = rounds.whiten_kept(problem, weights, whitening)
        top = rounds.top_of_spectrum(
            table, white, options, exact=state.exact | is_last, joined=state.phase == THINNING
        )
        change = whitening.root @ state.whitening.transform
        state = state._replace(
            whitening=whitening,
            top=top,
            form=change @ state.form @ change.T,
            products=state.products + products + top.products + ROUND_PRODUCTS * ~is_last,
        )
        return loops.cond(
            is_last,
            lambda: state._replace(phase=jnp.int32(DONE)),
            lambda: _filter_once(table, white, state, options),
        )

    return loops.while_loop(lambda state: state.phase != DONE, one_round, first)


class Proposal(NamedTuple):
    """What a round's two tests would remove."""

    removal: Removal  # the cut if there is one, and otherwise the thinning
    is_cut: Array
    is_along_form: Array  # whether its score comes from the round's form, as all but the length do
    worst: Cut  # the most harmful cut, whether or not eps allows it


def _filter_once(table: Table, white: Whitened, state: State, options: Options) -> State:
    """Cut, fence or thin the whitened rows, and decide whether another round follows."""
    eps, rows = table.problem.eps, table.weight
    is_cutting, removed = state.phase < THINNING, rows - white.kept
    room = removal_budget(eps) * rows - removed
    form, is_guessed = rounds.choose_form(table, white, state.top, state.form, options)
    scores, summary = rounds.examine(table, white, form)
    departures = _departure(table, scores, summary, state.unthinned.wanted, options)
    # Cap a guessed direction at about eps of the rows. Otherwise it would thin good rows beside
    # the gaps that the adversary left by deleting others.
    to_guess = jnp.minimum(normality.OVERSHOOT * eps * rows - removed, room)
    to_thin = jnp.where(is_guessed, to_guess, room)
    thinning = best_thinning(
        scores,
        summary,
        rows=rows,
        room=to_thin,
        is_called_for=(state.top.eigenvalue > state.top.threshold) & ~table.problem.discrete,
        is_guessed=is_guessed & ~table.problem.discrete,
        may_take_both=state.regions.used + 2 <= options.max_rounds,
    )
    proposal = _propose(table, white, scores, summary, thinning, departures[0], is_cutting, options)
    is_cut, removal = proposal.is_cut, proposal.removal

    fences, weights, beyond = loops.cond(
        ~is_cut & (state.phase == CUTTING),
        lambda: fence_rows(table, white, scores, summary, room),
        lambda: (state.fences, state.weights, jnp.zeros_like(room)),
    )
    is_fenced = (beyond > 0) & (room > 0)
    so_far = Unthinned(
        weights=weights,
        root=white.whitening.projector @ white.whitening.root,
        regions=state.regions.used,
        wanted=jnp.maximum(removed + beyond, state.unthinned.wanted),
        needed_eps=proposal.worst.eps,
        harm=proposal.worst.harm,
    )
    unthinned = loops.cond(is_cutting, lambda: so_far, lambda: state.unthinned)

    # A separate group that exceeds 1.1·eps by a standard error rules out the Gaussian model.
    over = jnp.maximum(unthinned.needed_eps - normality.OVERSHOOT * eps, 0)
    has_group = (rows * over**2 > eps) & (over < jnp.inf)
    departure = jnp.where(has_group & (options.model == "auto"), jnp.inf, departures[0])
    wanted = jnp.where(~is_cut & (departure < normality.FAR), thinning.wanted, 0)
    is_thinned = ~is_fenced & (wanted > 0) & (to_thin > 0.5)
    weights, regions = loops.cond(
        is_cut | is_thinned,
        lambda: (
            removal.applied(table, weights),
            removal.added_to(state.regions),
        ),
        lambda: (weights, state.regions),
    )

    report(table.problem, state.rounds + 1, options.max_rounds)
    has_removed = is_cut | is_fenced | is_thinned
    is_going = has_removed | ~state.top.is_exact
    # There is room for `max_rounds` regions, and a round may add two.
    is_over = ~is_going | (jnp.maximum(state.rounds + 1, regions.used) >= options.max_rounds)
    apart = jnp.where(is_cutting, 0, _error_of(unthinned.root, white.whitening))
    radius = normality.radius(jnp.maximum(departure, departures[1]), eps)
    blend = Blend(
        departure=departure,
        apart=apart,
        share=jnp.where(is_over & ~is_cutting, jnp.where(radius < apart, radius / apart, 1), 0),
        wanted=jnp.maximum(removed + wanted, state.blend.wanted),
        cut_short=is_going.astype(eps.dtype),
    )
    # The whitening is not the estimate's if the weights have moved, or if a column's steps hid a
    # part.
    is_stale = has_removed | (blend.share > 0) | table.steps.any() & (white.rank < len(form))
    phase = jnp.where(is_thinned, THINNING, jnp.maximum(state.phase, FENCED * ~is_cut))
    return state._replace(
        weights=weights,
        form=jnp.where(is_thinned & proposal.is_along_form, form, state.form),
        regions=regions,
        fences=fences,
        unthinned=unthinned,
        packed=together(*blend),
        phase=jnp.where(is_over, jnp.where(is_stale, LAST, DONE), phase).astype(jnp.int32),
        exact=~has_removed,
        rounds=state.rounds + 1,
    )


def _propose(
    table: Table,
    white: Whitened,
    scores: Scores,
    summary: Summary,
    thinning: Thinning,
    departure: Array,
    may_cut: Array,
    options: Options,
) -> Proposal:
    """A cut that eps allows goes before the `thinning`."""
    eps = table.problem.eps
    cut, worst = rounds.cuts_beyond_gaps(table, white, scores, summary, may_cut, options)
    is_minor = (cut.harm < MINOR) & (thinning.wanted > MANY_TIMES * cut.size) & (departure < NEARLY)
    is_cut = (cut.eps <= eps) & ~is_minor
    tail = jnp.where(is_cut, cut.tail, thinning.tail)
    removal = Removal(
        *scores.region(tail, jnp.where(is_cut, cut.border, thinning.borders)),
        factors=jnp.where(is_cut, np.array([[0], [1]], eps.dtype), thinning.factors),
    )
    if options.is_short:
        masked, needed = rounds.cut_of_a_masked_group(table, white, options)
        goes_first = may_cut & (needed <= eps) & (cut.eps > jnp.maximum(needed, USUAL_EPS))
        is_cut, removal = is_cut | goes_first, select(goes_first, masked, removal)
        worst = worst._replace(eps=jnp.where(worst.eps < jnp.inf, worst.eps, needed))
    length, count = 2 * len(table.steps) + LENGTH, len(scores.offset)
    is_along_form = (tail != length) & (tail != count + length)
    return Proposal(removal=removal, is_cut=is_cut, is_along_form=is_along_form, worst=worst)


def _error_of(root: Array, whitening: Whitening) -> Array:
    """‖Σ^(−1/2) RᵀR Σ^(−1/2) − I‖_F for a `root` R, on the range of the whitening's Σ."""
    factor = root @ (whitening.transform @ whitening.projector)
    return jnp.linalg.norm(factor.T @ factor - whitening.projector)


def _departure(
    table: Table, scores: Scores, summary: Summary, cut: Array, options: Options
) -> Array:
    """(2,) the kept rows' departure from a Gaussian: in units of eps, and in `radius`'s finer
    units. It is 0 for model="gaussian", and infinite for "general"."""
    eps, d = table.problem.eps, len(table.steps)
    if options.model != "auto":
        return jnp.full_like(eps, shape=2, fill_value=0 if options.model == "gaussian" else jnp.inf)
    steps, root = scores.resolution[d : 2 * d + 1], scores.offset[2 * d]
    shortfalls = normality.shortfalls(summary, eps, steps, root, np.arange(d + 1) == d, first=d)
    return normality.table_departure(table.problem, shortfalls, cut, summary.kept, table.weight)


def _first(problem: Problem, options: Options) -> State:
    columns, zero, no = problem.columns, jnp.zeros_like(problem.eps), jnp.bool_(False)
    whitening = column_scaling(columns)
    nothing = empty_rejection(problem, options.max_rounds)
    return State(
        weights=problem.usable,
        whitening=whitening,
        top=Eigenpair(zero, zero, whitening.root, is_exact=no, products=zero),
        form=0 * whitening.root,
        regions=nothing.regions,
        fences=nothing.fences,
        unthinned=Unthinned(problem.usable, whitening.root, jnp.int32(0), zero, zero, zero),
        packed=jnp.zeros(len(Blend._fields), zero.dtype),
        phase=jnp.int32(CUTTING),
        exact=no,
        rounds=jnp.int32(0),
        products=zero,
    )
