"""Does the additive estimator keep its error at any condition number?"""

import math

import pandas as pd

import jaxcov
from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.errors import covariance, score
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import draw

EPS = 0.1
CONDITIONS = {"1": 1.0, "1e2": 1e2, "1e4": 1e4, "1e8": 1e8, "singular": math.inf}
ATTACKS = ("far_cluster", "shell", "hidden_direction", "hard_instance")
SEEDS = {"Filter": 3, "PrimalDual": 1}


def run(context: Context) -> Report:
    n, d = shape = context.shape(5000, 12)
    seeds = context.pick(SEEDS, {"Filter": 1})
    rows = []
    for label, condition in context.track(list(CONDITIONS.items()), "condition numbers"):
        samples = [
            draw(shape, attack, EPS, seed, condition=condition)
            for seed in range(seeds["Filter"])
            for attack in ATTACKS
        ]
        estimates = []
        for solver, count in seeds.items():
            chosen = samples[: count * len(ATTACKS)]
            fits = fit_all(estimator(jaxcov.robust_covariance_additive, solver), chosen)
            estimates += [(solver, fit.covariance, s) for fit, s in zip(fits, chosen, strict=True)]
        estimates += [("sample covariance", covariance(sample.x), sample) for sample in samples]
        rows += [
            {"method": method, "condition": label}
            | score(each, sample, jaxcov.metrics.additive_error)
            for method, each, sample in estimates
        ]
    trials = pd.DataFrame(rows)

    figure, (panel,) = figures.panels(1, f"robust_covariance_additive at {n}×{d}, eps = {EPS}")
    figures.dots(panel, trials, "condition", "excess")
    figures.excess_axis(panel.xaxis, "additive excess, in units of eps·ln(1/eps)·‖Σ‖₂")
    panel.set_ylabel("condition number")
    table = pivot(trials, "condition", "method", "excess", "max")
    notes = [
        "The excess is ‖Σ̂ − Σ‖_F / ‖Σ‖₂ beyond the good rows' own, in units of eps·ln(1/eps). Bars "
        f"span {', '.join(ATTACKS)} and the seeds: "
        + ", ".join(f"{count} for {solver}" for solver, count in seeds.items())
        + ". The singular covariance has no variance in a quarter of its directions.",
    ]
    return Report(trials, {f"Worst additive excess at {n}×{d}, eps = {EPS}": table}, figure, notes)
