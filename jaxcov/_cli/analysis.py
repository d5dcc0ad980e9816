"""The fit of a table and the measures of its rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcov import CovarianceFit, robust_covariance
from jaxcov._cli.findings import Findings
from jaxcov._cli.running import running
from jaxcov._cli.settings import Settings
from jaxcov._cli.tables import Table
from jaxcov._cli.terminal import console
from jaxcov._estimators import inputs

# The steps are shown from about this much work, n·d², where the fit takes several seconds.
BAR_WORK = 2e10


def analyse(source: str, table: Table, settings: Settings, *, bar: bool | None) -> Findings:
    """With `bar` None, the steps are shown on a terminal, if they are slow."""
    if bar is None:
        is_slow = settings.solver != "filter" or table.values.size * len(table.columns) >= BAR_WORK
        bar = is_slow and console(stderr=True).is_terminal
    with running(bar=bar):
        # The fit is of centred and scaled rows, so that any variance that float64 holds is kept.
        n, rows, units = inputs.as_table(
            table.values, centered=settings.assume_centered, isotropic=False
        )
        rows = rows[:n]
        fit = robust_covariance(rows, settings.eps, **settings.options())
        measured = (fit, fit.mahalanobis(rows), fit.outlier_scores(rows), fit.contributions(rows))
        fit, distances, scores, shares = jax.device_get(measured)
    return Findings(source, table, settings, _in_units(fit, units), distances, scores, shares)


def _in_units(fit: CovarianceFit, units: inputs.Units) -> CovarianceFit:
    """A fit of the centred and scaled rows, as a fit of the table."""
    unit = np.asarray(units.unit, np.float64)
    covariance: Any = np.asarray(fit.covariance) * np.outer(unit, unit)
    with np.errstate(over="ignore", under="ignore"):
        location: Any = (units.precise_origin() + fit.location * unit).astype(fit.location.dtype)
        narrow = covariance.astype(fit.covariance.dtype)
    # Float64 is kept only for its range, since its further digits would be noise.
    covariance = narrow if np.array_equal(narrow, covariance) else covariance
    return dataclasses.replace(fit, covariance=covariance, location=location, _units=units)
