"""How far the estimate can be trusted. Rows that are not Gaussian are no reason for doubt."""

import math
from typing import Literal

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted, listed
from jaxcov._cli.rendering.formatting import joined, percent
from jaxcov._status import how_ambiguous

Level = Literal["sound", "caution", "unreliable"]

_TRAITS = {
    Status.SKEWED: "skew",
    Status.HEAVY_TAILS: "heavy tails",
    Status.GROUPS: "groups",
    Status.DISCRETE: "columns with few distinct values",
}


def assess(analysis: Analysis) -> tuple[Level, str]:
    if failure := _failure(analysis):
        level: Level = "unreliable"
        sentences = [failure]
    else:
        doubts = _doubts(analysis)
        level, sentences = "caution" if doubts else "sound", [*doubts, *_assurance(analysis)]
    if analysis.settings is None:
        sentences.insert(0, "That depends on the reference fit.")
    return level, " ".join(sentences + _degeneracy(analysis))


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
    if analysis.has(Status.AMBIGUOUS):
        doubts.append("Some rows could be a natural tail, or could have been planted.")
    if apart := how_ambiguous(analysis.fit.status):
        doubts.append(f"Which it is changes a variance by up to {math.ceil(100 * apart)}%.")
    if analysis.has(Status.GROUPS):
        doubts.append(
            "The kept rows fall into groups. The estimate describes them all together, and may "
            "describe none of them alone."
        )
    if analysis.cells is not None and analysis.has(Status.NOT_GAUSSIAN):
        doubts.append(
            "Cells are tested as if the rows were Gaussian but for skew, so here extreme values "
            "that are right are flagged too."
        )
    return doubts


def _assurance(analysis: Analysis) -> list[str]:
    fit, settings = analysis.fit, analysis.settings
    if analysis.has(Status.AMBIGUOUS):
        return []
    if analysis.has(Status.NOT_GAUSSIAN):
        traits = joined([name for trait, name in _TRAITS.items() if analysis.has(trait)])
        sentences = [
            f"The rows are not Gaussian{traits and f' (they have {traits})'}, which is common.",
            "So rows that are clearly apart were removed, and bad rows that blend in could go "
            "unseen.",
        ]
    elif fit.certified:
        sentences = ["The kept rows pass the test for hidden groups of bad rows."]
    else:
        return []
    if settings is None or settings.eps == 0:
        return sentences[:1]
    # A bound of over 100% would allow a variance of zero, and tells the reader nothing.
    if (bound := float(fit.error_bound)) < 1:
        assumed = " and the others are Gaussian" * (fit.model == "gaussian")
        sentences.append(
            f"If at most {percent(settings.eps)} of the rows are bad{assumed}, then at worst they "
            f"move a variance by {math.ceil(100 * bound)}%."
        )
    elif not analysis.has(Status.NOT_GAUSSIAN):
        sentences.append("No useful worst-case bound on the error can be given.")
    return sentences


def _degeneracy(analysis: Analysis) -> list[str]:
    if not analysis.has(Status.SINGULAR) or analysis.has(Status.TOO_FEW_ROWS):
        return []
    constant = [analysis.table.columns[j] for j in np.flatnonzero(analysis.spreads == 0)]
    causes = [f"there is no variation in {listed(constant, 4)}"] * bool(constant)
    if int(analysis.fit.rank) + len(constant) < len(analysis.table.columns):
        causes.append("some columns are combinations of others")
    return [f"The covariance has no inverse: among the kept rows, {joined(causes)}."]
