"""Small tables whose rows come in copies, as after a bootstrap.

With few rows a cutoff rests on each row's distance from the others. A row lies at no distance from
its own copy, so the cutoff would come out far too low, and every new row would be flagged. One row
with the copies' weight is left out whole.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcov._estimators.arguments import working_type
from jaxcov._fits.base import BY_ROW, F
from jaxcov._fits.tables import as_weights
from jaxcov._models.few_rows import most_rows

# With more copies of a typical row the table is discrete, and new rows repeat the old ones.
MOST_COPIES = 4


class DistinctRows(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    places: np.ndarray  # of each given row among `rows`, or -1 if it has no weight

    def for_given_rows(self, fit: F) -> F:
        is_absent = self.places < 0
        given = {
            name: np.where(is_absent, name == "_outliers", np.asarray(values)[self.places])
            for name, values in vars(fit).items()
            if name in BY_ROW
        }
        given["_weightless_rows"] = is_absent.sum()
        return dataclasses.replace(fit, **jax.device_put(given))


def distinct_rows(x: np.ndarray, sample_weight: ArrayLike | None) -> DistinctRows | None:
    """The distinct rows in a fixed order, or None if the table is to be fitted as it is.

    Copies among a minority stay apart, since they may be an attack, which is found by its count.
    """
    checked = as_weights(sample_weight, len(x), working_type(x.dtype))
    weights = np.ones(len(x)) if checked is None else np.asarray(checked, np.float64)
    present, most = weights > 0, most_rows(x.shape[1])
    if present.sum() > MOST_COPIES * most or not np.isfinite(x).all():
        return None
    rows, inverse, copies = np.unique(x[present], axis=0, return_inverse=True, return_counts=True)
    inverse = inverse.ravel()
    is_repeated = 2 <= np.median(copies[inverse]) <= MOST_COPIES
    is_merged_already = sample_weight is not None and copies.max() == 1
    if not (2 <= len(rows) <= most and (is_repeated or is_merged_already)):
        return None
    places = np.full(len(x), -1)
    places[present] = inverse
    return DistinctRows(rows=rows, weights=np.bincount(inverse, weights[present]), places=places)
