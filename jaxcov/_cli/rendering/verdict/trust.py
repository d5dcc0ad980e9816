"""How far the estimate can be trusted. Rows that are not Gaussian are no reason for doubt."""

import math
from typing import Literal

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted, listed, quoted
from jaxcov._cli.rendering.formatting import joined
from jaxcov._fits.inspection import related_columns
from jaxcov._numerics.row_counts import NOTABLE_LOSS
from jaxcov._status import how_ambiguous

Level = Literal["sound", "caution", "unreliable"]

_TRAITS = {
    Status.SKEWED: "lopsided columns",
    Status.HEAVY_TAILS: "some naturally extreme values",
    Status.GROUPS: "groups",
    Status.DISCRETE: "repeated values",
}


def assess(analysis: Analysis) -> tuple[Level, str]:
    """With groups, it is of the least trustworthy."""
    if failure := _failure(analysis):
        level: Level = "unreliable"
        sentences = [failure]
    else:
        doubts = _doubts(analysis)
        level, sentences = "caution" if doubts else "sound", doubts[:2] or _assurance(analysis)
    if (groups := analysis.groups) is not None:
        alike = [name for name, part in groups.fitted.items() if assess(part)[0] == level]
        if level != "sound" and len(alike) < len(groups.fitted):
            worst = next(name for name, part in groups.fitted.items() if part.fit is analysis.fit)
            more = f" and {counted(len(alike) - 1, 'other')}" * (len(alike) > 1)
            sentences.insert(0, f"In {quoted(worst)}{more}:")
    if analysis.settings is None:
        sentences.insert(0, "In the reference fit:")
    weights = analysis.table.weights
    counting = np.isfinite(analysis.table.values).any(axis=1) & (
        weights is None or weights.values > 0
    )
    if np.sum(counting & ~analysis.used) > NOTABLE_LOSS * counting.sum() and level == "sound":
        level = "caution"
        sentences.append("Nothing is known of the rows that were left out.")
    return level, " ".join(sentences)


def fails_its_test(analysis: Analysis) -> bool:
    return analysis.has(Status.NOT_CERTIFIED) and not analysis.has(Status.NOT_GAUSSIAN)


def _failure(analysis: Analysis) -> str | None:
    if analysis.has(Status.OVERFLOW):
        return "Some kept values are so large or so small that a variance cannot be computed."
    if analysis.has(Status.HEAVY_TAILS) and analysis.fit.model == "gaussian":
        return (
            "The rows have heavier tails than the Gaussian model allows, so good rows may have "
            "been flagged, and the variances may be too small."
        )
    if analysis.has(Status.TOO_MANY_OUTLIERS):
        limit = f"--eps {analysis.settings.eps:g}" if analysis.settings else "its --eps"
        return (
            f"More rows look bad than {limit} allows. Some may have been kept, and would distort "
            "the estimate."
        )
    if analysis.has(Status.OUT_OF_STEPS):
        return "The search for bad rows did not finish, so some may remain in the estimate."
    return None


def _doubts(analysis: Analysis) -> list[str]:
    doubts = []
    if analysis.has(Status.TOO_FEW_ROWS):
        doubts.append(
            f"There are too few rows for {counted(len(analysis.table.columns), 'column')} to test "
            "the estimate. Rows that are far out are found, but subtler ones may be missed."
        )
    elif fails_its_test(analysis):
        doubts.append(
            "The kept rows vary more in one direction than the model allows: a few bad rows may "
            "remain, or the good ones do not quite fit the model."
        )
    if (
        analysis.settings
        and analysis.outliers.sum() > 1.5 * analysis.settings.eps * analysis.used.sum() + 3
    ):
        doubts.append("So many are flagged that they may be a kind of their own, and no errors.")
    if analysis.has(Status.AMBIGUOUS):
        apart = how_ambiguous(analysis.fit.status) or 0
        size = f"up to {math.ceil(100 * apart)}%" if apart < 1 else "a large factor"
        doubts.append(
            "Some rows could be real extremes or errors, and the table cannot tell which."
            + f" The answer changes a variance by {size}." * bool(apart)
        )
    if analysis.has(Status.GROUPS):
        doubts.append(
            "The rows fall into groups, so one that is wrong only for its own could go unseen."
        )
    if analysis.cells is not None and analysis.has(Status.NOT_GAUSSIAN):
        doubts.append("In rows of this shape, extreme cells that are right are flagged too.")
    return doubts


def _assurance(analysis: Analysis) -> list[str]:
    if analysis.has(Status.NOT_GAUSSIAN):
        traits = joined([name for trait, name in _TRAITS.items() if analysis.has(trait)])
        shape = f"The table has {traits}" if traits else "The table follows no bell curve"
        return [f"{shape}, which is common. A small error could go unseen."]
    weak = ["With so few rows, it can only find a group that lies far out."]
    return [
        "The kept rows pass the test for hidden groups of bad rows.",
        *weak * analysis.fit._has_weak_test,
    ]


def degenerate_columns(analysis: Analysis) -> str | None:
    is_known = analysis.settings and analysis.groups is None
    if not (is_known and analysis.has(Status.SINGULAR)) or analysis.has(Status.TOO_FEW_ROWS):
        return None
    names = analysis.table.columns
    constant = [names[j] for j in np.flatnonzero(analysis.spreads == 0)]
    related = [names[j] for j in related_columns(analysis.fit)]
    said = [f"Constant in the kept rows: {listed(constant, 5)}."] * bool(constant)
    said += [f"Combinations of one another: {listed(related, 12)}."] * bool(related)
    return " ".join(said) or None
