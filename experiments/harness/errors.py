"""Errors in float64, beside those of the good rows' own covariance."""

from collections.abc import Callable

import jax
import numpy as np

from experiments.harness.samples import Sample
from jaxcov import metrics


def covariance(x: np.ndarray) -> np.ndarray:
    return np.cov(x, rowvar=False)


def unit(eps: float) -> float:
    """eps·ln(1/eps), the paper's error rate and the unit of excess."""
    return -eps * np.log(eps)


def error(metric: Callable[..., jax.Array], estimate: np.ndarray, sample: Sample) -> float:
    with jax.enable_x64(True):
        return float(metric(np.asarray(estimate, np.float64), sample.truth))


def score(
    estimate: np.ndarray,
    sample: Sample,
    metric: Callable[..., jax.Array] = metrics.multiplicative_error,
) -> dict[str, object]:
    """The sample's labels, the estimate's error and its excess."""
    own, reference = (error(metric, each, sample) for each in (estimate, covariance(sample.good)))
    return sample.labels | {"error": own, "excess": (own - reference) / unit(sample.eps)}
