"""The cells of a file, before anything is known about what they mean."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

TEXT = np.dtypes.StringDType()
# How many rows are looked at to tell how a file is written.
HEAD_ROWS = 200
# Whole numbers beyond this are kept as text, so that an identifier used as a label is exact.
EXACT_IN_FLOAT64 = 2**53


@dataclass(frozen=True)
class Column:
    """Cells that are text, or numbers that the file stores as such, or a mixture."""

    text: np.ndarray  # stripped; "" where the cell is empty or stored as a number
    stored: np.ndarray  # float64; NaN where the cell is empty or text

    @classmethod
    def of_text(cls, cells: Sequence[str] | np.ndarray) -> "Column":
        text = np.strings.strip(np.asarray(cells, TEXT))
        return cls(text, np.broadcast_to(np.nan, text.shape))

    @classmethod
    def of_numbers(cls, values: np.ndarray) -> "Column":
        return cls(np.broadcast_to(np.array("", TEXT), values.shape), values)

    @property
    def filled(self) -> np.ndarray:
        return (self.text != "") | ~np.isnan(self.stored)

    @property
    def seems_number(self) -> np.ndarray:
        """Cells that begin like a number or a date: a quick look, for the shape of a file."""
        start = np.strings.lstrip(self.text, "+-−.,($€£¥ ").astype("U1")
        return np.strings.isdigit(start) | ~np.isnan(self.stored)

    def take(self, rows: np.ndarray | slice) -> "Column":
        return Column(self.text[rows], self.stored[rows])

    def as_text(self) -> list[str]:
        if np.isnan(self.stored).all():
            return self.text.tolist()
        return [self.cell(row) for row in range(len(self.text))]

    def cell(self, row: int) -> str:
        number = float(self.stored[row])
        return self.text[row] if number != number else repr(number).removesuffix(".0")


@dataclass(frozen=True)
class Grid:
    """Columns of equal length. Where the format has lines, each row knows its own."""

    columns: list[Column]
    lines: np.ndarray | None = None
    fields: np.ndarray | None = None  # how many fields each line of a text file had
    delimiter: str | None = None
    categorical: frozenset[int] = frozenset()  # the columns that the file declares not numeric

    def __len__(self) -> int:
        return len(self.columns[0].text) if self.columns else 0

    def row(self, index: int) -> list[str]:
        return [column.cell(index) for column in self.columns]

    def joined(self, index: int) -> str:
        """A row as one line, for a message."""
        return (" " if self.delimiter == " " else ", ").join(filter(None, self.row(index)))

    def width(self, index: int) -> int:
        """How many cells a row has, up to the last that holds something."""
        return max((j + 1 for j, cell in enumerate(self.row(index)) if cell), default=0)

    def line(self, index: int) -> int:
        return index + 1 if self.lines is None else int(self.lines[index])

    def take(self, rows: np.ndarray | slice) -> "Grid":
        return Grid(
            [column.take(rows) for column in self.columns],
            None if self.lines is None else self.lines[rows],
            None if self.fields is None else self.fields[rows],
            self.delimiter,
            self.categorical,
        )

    def keep(self, mask: np.ndarray) -> "Grid":
        """The rows where `mask` holds, without a copy if they are one run."""
        rows = np.flatnonzero(mask)
        is_run = rows.size and rows[-1] - rows[0] + 1 == rows.size
        return self.take(slice(rows[0], rows[-1] + 1) if is_run else rows)


def join_blocks(blocks: Sequence[list[Column]]) -> list[Column]:
    """Stack blocks of rows, padding the narrower ones with empty cells."""
    heights = [len(block[0].text) for block in blocks]
    joined = []
    for found in zip_longest(*blocks):
        parts = [
            part or Column.of_numbers(np.full(height, np.nan))
            for part, height in zip(found, heights, strict=True)
        ]
        text = np.concatenate([part.text for part in parts])
        stored = np.concatenate([part.stored for part in parts])
        has_numbers = not np.isnan(stored).all()
        joined.append(Column(text, stored if has_numbers else np.broadcast_to(np.nan, text.shape)))
    return joined


def clean_name(name: str) -> str:
    """A column's name with one spelling for its accents and its spaces."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split())


def distinct_names(names: Sequence[str], notices: list[str]) -> list[str]:
    """Clean names, with repeats numbered. A name that is empty stays so."""
    cleaned = [clean_name(name) for name in names]
    taken, copies, result = set(cleaned), Counter[str](), []
    for name in cleaned:
        unique = name
        while name and name in copies and unique in taken:
            copies[name] += 1
            unique = f"{name} ({copies[name]})"
        if unique != name:
            notices.append(f"The name {name!r} is repeated; the repeat is called {unique!r}.")
        copies.setdefault(name, 1)
        taken.add(unique)
        result.append(unique)
    return result
