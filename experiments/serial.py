"""How many steps does a fit take one after another on an accelerator?"""

import functools

import pandas as pd

from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.fitting import estimator
from experiments.harness.probe import CASES
from experiments.harness.report import Report
from experiments.harness.samples import draw
from experiments.harness.serial import counter

EPS = 0.1
SHAPES = {"Filter": (10_000, 32), "PrimalDual": (10_000, 16)}


def run(context: Context) -> Report:
    rows = []
    for solver in context.pick(list(SHAPES), ["Filter"]):
        n, d = shape = context.shape(*SHAPES[solver])
        count = counter(functools.partial(estimator(solver=solver), eps=EPS))
        for attack in CASES:
            steps, decompositions = count(draw(shape, attack, EPS, 0).x).tolist()
            labels = {"method": f"{solver} at {n}×{d}", "attack": attack}
            rows.append(labels | {"loop steps": steps, "decompositions": decompositions})
    trials = pd.DataFrame(rows)
    figure, (panel,) = figures.panels(1, "Serial steps of one fit")
    figures.dots(panel, trials, "attack", "loop steps")
    figures.short_log_axis(panel, "loop steps")
    notes = [
        "The program is traced, and run on the CPU with a tally, taking the side that is lowered "
        "for CUDA and TPU wherever it depends on the platform. A loop that is written out in full "
        "takes no steps. These are counts, not times."
    ]
    return Report(
        trials, {f"At eps = {EPS}": trials.set_index(["method", "attack"])}, figure, notes
    )
