"""A Flax classifier that whitens its features by a running robust covariance as it trains."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import serialization
from jax import Array

import jaxcov

ROWS, COLUMNS, EPS = 128, 8, 0.2
OPTIMISER = optax.adam(0.1)


class Whiten(nn.Module):
    """Whitens by the rows that it has seen. With eps = 0 that is a plain running covariance."""

    @nn.compact
    def __call__(self, x: Array, eps: Array) -> tuple[Array, Array]:
        running = jaxcov.running_covariance(eps, capacity=2048, halflife=2000)
        seen = self.variable("stream", "seen", running.init, x.shape[1])
        if self.is_initializing():
            return x, jnp.ones(len(x), bool)
        seen.value = running.update(seen.value, jax.lax.stop_gradient(x))
        fit = running.fit(seen.value)
        return fit.whiten(x), ~fit.predict_outliers(x)


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, x: Array, eps: Array) -> tuple[Array, Array]:
        features, trusted = Whiten()(x, eps)
        return nn.Dense(1)(features)[:, 0], trusted


def batch(step: Array) -> tuple[Array, Array]:
    """Rows labelled by the sign of their first column. Every tenth batch is all poison."""
    x = jax.random.normal(jax.random.key(step), (ROWS, COLUMNS))
    return x.at[:, 0].multiply(jnp.where(step % 10 == 9, -300, 1)), x[:, 0] > 0


def start() -> dict:
    variables = Classifier().init(jax.random.key(0), batch(jnp.int32(0))[0], jnp.float32(0))
    return {**variables, "moments": OPTIMISER.init(variables["params"]), "step": jnp.int32(0)}


@jax.jit
def train_step(state: dict, eps: float) -> tuple[dict, Array]:
    """The next state, and the accuracy on this batch."""
    x, labels = batch(state["step"])

    def loss(params: dict) -> tuple[Array, tuple]:
        variables = {"params": params, "stream": state["stream"]}
        (scores, trusted), stream = Classifier().apply(variables, x, eps, mutable="stream")
        losses = jnp.where(trusted, optax.sigmoid_binary_cross_entropy(scores, labels), 0)
        return losses.mean(), (stream, jnp.mean((scores > 0) == labels))

    gradient, (stream, accuracy) = jax.grad(loss, has_aux=True)(state["params"])
    updates, moments = OPTIMISER.update(gradient, state["moments"])
    params = optax.apply_updates(state["params"], updates)
    return {**stream, "params": params, "moments": moments, "step": state["step"] + 1}, accuracy


def train(state: dict, eps: float, steps: int) -> tuple[dict, float]:
    for _ in range(steps):
        state, accuracy = train_step(state, eps)
    return state, float(accuracy)


def main() -> tuple[float, float, float]:
    (_, plain), (_, robust) = (train(start(), eps, 55) for eps in (0.0, EPS))
    checkpoint = serialization.to_bytes(train(start(), EPS, 25)[0])
    _, resumed = train(serialization.from_bytes(start(), checkpoint), EPS, 30)
    print(f"accuracy: plain whitening {plain:.2f}, robust {robust:.2f}, resumed {resumed:.2f}")
    return plain, robust, resumed


if __name__ == "__main__":
    main()
