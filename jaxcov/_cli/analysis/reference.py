"""A saved fit, and new rows scored by it."""

import warnings
from dataclasses import replace

import numpy as np

import jaxcov
from jaxcov import CovarianceFit
from jaxcov._cli.analysis.fitting import score_rows
from jaxcov._cli.analysis.groups import by_group
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.files.tables.table import counted, listed
from jaxcov._fits.storing import FitsByGroup
from jaxcov._status import FAILED

_NEW = "is new: the reference has no fit for it"


def load_reference(path: str) -> CovarianceFit | FitsByGroup:
    try:
        found = jaxcov.load(path)
    except OSError as error:
        raise TableError(f"{path}: cannot read the fit: {error.strerror or error}.") from None
    except ValueError as error:
        raise TableError(f"{error} The fit comes first, from jaxcov fit --save FIT.") from None
    for fit in fits_of(found):
        if not isinstance(fit, CovarianceFit):
            raise TableError(
                f"{path} holds a {type(fit).__name__}, and scoring needs a covariance."
            )
        if np.ndim(fit.location) != 1:
            raise TableError(f"{path} holds a batch of fits, and scoring needs a single one.")
        if int(fit.status) & FAILED:
            raise TableError(f"{path} holds a fit that failed ({fit.status.name}).")
    return found


def fits_of(reference: CovarianceFit | FitsByGroup) -> list[CovarianceFit]:
    return list(reference.values()) if isinstance(reference, FitsByGroup) else [reference]


def score_new_rows(
    source: str, table: Table, reference: CovarianceFit | FitsByGroup, path: str, rate: float | None
) -> Analysis:
    def score(rows: Table, fit: CovarianceFit) -> Analysis:
        return score_rows(source, rows, fit, reference=path, false_alarm_rate=rate)

    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*extrapolation")
        if isinstance(reference, FitsByGroup):
            analysis = by_group(
                source,
                table,
                lambda name, rows: score(rows, reference[name]) if name in reference else _NEW,
            )
        else:
            is_named = reference.columns is not None
            rows = table if is_named else _by_position(source, table, len(reference.location))
            analysis = score(rows, reference)
    if not analysis.used.any():
        raise TableError(
            f"{source}: no row can be scored, since {listed(table.columns)} are empty."
        )
    # Each group repeats a warning with its own figures, which follow the colon.
    warned: dict[str, str] = {}
    for message in (str(warning.message) for warning in caught):
        warned.setdefault(message.partition(":")[0], message)
    notices = [*analysis.table.notices, *warned.values()]
    return replace(analysis, table=replace(analysis.table, notices=notices))


def _by_position(source: str, table: Table, width: int) -> Table:
    if len(table.columns) != width:
        raise TableError(
            f"{source}: the fit has {counted(width, 'column')} without names, and this table has "
            f"{len(table.columns):,}. Save the fit with names: fit.with_columns(names).save(path)."
        )
    return table.with_notice(
        f"The fit's columns have no names, and were taken to be {listed(table.columns)}."
    )
