"""Does the excess stay flat as the number of columns grows?"""

import pandas as pd

from experiments.harness import sweeps
from experiments.harness.context import QUICK_SHAPE, Context
from experiments.harness.report import Report, pivot

# The rows grow with d so that they outnumber the covariance's d(d+1)/2 entries several times.
SHAPES = ((10_000, 8), (10_000, 16), (10_000, 32), (20_000, 64), (40_000, 128))


def run(context: Context) -> Report:
    shapes = context.track(context.pick(SHAPES, (QUICK_SHAPE,)), "shapes")
    points = [sweeps.compare(context, shape) for shape in shapes]
    trials = pd.concat(points, ignore_index=True)
    title = "10% of the rows replaced: the worst of four attacks that keep ordinary lengths"
    figure, _ = sweeps.plot(trials, "d", "columns, d", title)
    table = sweeps.table(trials, "d")
    table.insert(0, "n", trials.groupby("d").n.first())
    products = pivot(trials.dropna(subset="products"), "d", "method", "products")
    tables = {"At eps = 0.1": table, "Mean products, each the work of one `x.T @ x`": products}
    return Report(trials, tables, figure, [sweeps.method(trials)])
