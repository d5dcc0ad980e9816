"""jaxcov beside the estimators that people use today, on the same arrays."""

import functools

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.harness import figures, rivals
from experiments.harness.context import QUICK_SHAPE, Context, Shape
from experiments.harness.errors import score
from experiments.harness.fitting import estimator, single
from experiments.harness.report import Report, pivot
from experiments.harness.samples import ATTACKS, draw
from experiments.harness.timing import isolated

EPS = 0.1
# Each shape with its number of seeds. The peers take about ten seconds per large table.
SHAPES = (((10_000, 32), 2), ((60, 4), 4))
# Excesses are drawn no larger than this.
OFF_SCALE = 1e4
METHOD = (
    "Every estimator gets the same float32 values, in a process of its own; the peers work in "
    "float64. Cold is the first call, compiling included, and warm is the median over tables of "
    "the best repeat. jaxcov is told eps. MinCovDet, statsmodels' OGK and covMcd run at their "
    "defaults, reweighting included. covOGK uses the tau scale and its reweighted estimate, with "
    "the Gaussian consistency factor. Tyler's estimator is centred at the columns' medians, "
    f"stopped at a change of {rivals.TYLER_TOLERANCE:g}, and scaled by the median distance. It "
    "withstands heavy tails, but only a fraction of about 1/d of bad rows."
)


def filtered(x: np.ndarray) -> np.ndarray:
    return single(estimator(), x, np.float32(EPS)).covariance


PYTHON = {"Filter": filtered, "MinCovDet": rivals.mcd, "OGK": rivals.ogk, "Tyler": rivals.tyler}


def measure(context: Context, shape: Shape, seeds: int, with_r: bool) -> pd.DataFrame:
    attacks = context.pick(list(ATTACKS), ["far_cluster"])
    samples = [draw(shape, attack, EPS, seed) for attack in attacks for seed in range(seeds)]
    runners = {
        name: functools.partial(isolated, context, rivals.run_python, each)
        for name, each in PYTHON.items()
    }
    if with_r:
        runners |= {
            f"R {name}": functools.partial(rivals.run_r, name) for name in ("covMcd", "covOGK")
        }
    rows = []
    for name in context.track(list(runners), f"estimators at {shape[0]}×{shape[1]}"):
        series = runners[name]([sample.x for sample in samples])
        for sample, estimate, warm in zip(samples, series.covariances, series.warm, strict=True):
            rows.append(
                {"method": name} | score(estimate, sample) | {"cold": series.cold, "warm": warm}
            )
    return pd.DataFrame(rows)


def excesses(trials: pd.DataFrame) -> pd.DataFrame:
    table = pivot(trials, "attack", "method", "excess")
    return table.assign(lowest=table.idxmin(axis=1))


def times(trials: pd.DataFrame) -> pd.DataFrame:
    seconds = trials.groupby("method", sort=False)[["cold", "warm"]].median()
    return (
        (1000 * seconds)
        .add_suffix(", ms")
        .assign(**{"Filter's warm speed-up": seconds.warm / seconds.warm["Filter"]})
    )


def plot(by_shape: dict[str, pd.DataFrame]) -> Figure:
    figure, axes = figures.panels(len(by_shape) + 1, f"jaxcov and its peers at eps = {EPS}", 7.5)
    for panel, (size, trials) in zip(axes, by_shape.items(), strict=False):
        figures.dots(
            panel, trials.assign(excess=trials.excess.clip(upper=OFF_SCALE)), "attack", "excess"
        )
        figures.excess_axis(panel.xaxis, f"excess error, cut off at {OFF_SCALE:g}")
        panel.set_title(size)
    calls = [
        trials.assign(call=f"{size}\n{call}", seconds=trials[call])
        for size, trials in by_shape.items()
        for call in ("warm", "cold")
    ]
    figures.dots(axes[-1], pd.concat(calls), "call", "seconds")
    axes[-1].set(xscale="log", xlabel="seconds", title="time")
    return figure


def run(context: Context) -> Report:
    r_version = rivals.r_version()
    about_r = (
        f"Timed inside R: {r_version}." if r_version else "Skipped R: install r-cran-robustbase."
    )
    if r_version is None:
        context.notice(about_r)
    by_shape = {
        f"{n}×{d}": measure(context, (n, d), seeds, r_version is not None)
        for (n, d), seeds in context.pick(SHAPES, ((QUICK_SHAPE, 1),))
    }
    tables = {}
    for size, trials in by_shape.items():
        tables[f"Excess at {size}, mean of {trials.seed.nunique()} seeds"] = excesses(trials)
        tables[f"Time at {size}"] = times(trials)
    notes = [f"{METHOD} {about_r}"]
    return Report(pd.concat(by_shape.values()), tables, plot(by_shape), notes)
