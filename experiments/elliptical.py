"""On heavy tails, does the elliptical model match Tyler's estimator on the good rows alone?"""

import pandas as pd

from experiments.harness import figures, rivals
from experiments.harness.context import Context
from experiments.harness.errors import error
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import ATTACKS, draw
from jaxcov.metrics import shape_error

EPS = 0.1
FREEDOMS = (2.5, 3.0, 5.0)


def run(context: Context) -> Report:
    n, d = shape = context.shape(10_000, 32)
    # `matched` is tuned to a Gaussian's fourth moments, which these rows do not have.
    attacks = context.pick([name for name in ATTACKS if name != "matched"], ["clean", "shell"])
    rows = []
    for freedom in context.track(context.pick(FREEDOMS, (3.0,)), "degrees of freedom"):
        samples = [
            draw(shape, attack, EPS, seed, freedom=freedom) for attack in attacks for seed in (0, 1)
        ]
        for sample, fit in zip(
            samples, fit_all(estimator(model="elliptical"), samples), strict=True
        ):
            ours = error(shape_error, fit.covariance, sample)
            tyler = error(shape_error, rivals.tyler(sample.good), sample)
            errors = {"error": ours, "tyler_error": tyler, "ratio": ours / tyler}
            rows.append({"tails": f"t, {freedom:g} degrees"} | sample.labels | errors)
    trials = pd.DataFrame(rows)

    figure, (panel,) = figures.panels(1, f'model="elliptical" at {n}×{d}, eps = {EPS}', 5)
    figures.dots(panel, trials, "attack", "ratio", by="tails")
    panel.set_xlabel("shape error over that of Tyler's estimator on the good rows")
    table = pivot(trials, "attack", "tails", "ratio")
    notes = [
        "Gaussian rows are attacked first, and the good ones then get a Student-t radius, so the "
        "attacks are scaled by the true scatter. Numbers are means of 2 seeds; bars span them.",
    ]
    caption = f"Shape error over Tyler's on the good rows alone, at {n}×{d}, eps = {EPS}"
    return Report(trials, {caption: table}, figure, notes)
