"""At most one next step. It must not lead to a worse answer, so it says when it applies."""

import shlex

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.groups import column_to_group_by
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.verdict.trust import fails_its_test
from jaxcov._fits.inspection import related_columns
from jaxcov._status import advised_eps

# The values of --eps that are suggested. A fit may remove twice its eps, so one that fell short
# needs at least that much.
_LARGER_EPS = (0.1, 0.2, 0.3, 0.4, 0.45)


def next_step(analysis: Analysis) -> str | None:
    settings, has = analysis.settings, analysis.has
    if settings is None:
        return None
    if has(Status.OVERFLOW):
        return "Look for huge values in the table. If they are right, rescale their columns."
    if column := column_to_group_by(analysis):
        return f"Run again with --by {shlex.quote(column)}, to compare each row with its own kind."
    misfits = has(Status.TOO_MANY_OUTLIERS | Status.HEAVY_TAILS) or fails_its_test(analysis)
    if misfits and settings.model in ("gaussian", "elliptical") and not analysis.fit.certified:
        return "Run again with --model auto, which tells bad rows from rows of another shape."
    if larger := advised_eps(analysis.fit.status):
        return f"If the group that was kept is in error, run again with --eps {larger:g}."
    if has(Status.TOO_MANY_OUTLIERS):
        return _with_more_bad_rows(settings.eps)
    if has(Status.OUT_OF_STEPS) and settings.solver != "filter":
        return "Run again with --solver filter, which needs far fewer steps."
    if has(Status.ROWS_DROPPED) and (analysis.incomplete & ~analysis.used).any():
        return "Run again with --incomplete use, so that rows with a blank count too."
    if has(Status.EXACT_FIT) and (column := _column_of_a_relation(analysis)):
        return (
            "Only flagged rows break those patterns. If they are good, run again with "
            f"--exclude {shlex.quote(column)}."
        )
    if has(Status.AMBIGUOUS) and not settings.cells:
        return (
            "To look for single typos, run again with --cells. To keep all extremes that are not "
            "set apart, use --model general."
        )
    if has(Status.TOO_FEW_ROWS) and has(Status.SINGULAR) and not settings.shrinkage:
        return "If you need a covariance that has an inverse, run again with --shrinkage auto."
    if (
        not analysis.outliers.any()
        and settings.eps > 0
        and not settings.cells
        and not settings.wide
    ):
        return "To look for smaller typos in single values, run again with --cells."
    return None


def _column_of_a_relation(analysis: Analysis) -> str | None:
    """The one that is most blamed, of those that are constant or follow from others."""
    if analysis.groups is not None:
        return None
    found = [*np.flatnonzero(analysis.spreads == 0), *related_columns(analysis.fit)]
    blame = np.nansum(analysis.shares[analysis.outliers], axis=0)
    return analysis.table.columns[max(found, key=blame.__getitem__)] if found else None


def _with_more_bad_rows(eps: float) -> str:
    if eps >= _LARGER_EPS[-1]:
        return "No majority of the rows agrees. Add a column for their kind, and name it in --by."
    larger = next((value for value in _LARGER_EPS if value >= 2 * eps), _LARGER_EPS[-1])
    return f"If the values below are errors, run again with --eps {larger:g} to find more."
