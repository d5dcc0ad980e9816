"""How much error can an adversary cause by optimising its rows against the estimator?"""

import functools

import pandas as pd

from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.errors import covariance, score
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import draw
from jaxcov import attacks

EPS = 0.1


def run(context: Context) -> Report:
    n, d = shape = context.shape(10_000, 16)
    starts, steps, keys = context.pick((6, 100, 3), (1, 3, 1))
    learned = functools.partial(attacks.learned, starts=starts, steps=steps)
    adversaries = (functools.update_wrapper(learned, attacks.learned), attacks.matched)
    cases = [(attack, seed) for attack in adversaries for seed in range(keys)]
    samples = [draw(shape, attack, EPS, seed) for attack, seed in context.track(cases, "attacks")]
    rows = []
    for sample, fit in zip(samples, fit_all(estimator(), samples), strict=True):
        rows.append({"method": "Filter"} | score(fit.covariance, sample))
        rows.append({"method": "sample covariance"} | score(covariance(sample.x), sample))
    trials = pd.DataFrame(rows)

    figure, (panel,) = figures.panels(1, f"The strongest attacks at {n}×{d}, eps = {EPS}", 3.2)
    figures.dots(panel, trials, "attack", "excess")
    panel.set(xlabel=figures.EXCESS, xlim=(0, None))
    table = pivot(trials, ["attack", "seed"], "method", "excess")
    notes = [
        f"The adversary takes {steps} steps from each of {starts} starts. `matched`, the fixed "
        "attack that fourth moments cannot see, is there for comparison. Bars span the seeds.",
    ]
    return Report(trials, {f"Excess at {n}×{d}, eps = {EPS}": table}, figure, notes)
