"""Where a grid's header is, and where its data begins."""

import re
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import numpy as np

from jaxcov._cli.files.tables.cells import (
    BELOW,
    any_number,
    missing_words,
    proven_mark,
    without_bound,
)
from jaxcov._cli.files.tables.grid import Grid
from jaxcov._cli.files.tables.table import ReadOptions, TableError, quoted

# As in shells and R, MATLAB and TeX, Fortran, C, IDL, and SAS. A label may begin like this too.
COMMENT = re.compile(r"\s*(?:[#%!*]+|/[/*]+|;+(?=\s))")
_WORDS_OF_PROSE = re.compile(r"[,;:](?: |$)|\b(?:the|this|of|and|by|for|with|is|are|was|were)\b")
_SENTENCE = re.compile(r"[A-Z][a-z]+(?: [a-z]{2,})+\.?")
_SAMPLE_ROWS = 12
_DASHES = re.compile(r"[-=:–—]+")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°$€£-].{0,2}|\w{1,4}/\w{1,4}|units?|deg\w*|[kcmµun]?(?:g|m|s|l|v|w|hz|pa|mol)",
    re.IGNORECASE,
)


class RowContent(NamedTuple):
    """What one row holds in the columns that are numeric further down."""

    numbers: list[float]
    words: int
    has_values: bool  # numbers, or censored values such as <0.5
    has_missing: bool  # a word such as NA; an empty cell does not count
    is_names: bool  # more words than values


