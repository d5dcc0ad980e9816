"""A saved fit, and new rows scored by it."""

import numpy as np

import jaxcov
from jaxcov import CovarianceFit
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.analysis.scoring import score_rows
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.files.tables.table import counted, listed
from jaxcov._fits.base import FAILED


def load_reference(path: str) -> CovarianceFit:
    try:
        fit = jaxcov.load(path)
    except OSError as error:
        raise TableError(f"{path}: cannot read the fit: {error.strerror or error}.") from None
    except ValueError as error:
        raise TableError(f"{error} The fit comes first, from jaxcov fit --save FIT.") from None
    if not isinstance(fit, CovarianceFit):
        raise TableError(f"{path} holds a {type(fit).__name__}, and scoring needs a covariance.")
    if np.ndim(fit.location) != 1:
        raise TableError(f"{path} holds a batch of fits, and scoring needs a single one.")
    if int(fit.status) & FAILED:
        raise TableError(f"{path} holds a fit that failed ({fit.status.name}).")
    return fit


def score_new_rows(source: str, table: Table, fit: CovarianceFit, path: str) -> Analysis:
    if fit.columns is None:
        table = _by_position(source, table, len(fit.location))
    analysis = score_rows(source, table, fit, reference=path)
    if not analysis.used.any():
        gaps = (~np.isfinite(table.values)).sum(axis=0)
        names = [table.columns[j] for j in np.argsort(-gaps, kind="stable") if gaps[j]]
        raise TableError(
            f"{source}: no row can be scored, for missing values in {listed(names)}. A fit that "
            "is made with --incomplete use scores any row that has a value."
        )
    return analysis


def _by_position(source: str, table: Table, width: int) -> Table:
    if len(table.columns) != width:
        raise TableError(
            f"{source}: the fit has {counted(width, 'column')} without names, and this table has "
            f"{len(table.columns):,}. Save the fit with names: fit.with_columns(names).save(path)."
        )
    return table.with_notice(
        f"The fit's columns have no names, and were taken to be {listed(table.columns)}."
    )
