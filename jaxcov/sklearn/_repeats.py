"""Small tables whose rows come in copies, as after a bootstrap.

With few rows a cutoff rests on each row's distance from the others. A row lies at no distance from
its own copy, so the cutoff would come out far too low, and every new row would be flagged. One row
with the copies' weight is left out whole.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov import CovarianceFit
from jaxcov._models.few_rows import most_rows

# With more copies of a typical row the table is discrete, and new rows repeat the old ones.
MOST_COPIES = 4


class Merged(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    places: np.ndarray  # of each given row among `rows`, or -1 if it has no weight

    def for_given_rows(self, fit: CovarianceFit) -> CovarianceFit:
        weights = np.where(self.places < 0, 0, np.asarray(fit.weights)[self.places])
        return dataclasses.replace(
            fit, weights=jnp.asarray(weights), _weightless=jnp.asarray(np.sum(self.places < 0))
        )


def merged(x: np.ndarray, sample_weight: Any) -> Merged | None:
    """The distinct rows in a fixed order, or None if the table is to be fitted as it is.

    Copies among a minority stay apart, since they may be an attack, which is found by its count.
    """
    weights = np.ones(len(x)) if sample_weight is None else np.asarray(sample_weight)
    if weights.shape != x.shape[:1] or weights.dtype.kind not in "biuf":
        return None
    present = weights > 0
    is_valid = np.isfinite(weights).all() and (weights >= 0).all()
    most = most_rows(x.shape[1])
    if not (is_valid and 0 < present.sum() <= MOST_COPIES * most and np.isfinite(x).all()):
        return None
    rows, inverse, copies = np.unique(x[present], axis=0, return_inverse=True, return_counts=True)
    inverse = inverse.ravel()
    is_repeated = 2 <= np.median(copies[inverse]) <= MOST_COPIES
    is_merged_already = sample_weight is not None and copies.max() == 1
    if not (2 <= len(rows) <= most and (is_repeated or is_merged_already)):
        return None
    places = np.full(len(x), -1)
    places[present] = inverse
    return Merged(rows, np.bincount(inverse, weights[present].astype(float)), places)