class NumericColumns:
    """The columns that hold numbers below any header, against which a row can be judged."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.grid = grid
        self.missing = missing_words(options.missing)
        self.sample = _sample_rows(grid)
        self.units: dict[int, str] = {}  # each numeric column's unit, or "", by its position
        self.has_censored = False
        for j, column in enumerate(grid.columns):
            cells = [column.cell(i) for i in self.sample]
            present = [cell for cell in cells if cell.lower() not in self.missing]
            exact = [cell for cell in present if cell == without_bound(cell)]
            units = Counter(number.unit for cell in exact if (number := any_number(cell)))
            for unit, count in units.most_common(1):
                if 2 * count >= len(exact):
                    self.units[j] = unit
                    self.has_censored |= exact != present

    def content(self, row: int) -> RowContent:
        numbers, words, censored, has_missing = [], 0, [], False
        for j, unit in self.units.items():
            cell = self.grid.columns[j].cell(row)
            number = any_number(without_bound(cell))
            if cell.lower() in self.missing:
                has_missing |= cell != ""
            elif not number or bool(number.unit) != bool(unit):
                words += 1
            elif cell != without_bound(cell):
                censored.append(cell[0] in BELOW)
            else:
                numbers.append(number.value)
        # Beside words or >64, <18 is the name of a band, unless the rows below have such values.
        are_bands = len(censored) == len(self.units) and len(set(censored)) == 2
        is_names = words + are_bands > len(numbers) + len(censored) * self.has_censored
        return RowContent(numbers, words, bool(numbers or censored), has_missing, is_names)


def _sample_rows(grid: Grid) -> list[int]:
    """Rows that are likely to be data: spread over the grid, with a number, and not the first."""
    spread = np.linspace(0, len(grid) - 1, 2 * _SAMPLE_ROWS).astype(int).tolist()
    rows = [
        row
        for row in sorted({*spread, *range(len(grid))[-_SAMPLE_ROWS // 2 :]})
        if any(map(any_number, grid.row(row)))
    ]
    return rows[max(len(rows) // 3, len(rows) > 1 and rows[0] == 0) :] or [len(grid) - 1]


def find_header(
    grid: Grid, numeric: NumericColumns, options: ReadOptions, notices: list[str]
) -> tuple[int | None, int]:
    """The index of the row of names, if there is one, and of the first row of data."""
    rows = range(len(grid))
    if options.no_header:
        return None, next((row for row in rows if not numeric.content(row).is_names), 0)
    if line := options.header_line:
        for row in np.flatnonzero(grid.lines == line).tolist():
            return row, _data_start(grid, numeric, row + 1)
        raise TableError(f"--header-line {line}: that line is empty or beyond the end of the file.")
    if not numeric.units:
        return 0, 1
    usual = median_low(_filled(grid, row) for row in numeric.sample)
    head = rows[: numeric.sample[-1] + 1]
    first = next((row for row in head if _is_data(grid, numeric, row, usual)), 0)
    if _numbers_are_names(grid, numeric, first):
        notices.append(
            f"The numbers on line {grid.line(first)} were taken as the columns' names. "
            "If they are data, pass --no-header."
        )
        return first, first + 1
    top = {row: numeric.content(row) for row in range(first) if _is_as_wide(grid, numeric, row)}
    # A title has a single cell.
    above = [row for row in top if top[row].is_names and _filled(grid, row) >= min(usual, 2)]
    if not above:
        # What is left above the first full row is a title, or rows with missing values.
        start = next((row for row in top if top[row].has_values or top[row].has_missing), first)
        notices.append(
            f"No header was found, so line {grid.line(start)} is data (see --header-line)."
        )
        return None, start
    header = _best_names(grid, numeric, above)
    if COMMENT.match(grid.columns[0].cell(header)):
        notices.append(
            f"The comment on line {grid.line(header)} was taken as the columns' names. "
            "If it is not, pass --no-header."
        )
    return header, _data_start(grid, numeric, header + 1)


def _data_start(grid: Grid, numeric: NumericColumns, below_names: int) -> int:
    """The first row of data, after any further lines of the header: units, tickers or dashes.

    A line without values may be one of those, or a row whose values are all missing. It is a row
    if its label is like the other rows', as 2024-01-02 is and "Date" is not, and its other cells
    are empty or all one word. The search ends at the first line with values and such a label.
    """

    def label_kind(cell: str) -> int:
        """0 for no label, 1 for letters, and 2 for one with digits."""
        return any(map(str.isalnum, cell)) + any(map(str.isdigit, cell))

    others = (column for j, column in enumerate(grid.columns) if j not in numeric.units)
    labels = next((column for column in others if column.cell(numeric.sample[-1])), None)
    usual = min(label_kind(labels.cell(row)) for row in numeric.sample) if labels else 0
    start = below_names
    for row in range(below_names, len(grid)):
        is_labelled = not labels or label_kind(labels.cell(row)) >= usual
        if numeric.content(row).has_values:
            if is_labelled:
                return start
            continue
        cells = [grid.columns[j].cell(row) for j in numeric.units]
        words = {cell for cell in cells if cell.lower() not in numeric.missing}
        is_blank = numeric.missing.issuperset(map(str.lower, grid.row(row)))
        describes = words and (len(words) > 1 or "" in cells or _are_units(cells))
        if describes or not (is_labelled or is_blank) or _DASHES.fullmatch("".join(grid.row(row))):
            start = row + 1
    return below_names


def _filled(grid: Grid, row: int) -> int:
    """How many cells hold something. The first counts anyway: headers often leave it empty."""
    return 1 + sum(map(bool, grid.row(row)[1:]))


def _is_as_wide(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """Spaces split any sentence, so between them a row with words must be as wide as the data."""
    if grid.delimiter != " " or grid.fields is None or not numeric.content(row).words:
        return True
    widths = grid.fields[numeric.sample[0] : numeric.sample[-1] + 1]
    first = {grid.columns[0].cell(other) for other in numeric.sample}
    has_labels = len(first) == len(numeric.sample) and not any(map(proven_mark, first))
    # A column of labels needs no name.
    matches = grid.fields[row] in widths or grid.fields[row] + has_labels == np.median(widths)
    return matches and not is_prose(grid, row)


def _is_data(grid: Grid, numeric: NumericColumns, row: int, usual: int) -> bool:
    """Whether a row has values, fills the `usual` number of cells, and is no title.

    Export details such as "Rows:,150" have numbers too. So has "Survey, 2024", above the names.
    """
    content = numeric.content(row)
    if not content.has_values or content.is_names or _filled(grid, row) < usual:
        return False
    below = range(row + 1, min(len(grid), row + 3))
    is_title = content.words and any(numeric.content(other).is_names for other in below)
    is_detail = grid.columns[0].cell(row).endswith((":", "="))
    return not (is_title or is_detail) and _is_as_wide(grid, numeric, row)


def is_prose(grid: Grid, row: int) -> bool:
    """Whether a row is a sentence that happens to split into as many parts as the table."""
    line = grid.joined(row) if grid.delimiter == " " else grid.columns[0].cell(row)
    mark = COMMENT.match(line)
    text = line[mark.end() :].strip() if mark else line
    if grid.delimiter != " ":
        return bool(mark) and (":" in text or len(text.split()) > 3)
    return bool(_WORDS_OF_PROSE.search(text) or (mark and _SENTENCE.fullmatch(text)))


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _best_names(grid: Grid, numeric: NumericColumns, rows: list[int]) -> int:
    """Which of these rows has the names: of titles, groups, names and units, the most varied."""

    def score(row: int) -> tuple[bool, int, bool]:
        cells = [grid.columns[j].cell(row) for j in numeric.units]
        is_comment = COMMENT.match(grid.columns[0].cell(row))
        is_below_names = row - 1 in rows and _filled(grid, row - 1) >= _filled(grid, row)
        is_units = is_below_names and _are_units(cells)
        names = {cell for cell in grid.row(row)[1:width] if any(map(str.isalpha, cell))}
        return not is_units, len(names), not is_comment

    width = max(map(grid.width, numeric.sample))
    best = max(map(score, rows))
    *others, last = [row for row in rows if score(row) == best]
    # Descriptions may follow the names, but no title has as many parts as a wide header.
    while last - 1 in others and _filled(grid, last) > 2:
        last -= 1
    # With one numeric column, a word in the first row of data looks just like a name.
    if (
        len(numeric.units) == 1
        and last - 1 in others
        and grid.line(last - 1) + 1 == grid.line(last)
    ):
        raise TableError(
            f"{quoted(', '.join(grid.row(last)))} on line {grid.line(last)} is either the header "
            "or a stray word in row 1. Give the header's line with --header-line."
        )
    return last


def _numbers_are_names(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """Whether a row with no names above it is years, wavelengths, or pandas' 0, 1, 2."""
    if any(
        numeric.content(above).is_names and _filled(grid, above) >= _filled(grid, row)
        for above in range(row)
    ):
        return False
    names = numeric.content(row).numbers
    below = [numeric.content(other).numbers for other in numeric.sample if other > row]
    if not below or not is_series(names) or 2 * sum(map(is_series, below)) >= len(below):
        return False
    if len(names) <= 4 and any(set(grid.columns[j].cell(row)) & set(".,<>") for j in numeric.units):
        return False  # a few measurements are evenly spaced by chance
    values = np.concatenate(below)
    is_apart = len(names) > 1 and not np.any((min(names) <= values) & (values <= max(names)))
    stands_out = is_apart or np.any(values != np.round(values))
    if len(names) > 4 or stands_out:
        return True
    raise TableError(
        f"line {grid.line(row)} ({quoted(', '.join(grid.row(row)))}) could be data or the "
        f"columns' names. Pass --no-header or --header-line {grid.line(row)}."
    )


def is_series(numbers: list[float]) -> bool:
    """Whether numbers run like the years or wavelengths that name columns."""
    if len(numbers) < 2 or not np.isfinite(numbers).all():
        return numbers == [0]
    steps = np.diff(numbers)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    are_years = all(1900 <= number <= 2100 and number.is_integer() for number in numbers)
    is_even = len(numbers) > 2 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    return len(numbers) > 8 or are_years or numbers == [0, 1] or bool(is_even)
