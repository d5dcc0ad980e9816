"""Whether a table's rows fall into groups that one of its columns names."""

from collections.abc import Mapping

import numpy as np

# A group can be fitted by itself from this many rows on, and is worth it from so many per column.
FEWEST_ROWS, ROWS_PER_COLUMN = 8, 3
# A column explains groups if it accounts for this share of some fitted column's variance, or of
# the flags'; and if this share of the rows are in groups that are worth a fit.
EXPLAINED, COVERED = 0.6, 0.9
# Values are clipped at this quantile and its mirror, so that no far row decides.
CLIPPED = 0.01


def _explained(x: np.ndarray, codes: np.ndarray) -> float:
    """The largest share of a column's variance that lies between the groups, beyond chance."""
    best = 0.0
    for column in x.T:
        values, own = column[np.isfinite(column)], codes[np.isfinite(column)]
        counts = np.bincount(own)
        spare = len(values) - np.count_nonzero(counts)
        if 2 * len(values) > len(column) and spare > 0 and np.ptp(values) > 0:
            values = (values - values[0]) / np.ptp(values)
            within = values - (np.bincount(own, values) / np.maximum(counts, 1))[own]
            best = max(best, 1 - within @ within / spare / values.var(ddof=1))
    return best


def explaining_column(
    x: np.ndarray, flagged: np.ndarray, labels: Mapping[str, np.ndarray], fitted: list[str]
) -> str | None:
    """The one among `labels` that best sets the rows apart, if any does. `fitted` names x's."""
    x = np.ma.masked_invalid(x).filled(np.nan)
    seen = np.isfinite(x).any(0)
    bounds = np.nanquantile(np.where(seen, x, 0), [CLIPPED, 1 - CLIPPED], axis=0)
    x = np.column_stack([np.clip(x, *bounds), flagged * (flagged.sum() >= FEWEST_ROWS)])
    merits = {}
    for name, cells in labels.items():
        _, codes, sizes = np.unique(cells, return_inverse=True, return_counts=True)
        is_worth = sizes >= max(FEWEST_ROWS, ROWS_PER_COLUMN * len(fitted))
        if is_worth.sum() > 1 and sizes[is_worth].sum() >= COVERED * len(x):
            merits[name] = _explained(x[:, [other != name for other in [*fitted, None]]], codes)
    best = max(merits, key=merits.__getitem__, default=None)
    return best if best is not None and merits[best] > EXPLAINED else None
