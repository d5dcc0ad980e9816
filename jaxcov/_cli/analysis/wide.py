"""What the command adds for a table with many columns for its rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import jaxcov
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import Table

# From about this many columns, the d² rows that the covariance's own tests need are seldom there.
MANY_COLUMNS = 50
# The default rank, where there are at least so many rows for each component.
RANK, ROWS_PER_COMPONENT = 10, 10


class Screening(NamedTuple):
    components: "jaxcov.PCAFit"
    within: np.ndarray  # each row's distance within the components,
    beyond: np.ndarray  # and from them
    poison: np.ndarray


def settled(table: Table, settings: Settings) -> Settings:
    """With the choices that were left to the table's shape."""
    wide = settings.wide
    if wide is None:
        wide = settings.rank is not None or _is_wide(table, settings)
    shrinkage = settings.shrinkage
    if shrinkage is None:
        shrinkage = "auto" if wide else 0.0
    return replace(settings, wide=wide, shrinkage=shrinkage)


def _is_wide(table: Table, settings: Settings) -> bool:
    present, d = np.isfinite(table.values), len(table.columns)
    used = present.any(axis=1) if settings.incomplete == "use" else present.all(axis=1)
    rows = np.sum(used if table.weights is None else used & (table.weights.values > 0))
    return bool(rows <= d or (d >= MANY_COLUMNS and rows < d * d))


def can_screen(settings: Settings) -> bool:
    """Components and poison scores are for whole rows of equal weight, about their own mean."""
    return settings.incomplete == "drop" and not (settings.weights or settings.assume_centered)


def screens(settings: Settings) -> bool:
    return bool(settings.wide) and can_screen(settings)


def screen(values: np.ndarray, settings: Settings) -> Screening:
    import jax

    rows, d = int(np.isfinite(values).all(axis=1).sum()), values.shape[1]
    rank = settings.rank or max(min(RANK, rows // ROWS_PER_COMPONENT, d - 1), 1)
    options = {name: settings.options()[name] for name in ("key", "model", "solver")}
    fit = jaxcov.robust_pca(values, rank, settings.eps, **options)
    poison = jaxcov.poison_scores(values, settings.eps, key=options["key"])
    by_row = fit.distance_within(values), fit.distance_from(values), poison
    return Screening(jax.device_get(fit), *map(np.asarray, by_row))


def further_outliers(
    screening: Screening, flagged: np.ndarray, eps: float
) -> tuple[np.ndarray, float]:
    """The rows that only the components flag, as far as the budget goes, and the eps for the rest.

    Both tests together remove no more than one fit may. The farthest rows go first.
    """
    usable = np.isfinite(screening.within)
    budget = min(2 * eps, 0.5) * usable.sum()
    room = max(int(budget) - np.sum(flagged & usable), 0)
    candidates = np.flatnonzero(np.asarray(screening.components.outliers) & ~flagged)
    further = np.zeros_like(flagged)
    further[candidates[np.argsort(-screening.within[candidates])[:room]]] = True
    return further, min(eps, float((budget - further.sum()) / (usable.sum() - further.sum()) / 2))
