"""Do the outlier scores find bad rows of ordinary length, which distances cannot?"""

import pandas as pd
from sklearn.metrics import roc_auc_score

from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import draw

EPS = 0.1
ATTACKS = ("shell", "many_directions", "hidden_direction")


def run(context: Context) -> Report:
    n, d = shape = context.shape(10_000, 32)
    seeds = context.pick(8, 2)
    rows = []
    for attack in context.track(ATTACKS, "attacks"):
        samples = [draw(shape, attack, EPS, seed) for seed in range(seeds)]
        for sample, fit in zip(samples, fit_all(estimator(), samples), strict=True):
            for method in (fit.outlier_scores, fit.mahalanobis):
                auc = roc_auc_score(sample.bad, method(sample.x))
                rows.append({"method": method.__name__} | sample.labels | {"auc": auc})
    trials = pd.DataFrame(rows)

    figure, (panel,) = figures.panels(1, f"Ranking the bad rows at {n}×{d}, eps = {EPS}", 3.4)
    figures.dots(panel, trials, "attack", "auc")
    panel.set_xlabel("detection AUC; 0.5 is chance")
    table = pivot(trials, "attack", "method", "auc")
    notes = [
        "Both scores come from the same robust fit. Bars span the seeds.",
    ]
    return Report(trials, {f"AUC at {n}×{d}, mean of {seeds} seeds": table}, figure, notes)
