"""What a fit says about a table's rows, whether it was made from them or not."""

import numpy as np

from jaxcov import CellwiseFit, CovarianceFit
from jaxcov._cli.analysis.result import Analysis, CellScores
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import Table
from jaxcov._estimators.verdicts import judge
from jaxcov._estimators.wide import ComponentScores
from jaxcov._fits.inspection import uses_holes
from jaxcov._models.cells import CUTOFF


def score_rows(
    source: str,
    table: Table,
    fit: CovarianceFit,
    *,
    settings: Settings | None = None,
    reference: str | None = None,
    components: ComponentScores | None = None,
    judges_holes: bool = True,
    false_alarm_rate: float | None = None,
) -> Analysis:
    """Give the `settings` that fitted these rows, or the file of a `reference` fit."""
    values, used = table.values, table.usable_rows(uses_holes=judges_holes)
    cells, cleaned = None, None
    if isinstance(fit, CellwiseFit):
        cell_scores = np.asarray(fit.score_cells(values))
        cells = CellScores(scores=cell_scores, flagged=np.abs(cell_scores) > CUTOFF)
        cleaned = np.array(fit.impute(values, outliers=True))
    elif uses_holes(fit):
        cleaned = np.array(fit.impute(values))
    if cleaned is not None:
        cleaned[~np.isfinite(values).any(axis=1)] = np.nan
        _round_replaced(cleaned, values, fit)
    fitted = table.usable_rows(uses_holes=uses_holes(fit))
    removed = fitted & np.asarray(fit.outliers) if settings else False
    ranking = None if components is None else components.poison
    found = judge(
        fit, values, used, removed=removed, false_alarm_rate=false_alarm_rate, ranking=ranking
    )
    return Analysis(
        source=source,
        table=table,
        settings=settings,
        reference=reference,
        fit=fit._on_host(),
        used=used,
        outliers=found.flagged & (settings is None or settings.eps > 0),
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
        places = 4 - np.floor(np.log10(np.diag(np.asarray(fit.covariance, np.float64))) / 2)
    for j in np.flatnonzero(np.isfinite(places)):
        rows = np.flatnonzero(cleaned[:, j] != values[:, j])
        cleaned[rows, j] = [round(value, int(places[j])) for value in cleaned[rows, j].tolist()]
