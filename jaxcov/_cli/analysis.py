"""The fit of a table and the measures of its rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

import jaxcov
from jaxcov import CellwiseFit, CovarianceFit, Status
from jaxcov._cli.findings import Cells, Findings
from jaxcov._cli.running import running
from jaxcov._cli.settings import Settings
from jaxcov._cli.tables import Table
from jaxcov._cli.terminal import console
from jaxcov._estimators import inputs
from jaxcov._models.cells import CUTOFF

# The steps are shown from about this much work, n·d², where the fit takes several seconds.
BAR_WORK = 2e10


@dataclasses.dataclass(frozen=True)
class _Named:
    """Rows as the library takes a data frame, so that its errors name the columns."""

    values: np.ndarray
    columns: list[str]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


def analyse(source: str, table: Table, settings: Settings, *, bar: bool | None) -> Findings:
    """With `bar` None, the steps are shown on a terminal, if they are slow."""
    values = table.values
    if bar is None:
        is_slow = settings.solver != "filter" or values.size * values.shape[1] >= BAR_WORK
        bar = is_slow and console(stderr=True).is_terminal
    with running(bar=bar):
        fit = _fit(values, table, settings)
        if int(fit.status) & Status.OVERFLOW:
            # A fit of centred and scaled rows keeps variances that only float64 holds.
            n, rows, units = inputs.as_table(
                values, centered=settings.assume_centered, isotropic=False
            )
            fit = _in_units(_fit(rows[:n], table, settings), units)
        return _measure(source, table, fit, settings)


def _fit(values: np.ndarray, table: Table, settings: Settings) -> CovarianceFit:
    rows, options = _Named(values, table.columns), settings.options()
    options["sample_weight"] = None if table.weights is None else table.weights.values
    if settings.cells:
        return jaxcov.robust_covariance_cellwise(rows, settings.eps, **options)
    return jaxcov.robust_covariance(rows, settings.eps, incomplete=settings.incomplete, **options)


def _measure(source: str, table: Table, fit: CovarianceFit, settings: Settings) -> Findings:
    values = table.values
    present, fills = np.isfinite(values), settings.incomplete == "use"
    used = present.any(axis=1) if fills else present.all(axis=1)
    if table.weights is not None:
        used &= table.weights.values > 0
    cells, cleaned = None, None
    if isinstance(fit, CellwiseFit):
        scores = np.asarray(fit.score_cells(values))
        cells = Cells(scores, np.abs(scores) > CUTOFF)
        cleaned = np.array(fit.impute(values, outliers=True))
    elif fills:
        cleaned = np.array(fit.impute(values))
    if cleaned is not None:
        cleaned[~present.any(axis=1)] = np.nan
        _round_replaced(cleaned, values, fit)
    return Findings(
        source=source,
        table=table,
        settings=settings,
        fit=jax.device_get(fit),
        used=used,
        outliers=np.asarray(fit.outliers) & used,
        distances=np.asarray(fit.mahalanobis(values)),
        scores=np.asarray(fit.outlier_scores(values)),
        shares=np.asarray(fit.contributions(values)),
        cells=cells,
        cleaned=cleaned,
    )


def _round_replaced(cleaned: np.ndarray, values: np.ndarray, fit: CovarianceFit) -> None:
    """A predicted cell keeps a ten-thousandth of its column's spread, and no digits of noise."""
    with np.errstate(divide="ignore"):
        places = 4 - np.floor(np.log10(np.diag(np.asarray(fit.covariance, np.float64))) / 2)
    for j in np.flatnonzero(np.isfinite(places)):
        rows = np.flatnonzero(cleaned[:, j] != values[:, j])
        cleaned[rows, j] = [round(value, int(places[j])) for value in cleaned[rows, j].tolist()]


def _in_units(fit: CovarianceFit, units: inputs.Units) -> CovarianceFit:
    """A fit of the centred and scaled rows, as a fit of the table."""
    unit = np.asarray(units.unit, np.float64)
    covariance: Any = np.asarray(fit.covariance) * np.outer(unit, unit)
    with np.errstate(over="ignore", under="ignore"):
        offset = np.asarray(fit.location) * unit
        location: Any = (units.precise_origin() + offset).astype(fit.location.dtype)
    return dataclasses.replace(fit, covariance=covariance, location=location, _units=units)
