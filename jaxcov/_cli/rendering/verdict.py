"""The analysis in plain words: what is flagged, how far to trust the estimate, and what next.

Rows that are not Gaussian are no reason for doubt. There is at most one next step, and since it
must not lead to a worse answer, it says when it applies.
"""

import math
import shlex
from typing import Literal, NamedTuple

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.groups import column_to_group_by
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted, listed, quoted
from jaxcov._cli.rendering.findings import (
    cells,
    chance,
    count,
    for_wide_table,
    groups,
    left_out,
    reason,
    shift,
)
from jaxcov._estimators.verdicts import related_columns
from jaxcov._fits.estimate import OFF_RANGE_DISTANCE
from jaxcov._status import advised_eps, how_ambiguous

Level = Literal["sound", "caution", "unreliable"]
# The values of --eps that are suggested. A fit may remove twice its eps, so one that fell short
# needs at least that much.
_LARGER_EPS = (0.1, 0.2, 0.3, 0.4, 0.45)
_WARNINGS = {"sound": "", "caution": "Use with care: ", "unreliable": "Unreliable: "}


def assess(analysis: Analysis) -> tuple[Level, str]:
    """How far to trust the fit, or that of the least trustworthy group."""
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
    if analysis.leaves_out_many and level == "sound":
        level = "caution"
        sentences.append("Nothing is known of the rows that were left out.")
    return level, " ".join(sentences)


def _failure(analysis: Analysis) -> str | None:
    if analysis.has(Status.OVERFLOW):
        return "Some kept values are so large or so small that a variance cannot be computed."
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
    elif analysis.has(Status.NOT_CERTIFIED):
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
        return ["The table follows no bell curve, which is common. A small error could go unseen."]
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


def next_step(analysis: Analysis) -> str | None:
    settings, has = analysis.settings, analysis.has
    if settings is None:
        return None
    if has(Status.OVERFLOW):
        return "Look for huge values in the table. If they are right, rescale their columns."
    if column := column_to_group_by(analysis):
        return f"Run again with --by {shlex.quote(column)}, to compare each row with its own kind."
    misfits = has(Status.TOO_MANY_OUTLIERS | Status.NOT_CERTIFIED)
    if misfits and settings.model in ("gaussian", "elliptical") and not analysis.fit.certified:
        return "Run again with --model auto, which tells bad rows from rows of another shape."
    if larger := advised_eps(analysis.fit.status):
        return f"If the group that was kept is in error, run again with --eps {larger:g}."
    if has(Status.TOO_MANY_OUTLIERS):
        return _with_more_bad_rows(settings.eps)
    if has(Status.OUT_OF_STEPS) and settings.solver != "filter":
        return "Run again with --solver filter, which needs far fewer steps."
    if settings.incomplete == "drop" and analysis.leaves_out_many:
        return "Run again with --incomplete use, so that rows with a blank count too."
    if (
        has(Status.SINGULAR)
        and not has(Status.TOO_FEW_ROWS)
        and (column := _column_of_a_relation(analysis))
    ):
        return (
            "Only flagged rows break those patterns. If they are good, run again with "
            f"--exclude {shlex.quote(column)}."
        )
    if has(Status.AMBIGUOUS) and not settings.cells:
        return (
            "To look for single typos, run again with --cells. To keep all extremes that are not "
            "separate, use --model general."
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
    breaks_one = analysis.outliers & (analysis.distances >= OFF_RANGE_DISTANCE)
    if analysis.groups is not None or not breaks_one.any():
        return None
    found = [*np.flatnonzero(analysis.spreads == 0), *related_columns(analysis.fit)]
    blame = np.nansum(analysis.shares[analysis.outliers], axis=0)
    return analysis.table.columns[max(found, key=blame.__getitem__)] if found else None


def _with_more_bad_rows(eps: float) -> str:
    if eps >= _LARGER_EPS[-1]:
        return "No majority of the rows agrees. Add a column for their kind, and name it in --by."
    larger = next((value for value in _LARGER_EPS if value >= 2 * eps), _LARGER_EPS[-1])
    return f"If the values below are errors, run again with --eps {larger:g} to find more."


class Verdict(NamedTuple):
    level: Level
    headline: str
    why: str | None
    shift: str | None
    chance: str | None
    groups: str | None
    cells: str | None
    trust: str
    columns: str | None
    wide: str | None
    left_out: str | None
    next_step: str | None

    @property
    def lines(self) -> dict[str, str]:
        """What follows the headline, with a caption each."""
        lines = {
            "Why": self.why,
            "Shift": self.shift,
            "Chance": self.chance,
            "Groups": self.groups,
            "Cells": self.cells,
            "Trust": self.trust,
            "Columns": self.columns,
            "Wide": self.wide,
            "Left out": self.left_out,
            "Next": self.next_step,
        }
        return {caption: text for caption, text in lines.items() if text}


def verdict_on(analysis: Analysis) -> Verdict:
    level, trust = assess(analysis)
    headline = _WARNINGS[level] + count(analysis)
    return Verdict(
        level=level,
        headline=headline[0].upper() + headline[1:],
        why=reason(analysis),
        shift=shift(analysis),
        chance=chance(analysis),
        groups=groups(analysis),
        cells=cells(analysis),
        trust=trust,
        columns=degenerate_columns(analysis),
        wide=for_wide_table(analysis),
        left_out=left_out(analysis),
        next_step=next_step(analysis),
    )
