"""What a user should know about a table's numbers before trusting a fit to them."""

import re

import numpy as np

from jaxcov._cli.tables.table import ReadOptions, TableError, counted, listed, quoted

_DATE_NAME = re.compile(r"(?:^|[\W_])(?:date|datum|day)(?:$|[\W_])", re.IGNORECASE)
# Shorter runs of consecutive whole numbers are often real values.
_SHORTEST_COUNTER = 10


def describe_values(values: np.ndarray, columns: list[str], options: ReadOptions) -> list[str]:
    """Notices of missing values and of columns that look like no measurement."""
    notices = []
    gaps = ~np.isfinite(values)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    counts = gaps.sum(axis=0)
    worst = [j for j in np.argsort(-counts, kind="stable")[:5] if counts[j]]
    where = ", ".join(f"{counts[j]:,} in {quoted(columns[j])}" for j in worst)
    complete = len(values) - len(incomplete)
    is_fitted = options.reference is None
    if is_fitted and options.uses_holes and (filled := np.sum(~gaps.all(axis=1))) < 2:
        raise TableError(f"a covariance needs at least 2 rows, and the table has {filled}.")
    if is_fitted and not options.uses_holes and complete < 2:
        remedy = "Pass --incomplete use, or leave columns out with --exclude."
        cause = f" Values are missing: {where}. {remedy}" if worst else ""
        raise TableError(
            f"a covariance needs at least 2 complete rows, and the table has {complete}.{cause}"
        )
    if incomplete.size and not options.uses_holes:
        notices.append(
            f"Not used, for a missing or infinite value: {counted(len(incomplete), 'row')} "
            f"({listed((incomplete + 1).tolist())}); {where}."
        )
    if not is_fitted:
        return notices
    for name, column in zip(columns, values.T, strict=True):
        if _is_counter(column):
            notices.append(
                f"{quoted(name)} counts the rows, yet is fitted. See --label, --exclude."
            )
        elif _DATE_NAME.search(name):
            notices.append(f"{quoted(name)} is fitted as numbers. If it is dates, see --exclude.")
    return notices


def _is_counter(column: np.ndarray) -> bool:
    if len(column) < _SHORTEST_COUNTER or column[1] != column[0] + 1 or column[1] == column[0]:
        return False
    return bool(np.array_equal(column, column[0] + np.arange(len(column))))
