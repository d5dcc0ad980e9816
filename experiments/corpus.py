"""On published tables, with accidents or attacks planted, how do error and time compare?"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxcov
from experiments.harness import figures, published, rivals
from experiments.harness.context import Context
from experiments.harness.errors import covariance, error
from experiments.harness.report import Report, pivot
from experiments.harness.samples import ATTACKS, Sample
from experiments.harness.tables import TABLES
from experiments.harness.timing import best_time, timed
from jaxcov.metrics import multiplicative_error

EPS, SPOILT = 0.1, 0.05
PLANTED = ("far_cluster", "shell", "many_directions")
# An error over this is gross.
GROSS = 3.0
PEERS = {"sample covariance": covariance, "MinCovDet": rivals.mcd, "OGK": rivals.ogk}

jitted = jax.jit(lambda x: jaxcov.robust_covariance(x, EPS).covariance)


def eager(x: np.ndarray) -> jax.Array:
    return jaxcov.robust_covariance(x, EPS).covariance


def versions(rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each fault's name, the standardised table with that fault, and which rows have it."""
    centre, scale, count = rows.mean(0), rows.std(0), int(SPOILT * len(rows))
    standard = np.float32((rows - centre) / scale)
    yield "clean", standard, np.zeros(len(rows), bool)
    for name, spoil in published.ACCIDENTS.items():
        spoilt = rows.copy()
        spoil(np.random.default_rng(len(rows)), spoilt[:count])
        yield name, np.float32((spoilt - centre) / scale), np.arange(len(rows)) < count
    # The attacks compile for each shape, so they get a table of one of a few lengths.
    shorter = standard[: 1 << len(rows).bit_length() - 1]
    for name in PLANTED:
        yield name, *map(np.asarray, ATTACKS[name](jax.random.key(0), shorter, SPOILT))


def trials_on(table: str, rows: np.ndarray) -> Iterator[dict[str, object]]:
    for fault, x, bad in versions(rows):
        sample = Sample(x, bad, covariance(x[~bad]), EPS, fault, 0)
        for method, estimate in ({"jaxcov": eager} | PEERS).items():
            found = error(multiplicative_error, rivals.or_nan(estimate, x), sample)
            yield {"table": table, "fault": fault, "method": method, "error": found}


def times_on(table: str, rows: np.ndarray) -> Iterator[dict[str, object]]:
    """Under `jit` the table is padded to a power of two, so that few programs are compiled."""
    x = np.float32((rows - rows.mean(0)) / rows.std(0))
    padded = np.pad(x, ((0, -len(x) % (1 << len(x).bit_length())), (0, 0)), constant_values=np.nan)
    timed(jitted, padded)
    own = {"eager": best_time(eager, x)[1], "under jit": best_time(jitted, padded)[1]}
    for peer in "MinCovDet", "OGK":
        theirs = best_time(rivals.or_nan, PEERS[peer], x, patience=0.1)[1]
        for call, seconds in own.items():
            pair = f"{call}, beside {peer}"
            yield {"table": table, "pair": pair, "ms": 1000 * seconds, "ratio": theirs / seconds}


def figure_of(trials: pd.DataFrame) -> Figure:
    figure, (panel,) = figures.panels(1, f"{trials.table.nunique()} published tables", 5)
    figures.dots(panel, trials.assign(error=np.fmin(trials.error, GROSS)), "fault", "error")
    panel.set_xlabel(f"error against the good rows' covariance, up to {GROSS:g}: mean and range")
    return figure


def run(context: Context) -> Report:
    tables = {"diabetes": TABLES["diabetes"]()} if context.quick else dict(published.tables())
    errors, times = [], []
    # MinCovDet warns of the singular cores that it finds in rounded columns.
    with warnings.catch_warnings(action="ignore"):
        for name in context.track(list(tables), "tables"):
            errors += trials_on(name, tables[name])
            times += times_on(name, tables[name])
    trials = pd.DataFrame(errors)
    trials = trials.assign(gross=~(trials.error <= GROSS), capped=np.fmin(trials.error, GROSS))

    speed = pd.DataFrame(times).groupby("pair", sort=False)
    summary = {
        f"Mean error against the good rows' own covariance, each counted up to {GROSS:g}": pivot(
            trials, "fault", "method", "capped"
        ),
        f"Tables with an error over {GROSS:g}, or no answer": pivot(
            trials, "fault", "method", "gross", "sum"
        ),
        "Warm speed on the clean tables": speed.agg(
            **{
                "median, ms": ("ms", "median"),
                "times as fast: median": ("ratio", "median"),
                "least": ("ratio", "min"),
            }
        ),
    }
    notes = [
        f"The {len(tables)} tables are those of Rdatasets (Arel-Bundock) with 4 or 8 measured "
        f"columns, {published.FEWEST_ROWS} complete rows, and no row of leverage over "
        f"{published.MOST_LEVERAGE}, cut to {published.MOST_ROWS} rows. A fault takes {SPOILT:.0%} "
        f"of the rows, and eps is {EPS}. The default's constants were chosen on about half of "
        "these tables."
    ]
    return Report(pd.DataFrame(errors + times), summary, figure_of(trials), notes)
