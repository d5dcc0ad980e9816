"""Principal components of wide tables under attack, and what the wide methods cost."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

import jaxcov
from experiments.harness import figures
from experiments.harness.context import Context, Shape
from experiments.harness.report import Report, pivot
from experiments.harness.timing import best_time, growth, isolated, peak_bytes, timed

EPS, RANK = 0.05, 10
# Each bad row is moved along one of so many directions, and scaled back to its length.
ATTACKS = {"clean": 0, "one direction": 1, "four directions": 4}
FIRST_CALLS = {
    "robust_pca": [(200, 20_000)],
    "poison_scores": [(200, 20_000), (20_000, 4096)],
    "robust_mean": [(200, 20_000), (20_000, 4096)],
    "robust_covariance": [(200, 2048), (5000, 1024)],
}


def spiked(shape: Shape, directions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose components are the first RANK columns, and which of them are bad."""
    rng, (n, d) = np.random.default_rng(seed), shape
    x = rng.standard_normal(shape, np.float32)
    x[:, :RANK] *= np.geomspace(5, 3, RANK, dtype=np.float32)
    m = round(EPS * n) if directions else 0
    lengths = np.linalg.norm(x[:m], axis=1, keepdims=True)
    x[np.arange(m), RANK + np.arange(m) % max(directions, 1)] += rng.choice([-2, 2], m) * d**0.5
    x[:m] *= lengths / np.linalg.norm(x[:m], axis=1, keepdims=True)
    return x, np.arange(n) < m


def randomised(x: np.ndarray) -> np.ndarray:
    return PCA(RANK, svd_solver="randomized", random_state=0).fit(x).components_


def accuracy(shape: Shape, seeds: int) -> Iterator[dict[str, object]]:
    for attack, directions in ATTACKS.items():
        for seed in range(seeds):
            x, bad = spiked(shape, directions, seed)
            found = {
                "robust_pca": np.asarray(jaxcov.robust_pca(x, RANK, EPS).components),
                "PCA": randomised(x),
                "good rows alone": randomised(x[~bad]),
            }
            for method, axes in found.items():
                gap = float(np.linalg.norm(axes[:, RANK:]))
                yield {"attack": attack, "method": method, "seed": seed, "gap": gap}


def pca_cost(shape: Shape, directions: int) -> dict[str, float]:
    imported = peak_bytes()
    x, _ = spiked(shape, directions, 0)
    fit = functools.partial(jaxcov.robust_pca, x, RANK, EPS)
    timed(fit)
    grown = peak_bytes() - imported
    seconds = best_time(fit, patience=10)[1]
    return {
        "warm, s": seconds,
        "over the reference's time": seconds / best_time(randomised, x, patience=10)[1],
        "warm peak over the input": 1 + growth(fit) / x.nbytes,
        "first call's": grown / x.nbytes,
    }


def poison_cost(shape: Shape) -> dict[str, float]:
    x = jax.device_put(np.maximum(spiked(shape, 1, 0)[0], 0))
    times = []
    for function in jaxcov.poison_scores, jax.jit(lambda x: x.T @ x):
        timed(function, x)
        times.append(best_time(function, x, patience=3)[1])
    return {"warm, s": times[0], "over the reference's time": times[0] / times[1]}


def first_call(name: str, shape: Shape) -> dict[str, float]:
    imported = peak_bytes()
    x, _ = spiked(shape, 1, 0)
    options = {"rank": RANK} if name == "robust_pca" else {}
    seconds = timed(lambda: getattr(jaxcov, name)(x, eps=EPS, **options))[1]
    return {"seconds": seconds, "peak, GB": (peak_bytes() - imported) / 1e9}


def run(context: Context) -> Report:
    (n, d), seeds = context.pick(((2000, 1000), 3), ((1000, 300), 1))
    trials = pd.DataFrame(accuracy((n, d), seeds))
    figure, (panel,) = figures.panels(1, f"{RANK} components at {n}×{d}, eps = {EPS}")
    figures.dots(panel, trials, "attack", "gap")
    panel.set(xlabel="distance from the true subspace")
    caption = f"Distance from the true subspace at {n}×{d}, mean of {seeds} seeds"
    tables = {caption: pivot(trials, "attack", "method", "gap")}
    if not context.quick:
        costs = {
            f"robust_pca at 20000×4096, {attack}": isolated(context, pca_cost, (20000, 4096), count)
            for attack, count in ATTACKS.items()
        }
        costs["poison_scores at 5000×768"] = isolated(context, poison_cost, (5000, 768))
        tables["Cost"] = pd.DataFrame(costs).T.rename_axis("call")
        firsts = {
            f"{name} at {n}×{d}": isolated(context, first_call, name, (n, d))
            for name, shapes in FIRST_CALLS.items()
            for n, d in shapes
        }
        tables["A first call, compiling included"] = pd.DataFrame(firsts).T.rename_axis("call")
    notes = [
        f"The rank is {RANK}. {EPS:.0%} of the rows are moved along planted directions, and keep "
        "their length. The distance is the root of the summed squared sines of the principal "
        "angles. The reference is scikit-learn's randomised PCA for `robust_pca`, and `x.T @ x` "
        "for `poison_scores`. Peaks count the float32 input, and the first call's counts the "
        "compiler too."
    ]
    return Report(trials, tables, figure, notes)
