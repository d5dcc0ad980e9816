"""The fit of a table."""

import dataclasses
from typing import Any

import numpy as np

import jaxcov
from jaxcov import CovarianceFit, Status
from jaxcov._cli.analysis import wide
from jaxcov._cli.analysis.advice import as_flags
from jaxcov._cli.analysis.result import Findings
from jaxcov._cli.analysis.scoring import measure
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.commands.running import running
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.rendering.console import console
from jaxcov._estimators import inputs
from jaxcov._fits.results import FAILED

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
        weights = None if table.weights is None else table.weights.values
        fit = _fit_in_range(source, table, settings, weights)
        if not wide.screens(settings):
            return measure(source, table, fit, settings=settings)
        screening = wide.screen(values, settings)
        if int(screening.components.status) & (FAILED | Status.OVERFLOW):
            note = "The values are too large or too small for principal components."
            table = dataclasses.replace(table, notices=[*table.notices, note])
            return measure(source, table, fit, settings=settings)
        further, left = wide.further_outliers(screening, np.asarray(fit.outliers), settings.eps)
        if further.any():
            rest = dataclasses.replace(settings, eps=left)
            fit = _fit_in_range(source, table, rest, np.where(further, 0.0, 1.0))
            # The bound would be against the good rows among those that are left.
            fit = dataclasses.replace(fit, error_bound=np.inf)
        return measure(source, table, fit, settings=settings, screening=screening)


def _fit_in_range(
    source: str, table: Table, settings: Settings, weights: np.ndarray | None
) -> CovarianceFit:
    fit = _fit(_Named(table.values, table.columns), settings, weights)
    if int(fit.status) & Status.OVERFLOW:
        # A fit of centred and scaled rows keeps variances that only float64 holds.
        n, rows, units = inputs.as_table(
            table.values, centered=settings.assume_centered, isotropic=False
        )
        fit = _in_units(_fit(_Named(rows[:n], table.columns), settings, weights), units)
    if int(fit.status) & FAILED:
        raise TableError(f"{source}: nothing could be estimated. {as_flags(fit.status.message)}")
    return fit


def _fit(rows: _Named, settings: Settings, weights: np.ndarray | None) -> CovarianceFit:
    options = settings.options()
    options["sample_weight"] = weights
    if settings.cells:
        return jaxcov.robust_covariance_cellwise(rows, settings.eps, **options)
    return jaxcov.robust_covariance(rows, settings.eps, incomplete=settings.incomplete, **options)


def _in_units(fit: CovarianceFit, units: inputs.Units) -> CovarianceFit:
    """A fit of the centred and scaled rows, as a fit of the table."""
    unit = np.asarray(units.unit, np.float64)
    covariance: Any = np.asarray(fit.covariance) * np.outer(unit, unit)
    with np.errstate(over="ignore", under="ignore"):
        offset = np.asarray(fit.location) * unit
        location: Any = (units.precise_origin() + offset).astype(fit.location.dtype)
    return dataclasses.replace(fit, covariance=covariance, location=location, _units=units)
