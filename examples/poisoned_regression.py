"""A regression that plain SGD gets wrong under poisoning, and `robust_aggregate` gets right."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxcov

EPS = 0.1


def example_loss(params: dict[str, Array], x: Array, y: Array) -> Array:
    return (x @ params["slope"] + params["intercept"] - y) ** 2 / 2


def fit(aggregate: optax.GradientTransformation, rows: int, columns: int, steps: int) -> float:
    """The distance of the learned slope from the true one, which is all ones."""
    optimiser = optax.chain(aggregate, optax.sgd(0.1))

    def step(state: tuple, key: Array) -> tuple[tuple, None]:
        params, optimiser_state = state
        x_key, noise_key = jax.random.split(key)
        x = jax.random.normal(x_key, (rows, columns))
        y = x.sum(1) + 0.3 * jax.random.normal(noise_key, (rows,))
        poisoned = jnp.arange(rows) < EPS * rows
        x, y = jnp.where(poisoned[:, None], 1.0, x), jnp.where(poisoned, -30.0, y)
        gradients = jax.vmap(jax.grad(example_loss), (None, 0, 0))(params, x, y)
        updates, optimiser_state = optimiser.update(gradients, optimiser_state, params)
        return (optax.apply_updates(params, updates), optimiser_state), None

    params = {"slope": jnp.zeros(columns), "intercept": jnp.zeros(())}
    keys = jax.random.split(jax.random.key(0), steps)
    (params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), keys)
    return float(jnp.linalg.norm(params["slope"] - 1))


def main(rows: int = 500, columns: int = 10, steps: int = 200) -> tuple[float, float]:
    mean = optax.stateless(lambda gradients, _: jax.tree.map(lambda g: g.mean(0), gradients))
    plain = fit(mean, rows, columns, steps)
    robust = fit(jaxcov.optim.robust_aggregate(EPS), rows, columns, steps)
    print(f"error of the slope: plain SGD {plain:.2f}, robust_aggregate {robust:.2f}")
    return plain, robust


if __name__ == "__main__":
    main()
