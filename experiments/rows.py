"""How many rows does the estimate need?"""

import pandas as pd

from experiments.harness import sweeps
from experiments.harness.context import Context
from experiments.harness.report import Report

ROWS = (300, 1000, 3000, 10_000, 50_000)


def run(context: Context) -> Report:
    capacity, d = context.shape(*sweeps.SHAPE)
    points = []
    for n in context.track(context.pick(ROWS, (capacity,)), "rows"):
        solvers = ["Filter", "PrimalDual"] if n <= capacity else ["Filter"]
        points.append(sweeps.compare(context, (n, d), solvers=solvers, capacity=capacity))
    trials = pd.concat(points)
    figure, _ = sweeps.plot(
        trials, "n", "rows, n", f"The worst of four attacks at d = {d}, eps = 0.1"
    )
    notes = [
        sweeps.method(context),
        f"Tables of under {capacity} rows are padded with NaN rows, so that they share one "
        f"compiled program. PrimalDual stops at n = {capacity} to save time.",
    ]
    return Report(trials, {f"At d = {d}, eps = 0.1": sweeps.table(trials, "n")}, figure, notes)
