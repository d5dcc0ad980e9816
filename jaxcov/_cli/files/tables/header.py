"""Where a grid's header is, and where its data begins."""

import re
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import numpy as np

from jaxcov._cli.files.tables.cells import BOUNDS, any_number, is_series, missing_words, proven_mark
from jaxcov._cli.files.tables.grid import Grid
from jaxcov._cli.files.tables.sections import MARK, is_prose
from jaxcov._cli.files.tables.table import ReadOptions, TableError, quoted

_SAMPLE_ROWS = 12
_RULE = re.compile(r"[-=:–—]+")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°$€£-].{0,2}|\w{1,4}/\w{1,4}|units?|deg\w*|[kcmµun]?(?:g|m|s|l|v|w|hz|pa|mol)",
    re.IGNORECASE,
)


class Tally(NamedTuple):
    """What one row holds in the columns that are numeric further down."""

    numbers: list[float]
    words: int
    blanks: int

    @property
    def is_names(self) -> bool:
        return self.words > len(self.numbers)


class NumericColumns:
    """The columns that hold numbers below any header, against which a row can be judged."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.grid = grid
        self.missing = missing_words(options.missing)
        self.sample = _sample_rows(grid)
        self.units: dict[int, str] = {}
        for j, column in enumerate(grid.columns):
            cells = [column.cell(i) for i in self.sample]
            present = [cell for cell in cells if cell.lower() not in self.missing]
            units = Counter(number.unit for cell in present if (number := any_number(cell)))
            for unit, count in units.most_common(1):
                if 2 * count >= len(present):
                    self.units[j] = unit

    def tally(self, row: int) -> Tally:
        numbers, words, blanks = [], 0, 0
        for j, unit in self.units.items():
            cell = self.grid.columns[j].cell(row)
            number = any_number(cell)
            if cell.lower() in self.missing:
                blanks += cell == ""
            elif number and bool(number.unit) == bool(unit):
                numbers.append(number.value)
            else:
                words += 1
        return Tally(numbers, words, blanks)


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
    """The index of the header's row, if there is one, and of the first row of data."""
    if options.no_header:
        return None, next((row for row in range(len(grid)) if not numeric.tally(row).is_names), 0)
    if options.header_line is not None:
        return _given_header(grid, numeric, options.header_line)
    if not numeric.units:
        return 0, 1
    head = range(numeric.sample[-1] + 1)
    # Export details such as "Rows:,150" hold numbers too, but do not fill the table's width.
    usual = median_low(_filled(grid, row) for row in numeric.sample)
    candidates = (row for row in head if _is_data(grid, numeric, row, usual))
    first = next((row for row in candidates if not _is_title(grid, numeric, row)), 0)
    if _numbers_are_names(grid, numeric, first):
        notices.append(
            f"The numbers on line {grid.line(first)} were taken as the columns' names. "
            "If they are data, pass --no-header."
        )
        return first, first + 1
    wide = (row for row in range(first) if _filled(grid, row) >= min(usual, 2))  # not titles
    above = [row for row in wide if numeric.tally(row).is_names and _fits(grid, numeric, row)]
    if not above:
        # What is left above the data is a title, or data with gaps, or names like "Na".
        start = next(row for row in head if row == first or _has_values(grid, numeric, row))
        notices.append(
            f"No header was found, so line {grid.line(start)} is data (see --header-line)."
        )
        return None, start
    header = _best_names(grid, numeric, above)
    if MARK.match(grid.columns[0].cell(header)):
        notices.append(
            f"The comment on line {grid.line(header)} was taken as the columns' names. "
            "If it is not, pass --no-header."
        )
    return header, _first_row(grid, numeric, header)


def _given_header(grid: Grid, numeric: NumericColumns, line: int) -> tuple[int, int]:
    for row in range(len(grid)):
        if grid.line(row) == line:
            return row, _first_row(grid, numeric, row)
    raise TableError(f"--header-line {line}: that line is empty, or beyond the end of the file.")


