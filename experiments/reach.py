"""In how many columns does the search for one direction still find an attack?"""

import pandas as pd

import jaxcov
from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context
from experiments.harness.errors import covariance, score
from experiments.harness.report import Report, pivot
from experiments.harness.samples import draw

ROWS, COLUMNS = 10_000, (8, 12, 16, 24, 32, 48)
# The attack, eps, and `Filter`'s further starts.
CASES = (
    ("hidden_direction", 0.2, None),
    ("hidden_direction", 0.3, None),
    ("hidden_direction", 0.4, None),
    ("matched", 0.1, None),
    ("matched", 0.1, 256),
)
# An attack counts as found if under this share of its harm is left.
FOUND = 1 / 3


def run(context: Context) -> Report:
    seeds, rows = context.pick(6, 1), []
    for shape in context.track(context.pick([(ROWS, d) for d in COLUMNS], [QUICK_SHAPE]), "shapes"):
        for attack, eps, starts in context.pick(CASES, CASES[:1]):
            case = f"{attack}, eps = {eps}" + (f", starts={starts}" if starts else "")
            solver = jaxcov.Filter(starts=starts)
            for sample in (draw(shape, attack, eps, seed) for seed in range(seeds)):
                fit = jaxcov.robust_covariance(sample.x, eps, solver=solver)
                ours, plain = score(fit.covariance, sample), score(covariance(sample.x), sample)
                found = ours["excess"] < FOUND * plain["excess"]
                rows.append({"case": case} | ours | {"found": float(found)})
    trials = pd.DataFrame(rows)
    figure, (panel,) = figures.panels(1, "Attacks on one direction")
    figures.curves(panel, trials, "d", "found", by="case")
    panel.set(xlabel="columns, d", ylabel="share of seeds in which it is found")
    table = pivot(trials, "case", "d", "found").add_prefix("d = ")
    notes = [f"An attack is found if under {FOUND:.0%} of the sample covariance's excess is left."]
    caption = f"Share of {seeds} seeds in which the attack is found, at {trials.n[0]} rows"
    return Report(trials, {caption: table}, figure, notes)
