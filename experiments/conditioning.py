"""Does the multiplicative error depend on the condition number, in float32?"""

import pandas as pd

from experiments.harness import sweeps
from experiments.harness.context import Context
from experiments.harness.report import Report

CONDITIONS = (1.0, 1e2, 1e4, 1e6)


def run(context: Context) -> Report:
    n, d = shape = context.shape(*sweeps.SHAPE)
    conditions = context.track(context.pick(CONDITIONS, (1.0, 1e4)), "condition numbers")
    trials = pd.concat(sweeps.compare(context, shape, condition=each) for each in conditions)
    title = f"The worst of four attacks at {n}×{d}, eps = 0.1, in float32"
    figure, _ = sweeps.plot(trials, "condition", "condition number of the covariance", title)
    notes = [
        sweeps.method(trials),
        "The covariance is randomly rotated, so rescaling the columns does not help. jaxcov works "
        "in float32, where a matrix cannot hold eigenvalues under about 1e-7 of its largest; the "
        "other two covariances are computed in float64.",
    ]
    return Report(
        trials, {f"At {n}×{d}, eps = 0.1": sweeps.table(trials, "condition")}, figure, notes
    )
