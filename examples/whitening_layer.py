"""A classifier with a robust whitening layer, trained end to end on poisoned batches."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxcov

EPS = 0.1


def batch(key: Array, rows: int, columns: int, eps: float) -> tuple[Array, Array]:
    """Rows labelled by the sign of their first column. An eps-fraction are moved far away."""
    data_key, attack_key = jax.random.split(key)
    x = jax.random.normal(data_key, (rows, columns))
    return jaxcov.attacks.ladder(attack_key, x, eps).x, x[:, 0] > 0


def logits(params: dict[str, Array], x: Array, eps: Array) -> tuple[Array, Array]:
    """A linear layer, whitening and a linear readout. With eps = 0 it is plain whitening."""
    hidden = x @ params["layer"]
    fit = jaxcov.robust_covariance(hidden, eps)
    return fit.whiten(hidden) @ params["readout"], jax.lax.stop_gradient(fit.weights)


@functools.partial(jax.jit, static_argnames=("rows", "columns", "steps"))
def train(eps: Array, rows: int, columns: int, steps: int) -> Array:
    """The accuracy on the good rows of the last batch."""
    optimiser = optax.adam(0.1)

    def loss(params: dict[str, Array], x: Array, labels: Array) -> tuple[Array, Array]:
        scores, weights = logits(params, x, eps)
        losses = optax.sigmoid_binary_cross_entropy(scores, labels)
        good = jnp.abs(x).max(1) < 4
        return jnp.average(losses, weights=weights), jnp.mean((scores > 0) == labels, where=good)

    def step(state: tuple, key: Array) -> tuple[tuple, Array]:
        params, moments = state
        gradient, accuracy = jax.grad(loss, has_aux=True)(params, *batch(key, rows, columns, EPS))
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(params, updates), moments), accuracy

    layer = jax.random.normal(jax.random.key(1), (columns, columns // 2))
    params = {"layer": layer, "readout": jnp.ones(columns // 2)}
    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (params, optimiser.init(params)), keys)[1][-1]


def main(rows: int = 2000, columns: int = 8, steps: int = 100) -> tuple[float, float]:
    plain, robust = (float(train(eps, rows, columns, steps)) for eps in (0.0, EPS))
    print(f"accuracy on good rows: plain whitening {plain:.2f}, robust whitening {robust:.2f}")
    return plain, robust


if __name__ == "__main__":
    main()
