"""The fit of a table."""

from functools import partial

import numpy as np

import jaxcov
from jaxcov import CovarianceFit
from jaxcov._cli.analysis.advice import as_flags
from jaxcov._cli.analysis.groups import by_group
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.analysis.scoring import score_rows
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.files.tables.table import counted
from jaxcov._estimators import wide
from jaxcov._estimators.grouping import FEWEST_ROWS
from jaxcov._estimators.overflow import fit_in_range
from jaxcov._fits.base import FAILED
from jaxcov._fits.naming import NamedRows


def fit_table(source: str, table: Table, settings: Settings) -> Analysis:
    """`settings` are the flags', with what they leave open."""
    if table.by is None:
        return _fit_rows(source, table, settings)

    def analyse(_: str, rows: Table) -> Analysis | str:
        usable = int(rows.usable_rows(uses_holes=settings.incomplete != "drop").sum())
        if usable < FEWEST_ROWS:
            return f"is too small, with {counted(usable, 'row')} of the {FEWEST_ROWS} needed"
        try:
            return _fit_rows(source, rows, settings)
        except ValueError as error:
            return f"cannot be fitted: {str(error).rstrip('.')}"

    return by_group(source, table, analyse)


def _fit_rows(source: str, table: Table, asked: Settings) -> Analysis:
    settings = asked.for_table(table)
    eps, estimate = settings.eps, partial(_estimate, source, table, settings)
    fit = estimate(eps, None if table.weights is None else table.weights.values)
    scores = None
    if settings.uses_components:
        scores = wide.component_scores(table.values, eps, rank=settings.rank, **settings.keywords())
        if scores is None:
            table = table.with_notice(
                "The values are too large or too small for principal components."
            )
        else:
            fit = wide.without_further_outliers(fit, table.values, scores, eps, estimate)
    judges_holes = asked.incomplete != "drop"
    return score_rows(
        source, table, fit, settings=settings, components=scores, judges_holes=judges_holes
    )


def _estimate(
    source: str, table: Table, settings: Settings, eps: float, sample_weight: np.ndarray | None
) -> CovarianceFit:
    def estimate(values: np.ndarray) -> CovarianceFit:
        by_rows = partial(jaxcov.robust_covariance, incomplete=settings.incomplete or "drop")
        return (jaxcov.robust_covariance_cellwise if settings.cells else by_rows)(
            NamedRows(values, table.columns),
            eps,
            sample_weight=sample_weight,
            shrinkage=settings.shrinkage or 0.0,
            assume_centered=settings.assume_centered,
            **settings.keywords(),
        )

    fit = fit_in_range(estimate, table.values, centered=settings.assume_centered)
    if int(fit.status) & FAILED:
        raise TableError(f"{source}: nothing could be estimated. {as_flags(fit.status.message)}")
    return fit
