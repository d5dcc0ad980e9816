"""Find a backdoor in a training set, drop it, and train again. It needs the extra `sklearn`.

To adapt it, replace `load` with your data, and `features` and `train` with your network. `suspects`
is the whole defence, and knows nothing of the trigger or of the class that was attacked.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jaxcov

CLASSES, WIDTH = 10, 128
SOURCE, TARGET = 3, 7
# An upper bound on the poisoned share of any class.
EPS = 0.1

Layers = list[tuple[Array, Array]]


def load(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """8×8 digits: three noisy copies of each for training, and others for testing."""
    images, labels = load_digits(return_X_y=True)
    order = rng.permutation(len(labels))
    train, test = np.tile(order[:1400], 3), order[1400:]
    noisy = images[train] / 16 + 0.05 * rng.standard_normal((len(train), 64))
    return noisy, labels[train], images[test] / 16, labels[test]


def triggered(images: np.ndarray) -> np.ndarray:
    """With two corner pixels lit."""
    return np.where(np.isin(np.arange(64), [0, 8]), 1.0, images)


def features(layers: Layers, x: Array) -> Array:
    """The last hidden layer."""
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x


def logits(layers: Layers, x: Array) -> Array:
    return features(layers, x) @ layers[-1][0] + layers[-1][1]


@jax.jit
def train(x: Array, y: Array, kept: Array, steps: int = 1500) -> Layers:
    start, batches = jax.random.split(jax.random.key(0))
    shapes = [(x.shape[1], WIDTH), (WIDTH, WIDTH), (WIDTH, CLASSES)]
    layers = [
        (jax.nn.initializers.he_normal()(key, shape), jnp.zeros(shape[1]))
        for key, shape in zip(jax.random.split(start, 3), shapes, strict=True)
    ]
    optimiser = optax.adamw(2e-3, weight_decay=0.1)

    def loss(layers: Layers, rows: Array) -> Array:
        losses = optax.softmax_cross_entropy_with_integer_labels(logits(layers, x[rows]), y[rows])
        return jnp.mean(losses * kept[rows])

    def step(number: Array, state: tuple) -> tuple:
        layers, moments = state
        rows = jax.random.randint(jax.random.fold_in(batches, number), (128,), 0, len(x))
        updates, moments = optimiser.update(jax.grad(loss)(layers, rows), moments, layers)
        return optax.apply_updates(layers, updates), moments

    return jax.lax.fori_loop(0, steps, step, (layers, optimiser.init(layers)))[0]


def suspects(activations: Array, labels: np.ndarray) -> tuple[int, np.ndarray]:
    """The most suspect class, and its 1.5·EPS of rows that score highest."""
    scores = np.asarray(jaxcov.poison_scores(activations, EPS, labels))
    attacked = next(iter(jaxcov.poison_by_class(scores, labels, EPS)))
    members = np.flatnonzero(labels == attacked)
    return attacked, members[np.argsort(-scores[members])[: int(1.5 * EPS * len(members))]]


def main(poisoned: int = 35, seed: int = 0) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    x, y, test_x, test_y = load(rng)
    bad = rng.choice(np.flatnonzero(y == SOURCE), poisoned, replace=False)
    x[bad], y[bad] = triggered(x[bad]), TARGET

    before = train(x, y, np.ones(len(x), bool))
    attacked, dropped = suspects(features(before, x), y)
    after = train(x, y, ~np.isin(np.arange(len(x)), dropped))

    results = {"suspected class": attacked, "poison dropped": float(np.isin(bad, dropped).mean())}
    for when, layers in ("before", before), ("after", after):
        fooled = logits(layers, triggered(test_x[test_y == SOURCE])).argmax(1) == TARGET
        results[f"attack's success {when}"] = float(fooled.mean())
        results[f"accuracy {when}"] = float(np.mean(logits(layers, test_x).argmax(1) == test_y))
    return results


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name:24} {value:.3g}")
