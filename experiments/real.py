"""On real tables, does the default leave good rows alone, and still remove planted ones?"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

import jaxcov
from experiments.harness import figures, rivals
from experiments.harness.context import Context
from experiments.harness.errors import covariance, error
from experiments.harness.report import Report, pivot
from experiments.harness.samples import ATTACKS, Sample
from experiments.harness.tables import CLASSES, TABLES, with_rare_class
from jaxcov.metrics import multiplicative_error

EPS = 0.1
PLANTED = (
    "clean",
    "far_cluster",
    "shell",
    "point_mass",
    "many_directions",
    "ladder",
    "hidden_direction",
)
DEFAULT = "jaxcov"


def errors(table: str, attack: str, seed: int) -> Iterator[dict[str, object]]:
    rows = TABLES[table]()
    # The attacks work in float32, so they get standardised columns.
    rows = ((rows - rows.mean(0)) / rows.std(0)).astype(np.float32)
    x, bad = map(np.asarray, ATTACKS[attack](jax.random.key(seed), rows, EPS))
    sample = Sample(x, bad, covariance(x[~bad]), EPS, attack, seed)
    default, gaussian = (jaxcov.robust_covariance(x, EPS, model=m) for m in ("auto", "gaussian"))
    estimates = {
        DEFAULT: (default.covariance, default.outliers),
        'jaxcov, model="gaussian"': (gaussian.covariance, gaussian.outliers),
        "sample covariance": (covariance(x), np.zeros(len(x), bool)),
    }
    peer = rivals.min_cov_det(x)
    estimates["MinCovDet"] = (peer.covariance_, ~peer.support_)
    for method, (estimate, flagged) in estimates.items():
        measured = {
            "error": error(multiplicative_error, estimate, sample),
            "good rows flagged": float(np.asarray(flagged)[~bad].mean()),
        }
        yield {"table": table, "method": method} | sample.labels | measured


def rankings(table: str, seed: int) -> Iterator[dict[str, object]]:
    x, rare = with_rare_class(table, seed)
    scores = {
        DEFAULT: jaxcov.robust_covariance(x, EPS).outlier_scores(x),
        "MinCovDet": rivals.min_cov_det(x).dist_,
        "IsolationForest": -IsolationForest(random_state=0).fit(x).score_samples(x),
    }
    for method, values in scores.items():
        yield {"table": table, "method": method, "seed": seed, "auc": roc_auc_score(rare, values)}


def run(context: Context) -> Report:
    seeds = range(context.pick(3, 1))
    planted, ranked = [], []
    # MinCovDet warns of the singular cores that it finds in discrete columns.
    with warnings.catch_warnings(action="ignore"):
        for table in context.track(context.pick(list(TABLES), ["diabetes"]), "tables"):
            for attack in context.pick(PLANTED, ("clean", "shell")):
                planted += [row for seed in seeds for row in errors(table, attack, seed)]
        for table in context.pick(list(CLASSES), []):
            ranked += [row for seed in seeds for row in rankings(table, seed)]
    trials = pd.DataFrame(planted)
    clean = trials[trials.attack == "clean"]

    figure, (panel,) = figures.panels(1, f"Real tables with planted rows, eps = {EPS}", 5)
    figures.dots(panel, trials, "attack", "error")
    figures.excess_axis(panel.xaxis, "error against the good rows' own covariance")
    tables = {
        "Mean error against the good rows' own covariance": pivot(
            trials, "attack", "method", "error"
        ),
        "Share of rows flagged with nothing planted": pivot(
            clean, "table", "method", "good rows flagged"
        ).drop(columns="sample covariance"),
    }
    if ranked:
        tables["AUC for a class thinned to 5%"] = pivot(
            pd.DataFrame(ranked), "table", "method", "auc"
        )
    notes = [
        "The tables ship with scikit-learn and statsmodels, and so do their classes. For the "
        "errors, digits is reduced to 16 components, breast cancer to its first 10 columns, and "
        "long tables "
        f"to 4000 rows. Attacks replace {EPS:.0%} of the rows, in the table's own whitened "
        f"coordinates. Numbers are means over {len(seeds)} seeds; bars span tables and seeds."
    ]
    return Report(pd.DataFrame(planted + ranked), tables, figure, notes)
