"""A fit joined to its table: what the terminal, the files and the report all show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._cli.analysis.settings import NOTABLE_LOSS, Settings
from jaxcov._cli.files.tables import Table

if TYPE_CHECKING:
    from jaxcov import CovarianceFit
    from jaxcov._estimators.verdicts import Cause
    from jaxcov._estimators.wide import ComponentScores

# A row is explained by at most this many columns, each with at least this share of the blame.
_MOST_CAUSES = 3
_LEAST_SHARE = 0.05


class BlamedValue(NamedTuple):
    column: str
    written: str  # as it stands in the file
    value: float
    expected: float  # from the rest of the row
    score: float
    or_column: str | None  # which moves with it, and may be the wrong one instead


class Groups(NamedTuple):
    column: str
    names: np.ndarray  # of each row's
    fitted: "dict[str, Analysis]"
    skipped: dict[str, str]  # why each of the others was not judged


class OutlyingRow(NamedTuple):
    row: int  # counted from 1, without the header and blank lines
    line: int | None
    label: str | None
    weight: float | None
    distance: float
    score: float
    poison: float | None
    outlier: bool
    columns: dict[str, float]  # the largest shares of the blame
    values: list[BlamedValue]  # the worst first
    group: str | None


class FlaggedCell(NamedTuple):
    row: int
    line: int | None
    label: str | None
    column: str
    value: float
    expected: float  # from the row's trusted cells
    score: float


class CellScores(NamedTuple):
    """Both are (n, d)."""

    scores: np.ndarray
    flagged: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Analysis:
    source: str
    table: Table
    settings: Settings | None  # None if the rows were scored by a saved fit,
    reference: str | None = None  # which is in this file
    fit: "CovarianceFit"
    used: np.ndarray  # the rows that were judged
    outliers: np.ndarray  # those of them that were flagged
    weights: np.ndarray | None  # that fitted rows kept
    distances: np.ndarray
    scores: np.ndarray
    cutoff: float  # the score that clean rows are unlikely to reach
    false_alarm_rate: float | None = None  # that set the cutoff instead
    shares: np.ndarray  # (n, d), of the blame for each row
    causes: "dict[int, list[Cause]]"
    cells: CellScores | None
    cleaned: np.ndarray | None  # the values, with missing and flagged cells replaced
    components: "ComponentScores | None" = None  # of a wide table
    groups: Groups | None = None  # if there are any, `fit` is that of the least trustworthy

    @property
    def parts(self) -> Mapping[str, "Analysis"]:
        """Each fit's own analysis: the groups', or else this one."""
        return {"": self} if self.groups is None else self.groups.fitted

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance, in float64 only if it needs the digits or the range."""
        is_short = self.has(self.fit.status.ILL_CONDITIONED)
        return self.fit.precise_covariance() if is_short else np.asarray(self.fit.covariance)

    @cached_property
    def incomplete(self) -> np.ndarray:
        return np.asarray(~np.isfinite(self.table.values).all(axis=1))

    @property
    def leaves_out_many(self) -> bool:
        """Whether a notable share of the rows that hold any value were not judged."""
        counting = self.table.usable_rows(uses_incomplete=True)
        return bool(np.sum(counting & ~self.used) > NOTABLE_LOSS * counting.sum())

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance).astype(np.float64))

    def has(self, finding: int) -> bool:
        """Whether the fit has any of these findings, or its components found too many bad rows."""
        code = int(self.fit.status)
        if self.components is not None:
            code |= int(self.components.pca.status) & self.fit.status.TOO_MANY_OUTLIERS
        return bool(code & finding)

    def ranked(self, most: int, *, flagged_only: bool = False) -> list[OutlyingRow]:
        """The judged rows with the highest scores: the flagged ones, and then the others."""
        from jaxcov._estimators.verdicts import worst_first

        among = self.outliers if flagged_only else self.used
        ranking = None if self.components is None else self.components.poison
        rows = worst_first(among, self.outliers, self.scores, self.distances, ranking)
        return [self._row(int(index)) for index in rows[:most]]

    def flagged_cells(self, most: int | None = None) -> list[FlaggedCell]:
        """The flagged cells, the farthest from what was expected first."""
        if self.cells is None or self.cleaned is None:
            return []
        table, (scores, flagged) = self.table, self.cells
        order = np.argsort(-np.abs(scores[flagged]), kind="stable")[:most]
        return [
            FlaggedCell(
                row=i + 1,
                line=self._line(i),
                label=self._label(i),
                column=table.columns[j],
                value=float(table.values[i, j]),
                expected=float(self.cleaned[i, j]),
                score=round(float(scores[i, j]), 2),
            )
            for i, j in np.argwhere(flagged)[order].tolist()
        ]

    def _line(self, index: int) -> int | None:
        return None if self.table.lines is None else int(self.table.lines[index])

    def _label(self, index: int) -> str | None:
        return None if self.table.labels is None else self.table.labels[index]

    def _row(self, index: int) -> OutlyingRow:
        table, shares = self.table, self.shares[index]
        largest = np.argsort(-shares, kind="stable")[:_MOST_CAUSES]
        least = min(_LEAST_SHARE, shares[largest[0]])
        return OutlyingRow(
            row=index + 1,
            line=self._line(index),
            label=self._label(index),
            weight=None if self.weights is None else float(self.weights[index]),
            distance=float(self.distances[index]),
            score=float(self.scores[index]),
            poison=None if self.components is None else float(self.components.poison[index]),
            outlier=bool(self.outliers[index]),
            columns={table.columns[j]: float(shares[j]) for j in largest if shares[j] >= least > 0},
            values=self.blamed(index),
            group=None if self.groups is None else str(self.groups.names[index]),
        )

    def blamed(self, index: int) -> list[BlamedValue]:
        table = self.table
        return [
            BlamedValue(
                column=table.columns[j],
                written=table.written(index, j),
                value=float(table.values[index, j]),
                expected=float(expected),
                score=round(score, 2),
                or_column=None if partner is None else table.columns[partner],
            )
            for j, expected, score, partner in self.causes.get(index, [])
        ]

    def spread_of(self, index: int, column: str) -> float:
        own = self if self.groups is None else self.groups.fitted[self.groups.names[index]]
        return float(own.spreads[self.positions[column]])

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.table.columns)}
