"""What the reader takes, returns and raises."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxcov._cli.files.tables.grid import TEXT, Column
from jaxcov._runtime.memory import available_bytes


class TableError(Exception):
    """A file cannot be read or written. The message names the cause and, if any, the remedy."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The command's reading flags. Whatever is left unset is found from the file."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    label: str | None = None
    sheet: str | None = None
    table: int | None = None  # from 1, among those that stand one below another
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int = 0
    header_line: int | None = None
    no_header: bool = False
    missing: Sequence[str] = ()
    text_as_missing: bool = False
    below_limit: str | None = None  # "half" or "limit": what a cell such as <0.5 is read as
    max_memory: float = field(default_factory=available_bytes)
    weights: str | None = None
    by: str | None = None
    uses_incomplete: bool = False  # whether rows with missing cells are used
    reference: Sequence[str] | None = None  # the columns of a fit that scores the rows, if named


class Weights(NamedTuple):
    column: str
    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Table:
    """The numbers in a file, and what ties them to it."""

    values: np.ndarray  # (n, d) float64, NaN where a value is missing
    columns: list[str]
    lines: np.ndarray | None  # each row's line in a text file, or its row in a sheet
    label_name: str | None
    labels: list[str] | None
    notices: list[str]  # everything that was left out, skipped or assumed
    weights: Weights | None = None
    cells: dict[str, Column] | None = None  # every column of the file, for a copy of it
    by: str | None = None  # the one among them that names each row's group

    def usable_rows(self, *, uses_incomplete: bool) -> np.ndarray:
        """Which rows count: those with a weight, and with every value or else with any."""
        present = np.isfinite(self.values)
        usable = present.any(axis=1) if uses_incomplete else present.all(axis=1)
        return np.asarray(usable if self.weights is None else usable & (self.weights.values > 0))

    def text_of(self, column: str) -> np.ndarray:
        """A column of the file, as it stands there."""
        assert self.cells is not None
        return np.asarray(self.cells[column].as_text(), TEXT)

    def written(self, row: int, j: int) -> str:
        """A fitted value, as it stands in the file."""
        if self.cells is None:
            return repr(float(self.values[row, j]))
        return self.cells[self.columns[j]].cell(row)

    def take(self, rows: np.ndarray) -> "Table":
        """These rows' numbers. They are known by their labels, or else by their old numbers."""
        weights = self.weights and self.weights._replace(values=self.weights.values[rows])
        labels = [str(row + 1) if self.labels is None else self.labels[row] for row in rows]
        return replace(
            self,
            values=self.values[rows],
            lines=None,
            labels=labels,
            weights=weights,
            cells=None,
            by=None,
        )

    def with_notice(self, notice: str) -> "Table":
        return replace(self, notices=[*self.notices, notice])


def quoted(text: str, most: int = 60) -> str:
    """Users' text for a message: on one line, cut short, with control characters escaped."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def listed(items: Sequence[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
