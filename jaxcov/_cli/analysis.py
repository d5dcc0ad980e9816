"""The fit of a table and the measures of its rows, as one program that can be kept."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcov import CovarianceFit, robust_covariance
from jaxcov._cli.findings import Findings
from jaxcov._cli.programs import compiled
from jaxcov._cli.running import running
from jaxcov._cli.settings import Settings
from jaxcov._cli.terminal import console
from jaxcov._estimators import inputs
from jaxcov._numerics.sampling import DEFAULT_SEED
from jaxcov._tables import Table

# A program that calls back cannot be kept, so a bar costs a compilation on every run. It is shown
# from about this much work, n·d², where the fit itself takes as long.
BAR_WORK = 2e10


def analyse(source: str, table: Table, settings: Settings, *, bar: bool | None) -> Findings:
    """With `bar` None, the solver's rounds are shown on a terminal, if they are slow."""
    if bar is None:
        is_slow = settings.solver != "filter" or table.values.size * len(table.columns) >= BAR_WORK
        bar = is_slow and console(stderr=True).is_terminal
    with running(bar=bar) as progress:
        # Under jit a float64 table would be narrowed before it is centred, so that is done first.
        rows, units = inputs.as_table(
            table.values, centered=settings.assume_centered, isotropic=False
        )
        arrays = (
            rows,
            inputs.as_eps(settings.eps, rows.dtype),
            np.asarray(settings.shrinkage, rows.dtype) if settings.shrinkage else None,
            np.int32(DEFAULT_SEED if settings.seed is None else settings.seed),
        )
        options = settings.static_options()
        if progress is None:
            program = compiled(_fit_and_measure, *arrays, **options)
        else:
            program = jax.jit(partial(_fit_and_measure, progress=progress, **options))
        fit, distances, scores, shares = jax.device_get(program(*arrays))
    return Findings(source, table, settings, _in_units(fit, units), distances, scores, shares)


def _fit_and_measure(
    rows: jax.Array, eps: Any, shrinkage: Any, seed: jax.Array, **options: Any
) -> tuple[CovarianceFit, jax.Array, jax.Array, jax.Array]:
    if shrinkage is not None:
        options["shrinkage"] = shrinkage
    fit = robust_covariance(rows, eps, key=jax.random.key(seed), **options)
    return fit, fit.mahalanobis(rows), fit.outlier_scores(rows), fit.contributions(rows)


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
