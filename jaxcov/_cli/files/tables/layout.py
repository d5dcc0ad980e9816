"""The table inside a grid: its names and its rows, without titles, comments and totals."""

import re
from dataclasses import replace

import numpy as np

from jaxcov._cli.files.tables.cells import is_missing, proven_mark
from jaxcov._cli.files.tables.grid import HEAD_ROWS, Column, Grid
from jaxcov._cli.files.tables.header import NumericColumns, find_header
from jaxcov._cli.files.tables.sections import is_prose, one_table, report_skipped
from jaxcov._cli.files.tables.table import ReadOptions, TableError, counted, listed

_SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sums?|summe|gesamt|mean|average|avg|median)\W*", re.IGNORECASE
)
_MOST_FOOTER_ROWS = 20


def find_table(
    grid: Grid, options: ReadOptions, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    """The header's cells, if there is a header, and the rows of data. Skips are reported."""
    grid, comments = one_table(grid, options, notices)
    numeric = NumericColumns(grid, options)
    header, start = find_header(grid, numeric, options, notices)
    report_skipped(grid, [row for row in range(start) if row != header], "above the data", notices)
    is_data = np.arange(len(grid)) >= start
    for reason, rows in (
        ("as comments", comments),
        ("that repeat the heading", _repeats(grid, header, start)),
        ("below the data", _footer(grid, numeric, start)),
    ):
        report_skipped(grid, [row for row in rows if is_data[row]], reason, notices)
        is_data[rows] = False
    body = grid.keep(is_data)
    if not len(body):
        raise TableError("the file has a header but no rows of data.")
    names = None if header is None else _names(grid, header, body)
    if (fields := body.fields) is None:
        return names, body
    width = len(names) if names else int(np.bincount(fields).argmax())
    _check_widths(body, fields, width)
    body = replace(body, columns=body.columns[:width])
    return names, _with_short_rows(body, fields, numeric, notices)


def _names(grid: Grid, header: int, body: Grid) -> list[str]:
    names = grid.row(header)
    if grid.fields is None or body.fields is None:
        return names
    names = names[: grid.fields[header]]
    # Between commas, "% fat" and "#days" are names as they stand.
    names[0] = re.sub(r"^[#%!/;]+ ?(?=.)" if grid.delimiter == " " else "^#+ ", "", names[0])
    if np.all(body.fields == len(names) + 1) and body.columns[len(names)].filled.any():
        first = body.columns[0].text
        # R's write.table gives the row names no field in the header.
        if len(set(first)) == len(first) and not any(map(proven_mark, first[:HEAD_ROWS])):
            return ["", *names]
    return names


def _check_widths(body: Grid, fields: np.ndarray, width: int) -> None:
    for column in body.columns[width:]:
        for row in np.flatnonzero(column.filled)[:1]:
            raise TableError(
                f"line {body.line(row)} has {fields[row]} fields, but the table has {width}. "
                "Put quotes around a value that holds the delimiter, or give the right one "
                "with --delimiter, or the table's place with --header-line or --skip."
            )


def _with_short_rows(
    body: Grid, fields: np.ndarray, numeric: NumericColumns, notices: list[str]
) -> Grid:
    """Between spaces, a short row does not show which cell is absent, so no number is trusted."""
    used = max((j + 1 for j, column in enumerate(body.columns) if column.filled.any()), default=0)
    is_spaced = body.delimiter == " "
    if is_spaced:  # a last column of remarks may be absent
        used = min(used, max(numeric.units, default=0) + 1)
    is_short = fields < used
    if short := [body.line(row) for row in np.flatnonzero(is_short).tolist()]:
        notices.append(
            f"Fewer than {used} fields on {counted(len(short), 'line')} ({listed(short)}); "
            + ("spaces do not show which are absent, so all" if is_spaced else "the last ones")
            + " count as missing."
        )
    if not (short and is_spaced):
        return body
    columns = [
        Column.of_text(np.where(is_short, "", column.text)) if j in numeric.units else column
        for j, column in enumerate(body.columns)
    ]
    return replace(body, columns=columns)


def _repeats(grid: Grid, header: int | None, start: int) -> list[int]:
    """Copies of the header and the lines around it, as joining files leaves them."""
    heading = range(0) if header is None else range(max(0, start - _MOST_FOOTER_ROWS), start)
    return sorted({copy for row in heading for copy in _copies(grid, row)})


def _copies(grid: Grid, original: int) -> list[int]:
    if not any(map(str.isalpha, grid.quote(original))):  # names that are numbers may be data
        return []
    rows = np.arange(len(grid))
    for column in grid.columns:
        rows = rows[column.text[rows] == column.text[original]]
    return [row for row in rows.tolist() if grid.row(row) == grid.row(original)]


def _is_note(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """A line of prose: no numbers but among more words, and not as wide as a row."""
    cells, content = grid.row(row), numeric.content(row)
    is_split = grid.delimiter == " " and content.is_names
    if (content.numbers and not is_split) or all(map(is_missing, cells)):
        return False
    if grid.fields is not None:
        excess = grid.fields[row] - np.median(grid.fields[numeric.sample])
        if excess < 0 or (is_split and (excess > 0 or is_prose(grid, row))):
            return True
    # A lone label may be a row whose values are missing, but a sentence is not.
    alone = [cell for cell in cells if cell]
    is_sentence = bool(re.search(r"\D:", alone[0])) or len(alone[0].split()) > 3
    return len(cells) > 1 and len(alone) == 1 and is_sentence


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
    ) and bool(numeric.content(row).numbers)
