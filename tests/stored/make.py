"""Store fits with the jaxcov that is on the path: `python make.py ARCHIVE [EARLIER]`.

For each case the archive holds a pickle, a saved file, and 128 rows with the answers that the fit
gave. One fit of an earlier release's archive is opened and stored again.
"""

import io
import operator
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcov
from jaxcov import sklearn

FIELDS = """
    location weights outliers status.code certificate certified nonfinite_rows columns model
    covariance rank products trace.phase trace.bound trace.objective trace.threshold trace.steps
    trace.dual_steps error_bound sampled_rows shrinkage cell_scores score_cutoff
    components variances total_variance within_cutoff from_cutoff
    covariance_ location_ support_ offset_ components_
"""
METHODS = """
    mahalanobis outlier_scores transform distance_within distance_from predict score_samples
"""
# Each of these compiles a program, so only some cases have them.
FURTHER = {
    "forms and clusters": "predict_outliers direction_scores whiten contributions precision",
    "groups": "predict_outliers direction_scores p_values",
    "gross values": "predict_outliers p_values",
    "ambiguous": "predict_outliers",
    "elliptical": "predict_outliers direction_scores whiten",
    "gaussian": "predict_outliers direction_scores whiten",
    "primal-dual": "predict_outliers direction_scores whiten",
    "singular": "predict_outliers",
    "holes": "impute",
    "cells": "score_cells",
}

rng = np.random.default_rng(0)
x = rng.standard_normal((128, 3)).astype(np.float32)
x[:8], x[8:12, 0] = [2.5, 0, 0], [1e3, 2e3, 3e3, 4e3]
attacked = rng.standard_normal((2048, 3)).astype(np.float32)
attacked[:60], attacked[60:180, 1] = [2.5, 0, 0], rng.choice([-3.2, 3.2], 120)
skewed = np.exp(rng.standard_normal((512, 3)) / 2).astype(np.float32)
skewed[:30] = [9, 1, 1] + 0.1 * rng.standard_normal((30, 3))
holes = np.where(np.arange(384).reshape(128, 3) % 17 == 0, np.nan, x)
singular = np.column_stack([x[:, :2], x[:, 0] + x[:, 1] + 50 * (np.arange(128) % 40 == 20)])
singular = singular.astype(np.float32)
start = 1.7e9 + 1e7 * rng.standard_normal(128)
times = np.column_stack([start, start + 1 + 0.1 * rng.standard_normal(128), x[:, 1]])
gross = np.column_stack([attacked[256:768, 2], np.exp(attacked[1024:1536, :2])])
gross[:8:4, 0] = [12, -14]
tailed = jaxcov.attacks.smear(
    jax.random.key(0), rng.standard_normal((2048, 8)), 0.1, replace="tail"
)
tailed = np.asarray(tailed.x)
batch = np.stack([x, skewed[:128]])
named = pd.DataFrame(x.astype(float) + 1e6, columns=["a", "größe", "x/y"])


def cases():
    """Each case's name, its fit or estimator, and the rows to ask it about."""
    fit = jaxcov.robust_covariance
    yield "gaussian", fit(x), x
    yield "forms and clusters", fit(attacked), attacked[::16]
    yield "elliptical", fit(x, model="elliptical"), x
    yield "primal-dual", fit(x, solver=jaxcov.PrimalDual(trace=True)), x
    yield "singular", fit(singular), singular
    yield "additive", jaxcov.robust_covariance_additive(x), x
    yield "crude", jaxcov.robust_covariance_crude(x), x
    yield "mean", jaxcov.robust_mean(x), x
    yield "batch", jax.vmap(fit)(batch), batch
    yield "RobustCovariance", sklearn.RobustCovariance().fit(x), x
    detector = sklearn.RobustOutlierDetector(contamination=0.02, solver=jaxcov.Filter())
    yield "RobustOutlierDetector", detector.fit(x), x
    if not hasattr(jaxcov, "load"):
        return
    yield "groups", fit(skewed), skewed[::4]
    yield "gross values", fit(gross), gross[::4]
    yield "ambiguous", fit(tailed), tailed[::16]
    yield "detector of groups", sklearn.RobustOutlierDetector().fit(skewed), skewed[::4]
    detector = sklearn.RobustOutlierDetector(contamination=0.12)
    yield "detector of a share", detector.fit(skewed), skewed[::4]
    yield "few rows", fit(x[11:16], 0.25), x
    yield "holes", fit(holes, incomplete="use"), holes
    yield "cells", jaxcov.robust_covariance_cellwise(holes), holes
    yield "weighted and shrunk", fit(x, shrinkage=0.2, sample_weight=np.arange(128) % 4), x
    yield "float64 refit", fit(times), times
    yield "named columns", fit(named), named.to_numpy()
    yield "components", jaxcov.robust_pca(x, 2), x
    yield "RobustPCA", sklearn.RobustPCA(2).fit(x), x
    for earlier in sys.argv[2:]:
        with zipfile.ZipFile(earlier) as archive:
            yield "stored again", pickle.loads(archive.read("singular.pickle")), singular


def answers(owner, rows, names):
    for name in names.split():
        try:
            value = operator.attrgetter(name)(owner)
        except AttributeError:
            continue
        if value is not None:
            yield name, np.asarray(value(rows) if callable(value) else value)


with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
    for name, owner, rows in cases():
        print(name, repr(owner), sep="\n", flush=True)
        archive.writestr(f"{name}.pickle", pickle.dumps(owner))
        given = dict(answers(owner, rows, FIELDS + METHODS + FURTHER.get(name, "")))
        np.savez(buffer := io.BytesIO(), rows=rows, **given)
        archive.writestr(f"{name}.npz", buffer.getvalue())
        if hasattr(owner, "save"):
            with tempfile.TemporaryDirectory() as folder:
                owner.save(path := Path(folder, "fit"))
                archive.writestr(f"{name}.jaxcov", path.read_bytes())
