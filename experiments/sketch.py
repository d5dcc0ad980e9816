"""The paper's lower bound: an oblivious sketch S needs about d² rows to keep AᵀA.

A is the proof's matrix, d² × d with random entries ±1/d, so that AᵀA is near the identity. The
search changes the sketch's shape at every step, so it runs in NumPy and compiles nothing.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.linalg import clarkson_woodruff_transform
from scipy.stats import linregress

from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.report import Report, pivot

Sketch = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]

COLUMNS = (8, 12, 16, 24, 32, 48, 64)
# The O(1) that ‖AᵀSᵀSA − AᵀA‖_F must reach.
TOLERANCE = 1.0


def gaussian(a: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((rows, len(a)), np.float32) @ a / rows**0.5


SKETCHES: dict[str, Sketch] = {"Gaussian": gaussian, "CountSketch": clarkson_woodruff_transform}


def rows_needed(sketch: Sketch, d: int, seed: int) -> float:
    """Double the rows until the error is within the tolerance, and interpolate the crossing."""
    rng = np.random.default_rng(seed)
    a = rng.choice(np.float32([-1, 1]), (d * d, d)) / d
    sizes, errors = [], []
    while not errors or errors[-1] > TOLERANCE:
        sizes.append(2 ** len(sizes))
        sketched = sketch(a, sizes[-1], rng)
        errors.append(np.linalg.norm(sketched.T @ sketched - a.T @ a))
    return np.exp(np.interp(-np.log(TOLERANCE), -np.log(errors[-2:]), np.log(sizes[-2:])))


def run(context: Context) -> Report:
    seeds = 5
    trials = pd.DataFrame(
        {"method": name, "d": d, "seed": seed, "rows": rows_needed(sketch, d, seed)}
        for d in context.track(context.pick(COLUMNS, COLUMNS[:4]), "columns")
        for name, sketch in SKETCHES.items()
        for seed in range(seeds)
    )
    lines = {
        name: linregress(np.log(group.d), np.log(group.rows))
        for name, group in trials.groupby("method", sort=False)
    }
    exponents = pd.DataFrame(
        {"sketch": name, "exponent": line.slope, "standard error": line.stderr}
        for name, line in lines.items()
    ).set_index("sketch")

    figure, (panel,) = figures.panels(1, "An oblivious sketch needs about d² rows")
    figures.curves(panel, trials, "d", "rows")
    panel.plot(trials.d.unique(), trials.d.unique() ** 2, "--", color="#444444", label="d²")
    panel.set(yscale="log", xlabel="columns, d", ylabel=f"rows for an error of {TOLERANCE:g}")
    tables = {
        f"Rows needed, mean of {seeds} seeds": pivot(trials, "d", "method", "rows"),
        "The fitted power of d": exponents,
    }
    notes = [
        "A is d² × d with random entries ±1/d, and the error is ‖AᵀSᵀSA − AᵀA‖_F. A sketch of d² "
        "rows is no smaller than A itself. Bars span the seeds."
    ]
    return Report(trials, tables, figure, notes)
