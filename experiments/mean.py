"""Does the robust mean's error stay flat in d, when the bad rows are of ordinary length?"""

import itertools

import numpy as np
import pandas as pd
from jax import Array

import jaxcov
from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context
from experiments.harness.fitting import SOLVERS, estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import Sample, draw
from jaxcov.attacks import Corrupted, point_mass

EPS = 0.1
SHAPES = ((10_000, 20), (10_000, 200), (10_000, 400))
OPTIONS = {"sigma=1": {"sigma": 1.0}, "tau=0": {"tau": 0.0}, "neither": {}}
SEEDS = 2
# In standard deviations: near enough that the cluster overlaps the good rows.
SHIFT = 4.0


def one_point(key: Array, x: np.ndarray, eps: float) -> Corrupted:
    return point_mass(key, x, eps, distance=x.shape[1] ** 0.5)


def shifted(key: Array, x: np.ndarray, eps: float) -> Corrupted:
    spread = max(1 - SHIFT**2 / x.shape[1], 0) ** 0.5
    return point_mass(key, x, eps, distance=SHIFT, spread=spread)


def _score(method: str, location: np.ndarray, sample: Sample) -> dict[str, object]:
    error, own = np.linalg.norm([location, sample.good.mean(0, np.float64)], axis=1)
    return {"method": method} | sample.labels | {"error": error, "beyond": error - own}


def run(context: Context) -> Report:
    settings = list(itertools.product(SOLVERS, OPTIONS))
    settings = context.pick(settings, [("Filter", "neither")])
    rows = []
    for shape in context.track(context.pick(SHAPES, (QUICK_SHAPE,)), "shapes"):
        samples = [
            draw(shape, attack, EPS, seed, condition=1.0)
            for attack in (one_point, shifted)
            for seed in range(SEEDS)
        ]
        for solver, option in context.track(settings, "estimators"):
            fits = fit_all(estimator(jaxcov.robust_mean, solver, **OPTIONS[option]), samples)
            pairs = zip(fits, samples, strict=True)
            rows += [_score(f"{solver}, {option}", fit.location, sample) for fit, sample in pairs]
        rows += [_score("sample mean", sample.x.mean(0, np.float64), sample) for sample in samples]
    trials = pd.DataFrame(rows)

    figure, axes = figures.panels(2, f"robust_mean at n = {trials.n.max()}, eps = {EPS}")
    for panel, (attack, group) in zip(axes, trials.groupby("attack"), strict=True):
        figures.curves(panel, group, "d", "beyond")
        panel.set(title=attack, xlabel="columns, d", ylabel="error beyond the good rows' own, in σ")
    table = pivot(trials, "method", "d", "beyond", "max").add_prefix("d = ")
    notes = [
        "Good rows are N(0, I), and bad rows are as long as they are: one point at distance √d, or "
        f"a cluster shifted by {SHIFT} and narrowed to match. Bars span {SEEDS} seeds.",
    ]
    return Report(trials, {"Worst error beyond the good rows' own, in σ": table}, figure, notes)
