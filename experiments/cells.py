"""How well, and how fast, are missing cells used and wrong ones found?"""

import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcov
from experiments.harness import figures, plain_calls
from experiments.harness.context import Context, Shape
from experiments.harness.errors import error, score
from experiments.harness.report import Report, pivot
from experiments.harness.samples import Sample, draw
from experiments.harness.timing import best_time, isolated, timed
from jaxcov.metrics import multiplicative_error

EPS, MISSING, WRONG = 0.1, 0.1, 0.05
ATTACKS = ("clean", "far_cluster", "shell", "many_directions", "hidden_direction")
SIZES = (2, 3, 6)
use = functools.partial(jaxcov.robust_covariance, incomplete="use")


def holed(x: np.ndarray, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed + 100).random(x.shape) < MISSING, np.nan, x)


def missing(shape: Shape, attack: str, seed: int) -> Iterator[dict[str, object]]:
    sample = draw(shape, attack, EPS, seed)
    x = holed(sample.x, seed)
    estimates = {
        'incomplete="use"': use(x, EPS).covariance,
        'incomplete="drop"': jaxcov.robust_covariance(x, EPS).covariance,
        "pandas, pairwise": pd.DataFrame(x).cov().to_numpy(),
        "good rows' likelihood": use(np.where(sample.bad[:, None], np.nan, x), 0.0).covariance,
    }
    for method, estimate in estimates.items():
        yield {"method": method} | score(estimate, sample)


def spoilt(shape: Shape, size: float) -> tuple[Sample, np.ndarray]:
    """Rows whose neighbouring columns correlate by 0.9, and which of their cells were replaced."""
    rng, index = np.random.default_rng(size), np.arange(shape[1])
    truth = 0.9 ** np.abs(index[:, None] - index)
    wrong = rng.random(shape) < WRONG
    x = rng.multivariate_normal(0 * index, truth, shape[0], method="cholesky")
    x = np.where(wrong, rng.choice([-size, size], shape), x)
    return Sample(x, wrong.any(1), truth, EPS, f"cells at ±{size}", 0), wrong


def cell_mcd(python: str, tables: list[np.ndarray]) -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as folder:
        source, results = Path(folder, "tables.npy"), Path(folder, "fits.npz")
        np.save(source, tables)
        script = Path(figures.__file__).with_name("cell_mcd.py")
        subprocess.run([python, "-I", script, source, results], check=True)
        with np.load(results) as fits:
            return zip(fits["covariance"], fits["flagged"], fits["seconds"], strict=True)


def wrong_cells(context: Context) -> Iterator[dict[str, object]]:
    def ours(estimate: Callable[..., jaxcov.CellwiseFit], x: np.ndarray) -> tuple:
        timed(estimate, x)
        fit, seconds = best_time(estimate, x, patience=2)
        return fit.covariance, np.asarray(fit.cell_outliers), seconds

    cases = [spoilt(context.shape(1000, 16), size) for size in SIZES]
    tables = [sample.x for sample, _ in cases]
    ways = {"jaxcov, eager call": jaxcov.robust_covariance_cellwise}
    if not context.quick:
        ways["jaxcov, under jit"] = jax.jit(jaxcov.robust_covariance_cellwise)
    fits = {name: [ours(estimate, x) for x in tables] for name, estimate in ways.items()}
    if python := os.environ.get("ROBPY_PYTHON"):
        fits["robpy's CellMCD"] = cell_mcd(python, tables)
    else:
        context.notice("Skipped CellMCD: set ROBPY_PYTHON to an interpreter that has robpy.")
    for method, results in fits.items():
        for (sample, wrong), (covariance, flagged, seconds) in zip(cases, results, strict=True):
            yield {
                "case": sample.attack,
                "method": method,
                "error": error(multiplicative_error, covariance, sample),
                "wrong cells found": flagged[wrong].mean(),
                "good cells flagged": flagged[~wrong].mean(),
                "warm, ms": 1000 * seconds,
            }


def costs(context: Context) -> pd.Series:
    measured, (n, d) = {}, (100_000, 32)
    for attack in ("clean", "shell"):
        x, seconds = draw((n, d), attack, EPS / 2, 0).x, []
        for function, rows in (use, holed(x, 0)), (jaxcov.robust_covariance, x):
            timed(function, rows := jax.device_put(rows))
            seconds.append(best_time(function, rows, patience=3)[1])
        measured[f"time over the complete table's, {attack}, at {n}×{d}"] = seconds[0] / seconds[1]
    for rows in n, 10 * n:
        peak = isolated(context, plain_calls.peak, (rows, d), "missing cells")["MB"]
        measured[f"peak beyond imports, MB, for {rows * d * 4 / 1e6:.0f} MB at {rows}×{d}"] = peak
    return pd.Series(measured, name="measured").rename_axis("figure")


def run(context: Context) -> Report:
    n, d = shape = context.shape(5000, 16)
    seeds = context.pick(3, 1)
    holes = pd.DataFrame(
        row for attack in ATTACKS for seed in range(seeds) for row in missing(shape, attack, seed)
    )
    cells = pd.DataFrame(wrong_cells(context))
    figure, (panel,) = figures.panels(1, f"{MISSING:.0%} of the cells missing at {n}×{d}")
    figures.dots(panel, holes, "attack", "error")
    figures.short_log_axis(panel, "multiplicative error")
    tables = {
        f"Error with {MISSING:.0%} of the cells missing, at {n}×{d}, eps = {EPS}": pivot(
            holes, "attack", "method", "error"
        ),
        "{:.0%} of the cells wrong, at {}×{}".format(WRONG, *context.shape(1000, 16)): (
            cells.set_index(["case", "method"]).sort_index()
        ),
    }
    if not context.quick:
        tables['The cost of incomplete="use"'] = costs(context).to_frame()
    notes = [
        f"Cells go missing at random, in bad rows too; errors are means of {seeds} seeds. Wrong "
        "cells are set to so many standard deviations, among columns whose neighbours correlate by "
        "0.9. Both methods run at their defaults. An eager call on so small a table is compiled "
        "for a quick start, and runs more slowly. robpy needs NumPy below "
        "2.3, so it runs in the interpreter that `ROBPY_PYTHON` names."
    ]
    return Report(pd.concat([holes, cells]), tables, figure, notes)
