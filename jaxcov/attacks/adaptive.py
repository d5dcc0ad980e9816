"""An adversary that learns: gradient ascent on the estimator's error, held under its tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._estimators.covariance import robust_covariance
from jaxcov._numerics.lanczos import lanczos
from jaxcov._operator.points import outer_products
from jaxcov._runtime import loops
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import select, stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Solver, check_counts
from jaxcov.attacks.model import Choice, Corrupted, checked, choose_rows, colouring, ranks_of

# The adversary aims this far under the spectral threshold, and pays this much for going over.
CAUTION = 0.98
SPECTRAL_PENALTY = 5.0
# How hard a row that the estimator removed is pulled back to where it started as a good row.
RETREAT = 0.05
LEARNING_RATE = 0.02
LANCZOS_STEPS = 8


class _BadRows(NamedTuple):
    """Bad rows are noise + noise @ stretch + shift + moves, where good rows are N(0, I)."""

    stretch: Array
    shift: Array
    moves: Array

    def rows(self, noise: Array) -> Array:
        return noise + noise @ self.stretch + self.shift + self.moves


def _first_rows(key: Array, noise: Array, start: Array) -> _BadRows:
    """Starts pin 1, 2 or 4 directions, on both sides or on one, at a random radius."""
    d = noise.shape[1]
    pinned = jnp.arange(d) < 1 << (start // 2 % 3)
    inside = noise * pinned
    two_sided = inside / jnp.linalg.norm(inside, axis=1, keepdims=True)
    direction = jnp.where(start % 2 == 0, two_sided, pinned / jnp.sqrt(pinned.sum()))
    radius = jnp.sqrt(pinned.sum()) + jax.random.uniform(key, (), noise.dtype, 0.5, 2.0)
    zero = jnp.zeros((d, d), noise.dtype)
    return _BadRows(
        stretch=zero, shift=zero[0], moves=(radius * direction - inside).astype(noise.dtype)
    )


@stage("starts", "steps")
@over_rows(by_row=True)
def _optimise(
    x: Array,
    key: Array,
    eps: Array,
    ranks: Array | None,
    solver: Solver,
    *,
    starts: int,
    steps: int,
) -> Corrupted:
    choice_key, start_key = jax.random.split(key)
    bad = choose_rows(choice_key, len(x), eps, ranks)
    mean, root = colouring(x)
    unroot = jnp.linalg.pinv(root)
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps, 0.1))

    def loss(
        planted: _BadRows, noise: Array, form: Array
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        rows = planted.rows(noise)
        corrupted = jnp.where(bad[:, None], mean + rows @ root, x)
        fit = robust_covariance(corrupted, eps, model="gaussian", solver=solver)
        error = jnp.linalg.norm(unroot.T @ (fit.covariance - root.T @ root) @ unroot)

        # The top eigenvalue of Ψ for all the rows, differentiable with its eigenvector held fixed.
        whitened, ones = fit.whiten(corrupted), jnp.ones(len(x), x.dtype)
        operator = outer_products(lax.stop_gradient(whitened)).covariance(ones)
        form = lanczos(operator, form, steps=LANCZOS_STEPS).vectors[0]
        over = jnp.var(outer_products(whitened).project(form)) - CAUTION * fit.certificate.threshold
        caught = jnp.sum(bad * (1 - fit.weights) * jnp.sum((rows - noise) ** 2, 1)) / len(x)
        penalty = SPECTRAL_PENALTY * jax.nn.relu(over) ** 2 + RETREAT * caught / (eps + 1e-6)
        return penalty - error, (error, corrupted, form)

    def run(start: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        noise_key, rows_key, form_key = jax.random.split(jax.random.fold_in(start_key, start), 3)
        noise = jax.random.normal(noise_key, x.shape, x.dtype)

        def step(_: Array, state: tuple) -> tuple:
            planted, moments, form, best = state
            gradient, (error, corrupted, form) = jax.grad(loss, has_aux=True)(planted, noise, form)
            updates, moments = optimiser.update(gradient, moments)
            best = select(error > best[0], (error, corrupted), best)
            return optax.apply_updates(planted, updates), moments, form, best

        planted = _first_rows(rows_key, noise, start)
        state = (planted, optimiser.init(planted), outer_products(x).draw(form_key), best)
        return loops.fori_loop(0, steps, step, state)[-1]

    return Corrupted(loops.fori_loop(0, starts, run, (jnp.full_like(eps, -1), x))[1], bad)


def learned(
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    *,
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    starts: int = 6,
    steps: int = 100,
    replace: Choice = "random",
) -> Corrupted:
    """Bad rows optimised with Adam against the Gaussian model and this `solver`.

    The objective is the multiplicative error, by gradient through the estimate, less penalties for
    crossing the spectral threshold and for rows that lose weight. The estimator runs once per
    step, and the rows that gave it the largest error at any step of any start are returned.
    """
    check_counts(1, starts=starts, steps=steps)
    x, eps = checked(x, eps)
    return _optimise(x, key, eps, ranks_of(x, replace), solver, starts=starts, steps=steps)
