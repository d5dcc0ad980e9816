"""What a call outside `jit` costs. Each function is meant for a process of its own."""

import functools
from typing import Any

import numpy as np

import jaxcov
from experiments.harness.context import Shape
from experiments.harness.timing import peak_bytes, timed
from jaxcov.sklearn import RobustCovariance

BLOCK = 10_000


def first_calls(shape: Shape, skewed: bool) -> dict[str, float]:
    def use(x: np.ndarray) -> Any:
        fit = jaxcov.robust_covariance(x)
        return fit.covariance, fit.outliers, fit.outlier_scores(x), fit.mahalanobis(x)

    x = np.random.default_rng(0).standard_normal(shape)
    x = np.exp(x / 2) if skewed else x
    return {"first": timed(use, x)[1], "other": timed(use, x[: len(x) * 9 // 10])[1]}


def _table(shape: Shape, dtype: type, missing: float) -> np.ndarray:
    """Gaussian rows, 5% of them in two point masses, made without a second copy."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape, dtype)
    x[::20] = 0
    x[::40, 0], x[20::40, 0] = np.sqrt(shape[1]), -np.sqrt(shape[1])
    for start in range(0, len(x) if missing else 0, BLOCK):
        block = x[start : start + BLOCK]
        block[rng.random(block.shape) < missing] = np.nan
    return x


def peak(shape: Shape, way: str) -> dict[str, float]:
    """The peak of a first call by the "function", by "scikit-learn", or with "missing cells"."""
    fit, dtype, missing = {
        "function": (jaxcov.robust_covariance, np.float32, 0),
        "missing cells": (
            functools.partial(jaxcov.robust_covariance, incomplete="use"),
            np.float32,
            0.1,
        ),
        "scikit-learn": (lambda x: RobustCovariance().fit(x).result_, np.float64, 0),
    }[way]
    imported = peak_bytes()
    x = _table(shape, dtype, missing)
    timed(fit, x)
    grown = peak_bytes() - imported
    return {"over input": grown / x.nbytes, "MB": grown / 1e6, "GB": peak_bytes() / 1e9}
