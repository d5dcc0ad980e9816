"""How many rows does the estimate need?"""

import pandas as pd

from experiments.harness import sweeps
from experiments.harness.context import Context
from experiments.harness.report import Report

ROWS = (300, 1000, 3000, 10_000)


def run(context: Context) -> Report:
    capacity, d = context.shape(*sweeps.SHAPE)
    sizes = context.track(context.pick(ROWS, (1500, capacity)), "rows")
    trials = pd.concat(sweeps.compare(context, (n, d), capacity=capacity) for n in sizes)
    figure, _ = sweeps.plot(
        trials, "n", "rows, n", f"The worst of four attacks at d = {d}, eps = 0.1"
    )
    notes = [
        sweeps.method(trials),
        f"Tables of under {capacity} rows are padded with NaN rows, so that they share one "
        "compiled program.",
    ]
    return Report(trials, {f"At d = {d}, eps = 0.1": sweeps.table(trials, "n")}, figure, notes)
