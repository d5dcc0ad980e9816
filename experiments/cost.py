"""How do time, memory and the number of products grow with the table?"""

import pandas as pd

from experiments import dimension
from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context
from experiments.harness.probe import CASES, EPS, probe
from experiments.harness.report import Report, pivot

SHAPES = {"base": (100_000, 10), "10× rows": (1_000_000, 10), "10× columns": (100_000, 100)}
MEMORY = {"input_mb": "input", "buffers_mb": "program's buffers", "peak_mb": "peak beyond imports"}


def run(context: Context) -> Report:
    shapes = context.pick(SHAPES, {"base": QUICK_SHAPE})
    sizes = pd.concat(
        probe(context, "Filter", (n, d), CASES).assign(method="Filter", size=f"{name}, {n}×{d}")
        for name, (n, d) in context.track(list(shapes.items()), "sizes")
    )
    sweep = dimension.measure(context).dropna(subset="products")

    figure, (time, memory, work) = figures.panels(3, "What a fit costs; bars span the attacks")
    figures.dots(time, sizes, "size", "seconds")
    figures.short_log_axis(time, "warm seconds")
    amounts = sizes.rename(columns=MEMORY).melt("size", list(MEMORY.values()))
    for name, marker in zip(MEMORY.values(), "|+*", strict=True):
        chosen = amounts[amounts.variable == name]
        memory.plot(chosen.value, chosen["size"], marker, color="black", markersize=9, label=name)
    memory.set(xscale="log", xlabel="megabytes", ylim=time.get_ylim())
    memory.tick_params(labelleft=False)
    figures.curves(work, sweep, "d", "products")
    work.set(yscale="log", xlabel="columns, d", ylabel="products")

    medians = sizes.groupby("size", sort=False)[["seconds", "products", *MEMORY]].median()
    tables = {
        f"Filter at eps = {EPS}": medians.rename(
            columns={k: f"{v}, MB" for k, v in MEMORY.items()}
        ),
        "Mean products in the dimension experiment": pivot(sweep, "d", "method", "products"),
    }
    notes = [
        f"Each size runs in a fresh process, and its numbers are medians over {', '.join(CASES)}. "
        "The peak counts the NumPy input and the compiler, which dominates it on small tables. "
        "A product is one n×d×d matrix multiplication, the cost of a sample covariance."
    ]
    trials = pd.concat([sizes, sweep[["method", "n", "d", "attack", "seed", "products"]]])
    return Report(trials, tables, figure, notes)
