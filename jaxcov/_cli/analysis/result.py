"""A fit joined to its table: what the terminal, the files and the report all show."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.analysis.wide import Screening
from jaxcov._cli.files.tables import Table

if TYPE_CHECKING:
    from jaxcov import CovarianceFit

# A row is explained by at most this many columns, each with at least this share of its distance.
_MOST_CAUSES = 3
_LEAST_SHARE = 0.05


class Row(NamedTuple):
    row: int  # counted from 1, without the header and blank lines
    line: int | None
    label: str | None
    weight: float | None
    distance: float
    score: float
    poison: float | None
    outlier: bool
    columns: dict[str, float]  # the largest shares of the distance


class Cell(NamedTuple):
    row: int
    line: int | None
    label: str | None
    column: str
    value: float
    expected: float  # from the row's trusted cells
    score: float


class Cells(NamedTuple):
    """Both are (n, d)."""

    scores: np.ndarray
    flagged: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Findings:
    source: str
    table: Table
    settings: Settings | None  # None if the rows were scored by a saved fit,
    reference: str | None = None  # which is in this file
    fit: "CovarianceFit"
    used: np.ndarray  # the rows that were judged
    outliers: np.ndarray  # those of them that were flagged
    distances: np.ndarray
    scores: np.ndarray
    cutoff: float  # the score that clean rows are unlikely to reach
    shares: np.ndarray  # (n, d), of each row's distance
    cells: Cells | None
    cleaned: np.ndarray | None  # the values, with missing and flagged cells replaced
    screening: Screening | None = None  # of a wide table

    @cached_property
    def weights(self) -> np.ndarray | None:
        return None if self.settings is None else np.asarray(self.fit.weights)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In float64 only if the fit has further digits, or needs the range."""
        plain = np.asarray(self.fit.covariance)
        precise = plain if plain.dtype == np.float64 else self.fit.precise_covariance()
        return plain if np.array_equal(plain, precise) else precise

    @cached_property
    def incomplete(self) -> np.ndarray:
        return np.asarray(~np.isfinite(self.table.values).all(axis=1))

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance).astype(np.float64))

    def has(self, finding: int) -> bool:
        """Whether the fit has any of these findings, or its components found too many bad rows."""
        code = int(self.fit.status)
        if self.screening is not None:
            code |= int(self.screening.components.status) & self.fit.status.TOO_MANY_OUTLIERS
        return bool(code & finding)

    def ranked(self, most: int, *, flagged_only: bool = False) -> list[Row]:
        """The judged rows with the highest scores: the flagged ones, and then the others."""
        rows = np.flatnonzero(self.outliers if flagged_only else self.used)
        keys = [-self.distances, -self.scores]
        keys += [] if self.screening is None else [-self.screening.poison]
        order = np.lexsort([key[rows] for key in (*keys, ~self.outliers)])
        return [self._row(int(index)) for index in rows[order[:most]]]

    def wrong_cells(self, most: int | None = None) -> list[Cell]:
        """The flagged cells, the farthest from what was expected first."""
        if self.cells is None or self.cleaned is None:
            return []
        table, (scores, flagged) = self.table, self.cells
        order = np.argsort(-np.abs(scores[flagged]), kind="stable")[:most]
        return [
            Cell(
                *self._place(i),
                table.columns[j],
                value=float(table.values[i, j]),
                expected=float(self.cleaned[i, j]),
                score=round(float(scores[i, j]), 2),
            )
            for i, j in np.argwhere(flagged)[order].tolist()
        ]

    def _place(self, index: int) -> tuple[int, int | None, str | None]:
        lines, labels = self.table.lines, self.table.labels
        line = None if lines is None else int(lines[index])
        return index + 1, line, None if labels is None else labels[index]

    def _row(self, index: int) -> Row:
        table, shares = self.table, self.shares[index]
        largest = np.argsort(-shares, kind="stable")[:_MOST_CAUSES]
        least = min(_LEAST_SHARE, shares[largest[0]])
        return Row(
            *self._place(index),
            weight=None if self.weights is None else float(self.weights[index]),
            distance=float(self.distances[index]),
            score=float(self.scores[index]),
            poison=None if self.screening is None else float(self.screening.poison[index]),
            outlier=bool(self.outliers[index]),
            columns={table.columns[j]: float(shares[j]) for j in largest if shares[j] >= least > 0},
        )
