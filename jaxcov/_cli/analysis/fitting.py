"""The fit of a table, and what a fit says about a table's rows, fitted or new."""

from functools import partial

import jax
import numpy as np

import jaxcov
from jaxcov import CellwiseFit, CovarianceFit
from jaxcov._cli.analysis.groups import by_group
from jaxcov._cli.analysis.result import Analysis, CellScores
from jaxcov._cli.analysis.settings import Settings, as_flag
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.files.tables.table import counted
from jaxcov._estimators import wide
from jaxcov._estimators.verdicts import FEWEST_IN_A_GROUP, judge
from jaxcov._estimators.wide import ComponentScores
from jaxcov._fits.tables import NamedRows
from jaxcov._models.cells import CUTOFF
from jaxcov._status import FAILED, explain


def score_rows(
    source: str,
    table: Table,
    fit: CovarianceFit,
    *,
    settings: Settings | None = None,
    reference: str | None = None,
    components: ComponentScores | None = None,
    judges_incomplete: bool = True,
    false_alarm_rate: float | None = None,
) -> Analysis:
    """Give the `settings` that fitted these rows, or the file of a `reference` fit."""
    values, used = table.values, table.usable_rows(uses_incomplete=judges_incomplete)
    cells, cleaned = None, None
    if isinstance(fit, CellwiseFit):
        cell_scores = np.asarray(fit.score_cells(values))
        cells = CellScores(scores=cell_scores, flagged=np.abs(cell_scores) > CUTOFF)
        cleaned = np.array(fit.impute(values, outliers=True))
    elif fit._uses_incomplete:
        cleaned = np.array(fit.impute(values))
    if cleaned is not None:
        cleaned[~np.isfinite(values).any(axis=1)] = np.nan
        _round_replaced(cleaned, values, fit)
    fitted = table.usable_rows(uses_incomplete=fit._uses_incomplete) & (settings is not None)
    ranking = None if components is None else components.poison
    found = judge(
        fit, values, used, fitted=fitted, false_alarm_rate=false_alarm_rate, ranking=ranking
    )
    return Analysis(
        source=source,
        table=table,
        settings=settings,
        reference=reference,
        fit=jax.device_get(fit._precise),
        used=used,
        outliers=found.flagged,
        weights=np.asarray(fit.weights) if settings else None,
        distances=found.distances,
        scores=found.scores,
        cutoff=found.cutoff,
        false_alarm_rate=false_alarm_rate,
        shares=found.shares,
        causes=found.causes,
        cells=cells,
        cleaned=cleaned,
        components=components,
    )


def _round_replaced(cleaned: np.ndarray, values: np.ndarray, fit: CovarianceFit) -> None:
    """A predicted cell keeps a ten-thousandth of its column's spread, and no digits of noise."""
    with np.errstate(divide="ignore"):
        places = 4 - np.floor(
            np.log10(np.diag(np.asarray(fit._precise.covariance, np.float64))) / 2
        )
    for j in np.flatnonzero(np.isfinite(places)):
        rows = np.flatnonzero(cleaned[:, j] != values[:, j])
        cleaned[rows, j] = [round(value, int(places[j])) for value in cleaned[rows, j].tolist()]


def fit_table(source: str, table: Table, settings: Settings) -> Analysis:
    """`settings` are the flags', with what they leave open."""
    if table.by is None:
        return _fit_rows(source, table, settings)

    def analyse(_: str, rows: Table) -> Analysis | str:
        usable = int(rows.usable_rows(uses_incomplete=settings.incomplete != "drop").sum())
        if usable < FEWEST_IN_A_GROUP:
            return f"is too small, with {counted(usable, 'row')} of the {FEWEST_IN_A_GROUP} needed"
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
    judges_incomplete = asked.incomplete != "drop"
    return score_rows(
        source,
        table,
        fit,
        settings=settings,
        components=scores,
        judges_incomplete=judges_incomplete,
    )


def _estimate(
    source: str, table: Table, settings: Settings, eps: float, sample_weight: np.ndarray | None
) -> CovarianceFit:
    by_rows = partial(jaxcov.robust_covariance, incomplete=settings.incomplete or "drop")
    fit = (jaxcov.robust_covariance_cellwise if settings.cells else by_rows)(
        NamedRows(table.values, table.columns),
        eps,
        sample_weight=sample_weight,
        shrinkage=settings.shrinkage or 0.0,
        assume_centered=settings.assume_centered,
        **settings.keywords(),
    )
    if int(fit.status) & FAILED:
        raise TableError(f"{source}: nothing could be estimated. {explain(fit.status, as_flag)}")
    return wide.compact(fit)
