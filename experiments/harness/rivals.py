"""The estimators that people use today, each as a function from rows to a covariance."""

import functools
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2
from sklearn.covariance import MinCovDet
from statsmodels.robust.covariance import cov_ogk, cov_tyler, mahalanobis

from experiments.harness.timing import PATIENCE, REPEATS, best_time, timed

R_SCRIPT = Path(__file__).with_name("robustbase.R")
# About the precision of float32 rows. The default, 1e-13, would only make Tyler's estimator slower.
TYLER_TOLERANCE = 1e-6


class Series(NamedTuple):
    """One estimator on a list of tables. A covariance that it failed to give is NaN."""

    covariances: list[np.ndarray]
    cold: float  # seconds of the first call
    warm: list[float]


def min_cov_det(x: np.ndarray) -> MinCovDet:
    return MinCovDet(random_state=0).fit(x.astype(np.float64))


def mcd(x: np.ndarray) -> np.ndarray:
    return min_cov_det(x).covariance_


def ogk(x: np.ndarray) -> np.ndarray:
    return cov_ogk(x.astype(np.float64)).cov


def tyler(x: np.ndarray) -> np.ndarray:
    """Tyler's shape about the columns' medians, scaled to a Gaussian's median distance."""
    rows = x.astype(np.float64) - np.median(x, axis=0)
    rows = rows[rows.any(axis=1)]  # a row at the centre has no direction
    shape = cov_tyler(rows, eps=TYLER_TOLERANCE).cov
    return (
        shape * np.median(mahalanobis(rows, cov_inv=np.linalg.inv(shape))) / chi2.median(len(shape))
    )


def or_nan(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The function's covariance, or NaN if it fails."""
    try:
        return np.asarray(function(x))
    except np.linalg.LinAlgError:
        return np.full((x.shape[1], x.shape[1]), np.nan)


def run_python(function: Callable[[np.ndarray], np.ndarray], tables: list[np.ndarray]) -> Series:
    attempt = functools.partial(or_nan, function)
    # The attacks are meant to make estimators struggle, and the errors show where they did.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        _, cold = timed(attempt, tables[0])
        covariances, warm = zip(*(best_time(attempt, x) for x in tables), strict=True)
    return Series(list(covariances), cold, list(warm))


def r_version() -> str | None:
    """The versions of R and robustbase, or None if either is missing."""
    if shutil.which("Rscript") is None:
        return None
    query = (
        'cat("R", format(getRversion()), "with robustbase", format(packageVersion("robustbase")))'
    )
    answer = subprocess.run(["Rscript", "-e", query], capture_output=True, text=True)
    return answer.stdout if answer.returncode == 0 else None


def run_r(function: str, tables: list[np.ndarray]) -> Series:
    """robustbase's `covMcd` or `covOGK`, timed inside R."""
    n, d = tables[0].shape
    with tempfile.TemporaryDirectory() as folder:
        source, results = Path(folder, "tables"), Path(folder, "results")
        np.array(tables, np.float64).tofile(source)
        arguments = (function, source, results, len(tables), n, d, REPEATS, PATIENCE)
        subprocess.run(["Rscript", R_SCRIPT, *map(str, arguments)], check=True)
        values = np.fromfile(results)
    records = values[1:].reshape(len(tables), 1 + d * d)
    return Series(list(records[:, 1:].reshape(-1, d, d)), values[0], list(records[:, 0]))
