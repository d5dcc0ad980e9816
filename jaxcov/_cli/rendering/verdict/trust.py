"""How far the estimate can be trusted. Rows that are not Gaussian are no reason for doubt."""

import math
from typing import Literal

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.advice import joined, percent
from jaxcov._cli.analysis.result import Findings
from jaxcov._cli.files.tables.table import counted, listed

Level = Literal["sound", "caution", "unreliable"]

_TRAITS = {
    Status.SKEWED: "skew",
    Status.HEAVY_TAILS: "heavy tails",
    Status.GROUPS: "groups",
    Status.DISCRETE: "columns with few distinct values",
}


def assess(findings: Findings) -> tuple[Level, str]:
    if failure := _failure(findings):
        level: Level = "unreliable"
        sentences = [failure]
    else:
        doubts = _doubts(findings)
        level, sentences = "caution" if doubts else "sound", [*doubts, *_assurance(findings)]
    if findings.settings is None:
        sentences.insert(0, "That depends on the reference fit.")
    return level, " ".join(sentences + _degeneracy(findings))


def fails_its_test(findings: Findings) -> bool:
    return findings.has(Status.NOT_CERTIFIED) and not findings.has(Status.NOT_GAUSSIAN)


def _failure(findings: Findings) -> str | None:
    if findings.has(Status.OVERFLOW):
        return "Some kept values are so large or so small that a variance cannot be computed."
    if findings.has(Status.HEAVY_TAILS) and findings.fit.model == "gaussian":
        return (
            "The rows have heavier tails than the Gaussian model allows, so good rows may have "
            "been flagged, and the variances may be too small."
        )
    if findings.has(Status.TOO_MANY_OUTLIERS):
        limit = f"--eps {findings.settings.eps:g}" if findings.settings else "its --eps"
        return (
            f"More rows look bad than {limit} allows. Some may have been kept, and would distort "
            "the estimate."
        )
    if findings.has(Status.OUT_OF_STEPS):
        return "The search for bad rows did not finish, so some may remain in the estimate."
    return None


def _doubts(findings: Findings) -> list[str]:
    doubts = []
    if findings.has(Status.TOO_FEW_ROWS):
        doubts.append(
            f"There are too few rows for {counted(len(findings.table.columns), 'column')} to test "
            "the estimate. Rows that are far out are found, but subtler ones may be missed."
        )
    elif fails_its_test(findings):
        doubts.append(
            "The kept rows vary more in one direction than the model allows: a few bad rows may "
            "remain, or the good ones do not quite fit the model."
        )
    if findings.has(Status.GROUPS):
        doubts.append(
            "The kept rows fall into groups. The estimate describes them all together, and may "
            "describe none of them alone."
        )
    if findings.cells is not None and findings.has(Status.NOT_GAUSSIAN):
        doubts.append(
            "Cells are tested as if the rows were Gaussian, so here extreme values that are right "
            "are flagged too."
        )
    return doubts


def _assurance(findings: Findings) -> list[str]:
    fit, settings = findings.fit, findings.settings
    if findings.has(Status.NOT_GAUSSIAN):
        traits = joined([name for trait, name in _TRAITS.items() if findings.has(trait)])
        sentences = [
            f"The rows are not Gaussian{traits and f' (they have {traits})'}, which is common.",
            "So only rows that are clearly apart were removed, and bad rows that blend in would "
            "go unseen.",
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
    elif not findings.has(Status.NOT_GAUSSIAN):
        sentences.append("No useful worst-case bound on the error can be given.")
    return sentences


def _degeneracy(findings: Findings) -> list[str]:
    if not findings.has(Status.SINGULAR) or findings.has(Status.TOO_FEW_ROWS):
        return []
    constant = [findings.table.columns[j] for j in np.flatnonzero(findings.spreads == 0)]
    causes = [f"there is no variation in {listed(constant, 4)}"] * bool(constant)
    if int(findings.fit.rank) + len(constant) < len(findings.table.columns):
        causes.append("some columns are combinations of others")
    return [f"The covariance has no inverse: among the kept rows, {joined(causes)}."]
