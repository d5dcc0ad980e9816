"""On real tables, how many good new rows are flagged at the rate that was asked for?"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.covariance import EllipticEnvelope, EmpiricalCovariance

import jaxcov
from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.report import Report, pivot
from experiments.harness.tables import TABLES

RATES = (0.01, 0.05)


def hotelling_alarms(old: np.ndarray, new: np.ndarray, rate: float) -> np.ndarray:
    """T² against its exact distribution for a new Gaussian row."""
    n, d = old.shape
    distances = EmpiricalCovariance().fit(old).mahalanobis(new)
    return stats.f.sf(distances * (n - d) / (d * (n + 1)), d, n - d) <= rate


def trial(table: str, seed: int) -> Iterator[dict[str, object]]:
    old, new = np.array_split(np.random.default_rng(seed).permutation(TABLES[table]()), 2)
    fit = jaxcov.robust_covariance(old)
    envelope = EllipticEnvelope(random_state=seed).fit(old)
    for rate in RATES:
        alarms = {
            "jaxcov": fit.predict_outliers(new, false_alarm_rate=rate),
            # This is the cutoff that `contamination=rate` sets.
            "EllipticEnvelope": envelope.mahalanobis(new) > np.quantile(envelope.dist_, 1 - rate),
            "plain T²": hotelling_alarms(old, new, rate),
        }
        for method, flagged in alarms.items():
            got = float(np.mean(np.asarray(flagged)))
            yield {"table": table, "seed": seed, "method": method, "asked": rate, "got": got}


def run(context: Context) -> Report:
    seeds = range(context.pick(10, 3))
    # MinCovDet warns of singular cores, and jaxcov of a rate that 89 rows do not resolve.
    with warnings.catch_warnings(action="ignore"):
        tables = context.track(context.pick(list(TABLES), ["breast cancer"]), "tables")
        trials = pd.DataFrame(
            [row for name in tables for seed in seeds for row in trial(name, seed)]
        )
    figure, panels = figures.panels(len(RATES), "False alarms among good new rows")
    summaries = {}
    for panel, rate in zip(panels, RATES, strict=True):
        own = trials[trials.asked == rate]
        figures.dots(panel, own, "table", "got")
        panel.axvline(rate, color="black", linewidth=1)
        panel.set_xlabel(f"share flagged, where {rate:.0%} was asked for")
        summaries[f"Share flagged at a rate of {rate}"] = pivot(own, "table", "method", "got")
    notes = [
        f"The tables are those of `real`. Each is split at random, {len(seeds)} times, into a half "
        "that is fitted and a half that is judged. Bars span the splits."
    ]
    return Report(trials, summaries, figure, notes)
