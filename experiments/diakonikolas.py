"""The synthetic set-ups of "Being Robust (in High Dimensions) Can Be Practical".

The paper is by Diakonikolas, Kamath, Kane, Li, Moitra and Stewart (2017). The parameters are those
of testCode/testGaussianCov.m in the authors' repository, github.com/hoonose/robust-filter.
"""

import numpy as np
import pandas as pd
from scipy.stats import ortho_group

from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context
from experiments.harness.errors import covariance, score, unit
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import Sample

EPS = 0.05
COLUMNS = (10, 20, 30, 40, 50)
SET_UPS = ("isotropic", "spiked")
SPIKE = 100.0


def skewed_noise(rng: np.random.Generator, count: int, d: int) -> np.ndarray:
    """Uniform integers on three scales, all turned by one random rotation."""
    widths = [d // 2, d // 2 - 1, 1]
    limits, steps = np.repeat([1, 2, 100], widths), np.repeat([0.5, 0.8, 1.0], widths)
    rows = steps * rng.integers(-limits, limits, (count, d), endpoint=True)
    return rows @ ortho_group.rvs(d, random_state=rng)


def draw(set_up: str, d: int, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    n = round(0.5 * d / EPS**2)
    bad = rng.permutation(n) < round(EPS * n)
    variances = np.ones(d)
    variances[0] = SPIKE if set_up == "spiked" else 1
    x = rng.standard_normal((n, d)) * np.sqrt(variances)
    x[bad] = skewed_noise(rng, bad.sum(), d) if set_up == "spiked" else 0
    return Sample(x.astype(np.float32), bad, np.diag(variances), EPS, set_up, seed)


def run(context: Context) -> Report:
    seeds = context.pick(8, 2)
    rows = []
    for d in context.track(context.pick(COLUMNS, QUICK_SHAPE[1:]), "columns"):
        samples = [draw(set_up, d, seed) for set_up in SET_UPS for seed in range(seeds)]
        for sample, fit in zip(samples, fit_all(estimator(), samples, batched=False), strict=True):
            rows.append({"method": "Filter"} | score(fit.covariance, sample))
            rows.append({"method": "sample covariance"} | score(covariance(sample.x), sample))
    trials = pd.DataFrame(rows).rename(columns={"attack": "set-up"})
    trials["difference"] = trials.excess * unit(EPS)

    figure, axes = figures.panels(2, f"The set-ups of Diakonikolas et al. 2017, eps = {EPS}")
    for panel, (set_up, group) in zip(axes, trials.groupby("set-up"), strict=True):
        figures.curves(panel, group, "d", "excess", log=False)
        panel.set(title=set_up, xlabel="columns, d", ylabel=figures.EXCESS)
    figures.excess_axis(axes[1].yaxis)
    means = {
        name: pivot(trials, ["set-up", "d"], "method", name) for name in ("excess", "difference")
    }
    table = pd.concat([mean.add_prefix(f"{name}: ") for name, mean in means.items()], axis=1)
    notes = [
        "The difference is the authors' measure: the multiplicative error less that of the good "
        "rows alone. The excess is the same in units of eps·ln(1/eps). n = d/(2·eps²), jaxcov is "
        "not told that the mean is zero, and bars span the seeds.",
    ]
    return Report(trials, {f"Means of {seeds} seeds": table}, figure, notes)