def _first_row(grid: Grid, numeric: NumericColumns, header: int) -> int:
    """The rows start below the last line of the header that has no values, as units, tickers and
    rules have not. It is sought down to the first line with both numbers and a label like a row's.
    """

    def detail(cell: str) -> int:
        return any(map(str.isalnum, cell)) + any(map(str.isdigit, cell))

    others = (column for j, column in enumerate(grid.columns) if j not in numeric.units)
    labels = [column for column in others if column.cell(numeric.sample[-1])][:1]
    least = [min(detail(column.cell(row)) for row in numeric.sample) for column in labels]
    start = header + 1
    for row in range(start, len(grid)):
        is_labelled = [detail(column.cell(row)) for column in labels] >= least
        cells = [grid.columns[j].cell(row) for j in numeric.units]
        if numeric.tally(row).numbers or any(cell.startswith(tuple(BOUNDS)) for cell in cells):
            if is_labelled:
                return start
            continue
        # A row's values may all be missing, or all be one word that is not known to mean so.
        words = {cell for cell in cells if cell.lower() not in numeric.missing}
        is_blank = numeric.missing.issuperset(map(str.lower, grid.row(row)))
        describes = words and (len(words) > 1 or "" in cells or _has_units(cells))
        if describes or not (is_labelled or is_blank) or _RULE.fullmatch("".join(grid.row(row))):
            start = row + 1
    return header + 1


def _filled(grid: Grid, row: int) -> int:
    """How many cells hold something. The first counts anyway: headers often leave it empty."""
    return 1 + sum(map(bool, grid.row(row)[1:]))


def _fits(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """Spaces split any sentence, so between them a row with words must be as wide as the data."""
    if grid.delimiter != " " or grid.fields is None or not numeric.tally(row).words:
        return True
    widths = grid.fields[numeric.sample[0] : numeric.sample[-1] + 1]
    first = {grid.columns[0].cell(other) for other in numeric.sample}
    has_labels = len(first) == len(numeric.sample) and not any(map(proven_mark, first))
    # A column of labels needs no name.
    is_as_wide = grid.fields[row] in widths or grid.fields[row] + has_labels == np.median(widths)
    return is_as_wide and not is_prose(grid, row)


def _has_values(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    tally = numeric.tally(row)
    return tally.blanks + tally.words < len(numeric.units) and _fits(grid, numeric, row)


def _is_data(grid: Grid, numeric: NumericColumns, row: int, usual: int) -> bool:
    tally, cells = numeric.tally(row), grid.row(row)
    is_detail = cells[0].endswith((":", "=")) or not _fits(grid, numeric, row)
    return bool(tally.numbers) and not (tally.is_names or is_detail) and _filled(grid, row) >= usual


def _is_title(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """Whether a row like "Survey, 2024" has the first names below it, and so is no data."""
    near = range(min(len(grid), row + 3))
    names = [other for other in near if numeric.tally(other).is_names]
    return bool(numeric.tally(row).words and names and names[-1] > row)


def _has_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _best_names(grid: Grid, numeric: NumericColumns, rows: list[int]) -> int:
    """Among titles, group names, names and units, the names are the most varied."""

    def merit(row: int) -> tuple[bool, int, bool]:
        cells = [grid.columns[j].cell(row) for j in numeric.units]
        is_comment = MARK.match(grid.columns[0].cell(row))
        is_below_names = row - 1 in rows and _filled(grid, row - 1) >= _filled(grid, row)
        is_units = is_below_names and _has_units(cells)
        names = {cell for cell in grid.row(row)[1:width] if any(map(str.isalpha, cell))}
        return not is_units, len(names), not is_comment

    width = max(map(grid.width, numeric.sample))
    best = max(map(merit, rows))
    *others, last = [row for row in rows if merit(row) == best]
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
        numeric.tally(above).is_names and _filled(grid, above) >= _filled(grid, row)
        for above in range(row)
    ):
        return False
    names = numeric.tally(row).numbers
    below = [numeric.tally(other).numbers for other in numeric.sample if other > row]
    if not below or not is_series(names) or 2 * sum(map(is_series, below)) >= len(below):
        return False
    if len(names) <= 4 and any(set(grid.columns[j].cell(row)) & set(".,") for j in numeric.units):
        return False  # a few decimals are evenly spaced by chance
    values = np.concatenate(below)
    is_apart = len(names) > 1 and not np.any((min(names) <= values) & (values <= max(names)))
    stands_out = is_apart or np.any(values != np.round(values))
    if len(names) > 4 or stands_out:
        return True
    raise TableError(
        f"line {grid.line(row)} ({quoted(', '.join(grid.row(row)))}) could be data or the "
        f"columns' names. Pass --no-header or --header-line {grid.line(row)}."
    )
