"""The table inside a grid: its names and its rows, without titles, comments and totals."""

import re
from dataclasses import replace

import numpy as np

from jaxcov._cli.tables.cells import is_missing, proven_mark
from jaxcov._cli.tables.grid import HEAD_ROWS, Grid
from jaxcov._cli.tables.header import NumericColumns, find_header
from jaxcov._cli.tables.table import ReadOptions, TableError, counted, listed, quoted

_SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sums?|summe|gesamt|mean|average|avg|median)\W*", re.IGNORECASE
)
_MOST_FOOTER_ROWS = 20


def find_table(
    grid: Grid, options: ReadOptions, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    """The header's cells, if there is a header, and the rows of data. Skips are reported."""
    numeric = NumericColumns(grid, options)
    header, start = find_header(grid, numeric, options, notices)
    above = [row for row in range(start) if row != header]
    skipped = {"above the data": above}
    is_data = np.arange(len(grid)) >= start
    for reason, rows in (
        ("as comments", _comments(grid, numeric)),
        ("that repeat the header", _repeats(grid, header)),
        ("below the data", _footer(grid, numeric, start)),
    ):
        skipped[reason] = [row for row in rows if is_data[row]]
        is_data[rows] = False
    for reason, rows in skipped.items():
        if rows:
            lines = listed([grid.line(row) for row in rows])
            text = quoted(", ".join(filter(None, grid.row(rows[0]))))
            notices.append(f"Skipped {counted(len(rows), 'line')} {reason} ({lines}): {text}.")
    body = grid.keep(is_data)
    if not len(body):
        raise TableError("the file has a header but no rows of data.")
    names = None if header is None else _names(grid, header, body)
    if body.fields is None:
        return names, body
    width = len(names) if names else int(np.bincount(body.fields).argmax())
    _check_widths(body, body.fields, width, notices)
    return names, replace(body, columns=body.columns[:width])


def _names(grid: Grid, header: int, body: Grid) -> list[str]:
    names = grid.row(header)
    if grid.fields is None or body.fields is None:
        return names
    names = names[: grid.fields[header]]
    if names[0] == "#" and len(names) == body.fields.max() + 1:  # np.savetxt's "# a b"
        return names[1:]
    names[0] = names[0].removeprefix("# ")
    if np.all(body.fields == len(names) + 1) and body.columns[len(names)].filled.any():
        first = body.columns[0].text
        # R's write.table gives the row names no field in the header.
        if len(set(first)) == len(first) and not any(map(proven_mark, first[:HEAD_ROWS])):
            return ["", *names]
    return names


def _check_widths(body: Grid, fields: np.ndarray, width: int, notices: list[str]) -> None:
    for column in body.columns[width:]:
        for row in np.flatnonzero(column.filled)[:1]:
            raise TableError(
                f"line {body.line(row)} has {fields[row]} fields, but the table has {width}. "
                "Put quotes around a value that holds the delimiter, or give the right one "
                "with --delimiter, or the header's place with --header-line."
            )
    used = max((j + 1 for j, column in enumerate(body.columns) if column.filled.any()), default=0)
    if short := [body.line(row) for row in np.flatnonzero(fields < used).tolist()]:
        notices.append(
            f"Fewer than {used} fields on {counted(len(short), 'line')} ({listed(short)}); "
            "the last ones count as missing."
        )


def _comments(grid: Grid, numeric: NumericColumns) -> list[int]:
    first = grid.columns[0].text
    return [
        row
        for row in np.flatnonzero(np.strings.startswith(first, "#")).tolist()
        if not is_missing(first[row])
        and ((first[row].startswith("# ") and 0 in numeric.units) or _is_note(grid, numeric, row))
    ]


def _repeats(grid: Grid, header: int | None) -> list[int]:
    """Copies of the header, as joining files leaves them. Names that are numbers may be data."""
    if header is None or not any(cell[:1].isalpha() for cell in grid.row(header)):
        return []
    rows = np.arange(len(grid))
    for column in grid.columns:
        rows = rows[column.text[rows] == column.text[header]]
    return [row for row in rows.tolist() if grid.row(row) == grid.row(header)]


def _is_note(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """A line of prose: no numbers, and either a comment or too narrow for a row."""
    cells = grid.row(row)
    if numeric.tally(row).numbers or all(map(is_missing, cells)):
        return False
    if cells[0].startswith("# "):
        return True
    if grid.fields is not None and grid.fields[row] < np.median(grid.fields[numeric.sample]):
        return True
    # A lone label may be a row whose values are missing, but a sentence is not.
    alone = [cell for cell in cells if cell]
    is_prose = bool(re.search(r"\D:", alone[0])) or len(alone[0].split()) > 3
    return len(cells) > 1 and len(alone) == 1 and is_prose


def _footer(grid: Grid, numeric: NumericColumns, start: int) -> list[int]:
    rows = []
    for row in range(len(grid) - 1, max(start, len(grid) - _MOST_FOOTER_ROWS), -1):
        if not (_is_note(grid, numeric, row) or _is_summary(grid, numeric, row, start)):
            break
        rows.append(row)
    return rows[::-1]


def _is_summary(grid: Grid, numeric: NumericColumns, row: int, start: int) -> bool:
    """A row labelled as a total or a mean, where that word is not one of the column's values."""
    return any(
        _SUMMARY.fullmatch(column.text[row])
        and not np.any(column.text[start:row] == column.text[row])
        for column in grid.columns
    ) and bool(numeric.tally(row).numbers)
