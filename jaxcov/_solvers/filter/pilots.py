"""Finding the suspects on small samples, so that all the rows need only one round."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._numerics.whitening import whiten
from jaxcov._operator.points import outer_products, total
from jaxcov._runtime import loops
from jaxcov._solvers.filter.rounds import run_rounds
from jaxcov._solvers.filter.state import IDLE_ROUNDS, SETTLED, Fit, Plan, State, first_state
from jaxcov._solvers.problem import Problem

# An attack that takes this many forms has many parts, and a sample holds too few rows of some of
# them. Fresh samples find those at a tenth of the cost of a further round on all the rows.
MANY_FORMS = 3
MAX_PILOTS = 3
# The merged form is built this many times, each time with less pull from the rows that already
# score over EXPOSED. Good rows' scores along a unit form have a standard deviation of √2.
REBALANCINGS = 2
EXPOSED = 6.0


def _resume(state: State, weights: Array) -> State:
    """Carry the suspects and the whitening over to other rows, which are yet to be judged."""
    judgement, count, frame = state.fit
    sampling_noise = 2.5 * jnp.sqrt(frame.rank / jnp.maximum(count, 1))
    return state._replace(
        fit=Fit(judgement._replace(weights=jnp.zeros_like(weights)), count, frame),
        pending=judgement.suspects,
        guessed=jnp.bool_(False),
        tolerance=SETTLED + sampling_noise,
        rounds=jnp.int32(0),
        idle_rounds=jnp.minimum(state.idle_rounds, IDLE_ROUNDS - 2),
        most_removed=jnp.zeros_like(count),
        done=jnp.bool_(False),
    )


def merged_form(x: Array, fit: Fit, centered: bool) -> Array:
    """One form along which all the removed rows lie far out, each on the side that it was on.

    Ritz vectors give the parts of an attack random sizes, so it takes many of them to expose every
    part, and each costs a product on all the rows.
    """
    weights, forms, frame = fit.judgement.weights, fit.judgement.suspects.forms, fit.frame
    whitened = whiten(x, frame) @ frame.projector
    # Long rows are shortened, or they alone would make the form.
    whitened *= lax.rsqrt(jnp.maximum(jnp.mean(whitened**2, 1, keepdims=True), 1))
    points = outer_products(whitened, centered=centered)

    def scores(form: Array) -> Array:
        values = points.project(form)
        return values - jnp.sum(weights * values) / total(weights)

    def rebalance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pulls = state[0]
        form = points.accumulate(pulls - weights * pulls.sum() / total(weights))
        form /= jnp.maximum(jnp.linalg.norm(form), 1e-20)
        return pulls / jnp.maximum(jnp.abs(scores(form)), EXPOSED), form

    def add_side(index: Array, sides: Array) -> Array:
        return sides + scores(forms.items[index]) ** 3

    sides = loops.fori_loop(0, forms.size, add_side, jnp.zeros_like(weights))
    pulls = jnp.sign(sides) * (1 - weights)
    return loops.fori_loop(0, REBALANCINGS, rebalance, (pulls, forms.items[0]))[1]


def run_pilots(problem: Problem, noise: Array, plan: Plan) -> State:
    """The state from which to filter all the rows."""

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, turn, _ = carry
        pilot = problem.pilot(turn)
        state = run_rounds(pilot, state, jnp.roll(noise, turn, 0), plan)
        # A sample that took one round showed nothing new, and an idle round means a spent budget.
        again = (state.rounds > 1) & (state.pending.forms.size >= MANY_FORMS)
        again &= (state.idle_rounds < IDLE_ROUNDS) & (turn + 1 < MAX_PILOTS)
        form = loops.cond(
            again, lambda: merged_form(pilot.x, state.fit, plan.centered), lambda: state.top
        )
        state = _resume(state, pilot.usable)
        forms = state.pending.forms.extend(form[None], again)
        return state._replace(pending=state.pending._replace(forms=forms)), turn + 1, again

    first = (first_state(problem.pilot()), jnp.int32(0), jnp.bool_(True))
    state, _, _ = loops.while_loop(lambda carry: carry[2], step, first)
    share = len(state.fit.judgement.weights) / len(problem.x)
    return _resume(state._replace(products=share * state.products), problem.usable)
