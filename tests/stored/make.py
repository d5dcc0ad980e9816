"""Store fits with the jaxcov that is on the path: `python make.py FILE`, in a released checkout."""

import gzip
import pickle
import sys

import numpy as np

import jaxcov
from jaxcov.sklearn import RobustCovariance, RobustOutlierDetector

x = np.random.default_rng(0).standard_normal((128, 3)).astype(np.float32)
x[:8], x[8:12, 0] = [2.5, 0, 0], [1e3, 2e3, 3e3, 4e3]
fits = {
    "gaussian": jaxcov.robust_covariance(x),
    "elliptical": jaxcov.robust_covariance(x, model="elliptical"),
    "primal-dual": jaxcov.robust_covariance(x, solver=jaxcov.PrimalDual(trace=True)),
}
methods = ["mahalanobis", "outlier_scores", "predict_outliers", "whiten", "direction_scores"]
detector = RobustOutlierDetector(contamination=0.02, solver=jaxcov.Filter()).fit(x)
covariance = RobustCovariance().fit(x)
stored = {
    name: (fit, {method: np.asarray(getattr(fit, method)(x)) for method in methods})
    for name, fit in fits.items()
} | {
    "detector": (
        detector,
        {"predict": detector.predict(x), "score_samples": detector.score_samples(x)},
    ),
    "covariance": (covariance, {"mahalanobis": covariance.mahalanobis(x)}),
    "mean": (jaxcov.robust_mean(x), {}),
}
with gzip.open(sys.argv[1], "wb") as file:
    pickle.dump((x, stored), file)
