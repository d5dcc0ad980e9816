"""The table inside a grid: its names and its rows, without titles, comments and totals."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np

from jaxcov._cli.files.tables.cells import (
    BOUNDS,
    any_number,
    begins_with,
    missing_words,
    proven_mark,
)
from jaxcov._cli.files.tables.grid import HEAD_ROWS, Column, Grid
from jaxcov._cli.files.tables.header import (
    COMMENT,
    NumericColumns,
    find_header,
    is_prose,
    is_series,
)
from jaxcov._cli.files.tables.table import ReadOptions, TableError, counted, listed, quoted

_SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sums?|summe|gesamt|mean|average|avg|median)\W*", re.IGNORECASE
)
_MOST_FOOTER_ROWS = 20
# How many rows on each side of a break are compared for their shape.
_NEAR = 5


def find_table(
    grid: Grid, options: ReadOptions, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    """The header's cells, if there is a header, and the rows of data. Skips are reported."""
    grid, comments = _one_table(grid, options, notices)
    numeric = NumericColumns(grid, options)
    header, start = find_header(grid, numeric, options, notices)
    names, named = (None, []) if header is None else _names(grid, header, start)
    _report(grid, [row for row in range(start) if row not in named], "above the data", notices)
    is_data = np.arange(len(grid)) >= start
    for reason, rows in (
        ("as comments", comments),
        ("that repeat the heading", _repeats(grid, start) if names else []),
        ("below the data", _footer(grid, numeric, start)),
    ):
        _report(grid, [row for row in rows if is_data[row]], reason, notices)
        is_data[rows] = False
    body = grid.keep(is_data)
    if not len(body):
        raise TableError("the file has a header but no rows of data.")
    if grid.fields is None or (fields := body.fields) is None:
        return names, body
    names = names and _text_names(names[: grid.fields[header]], body)
    width = len(names) if names else int(np.bincount(fields).argmax())
    _check_widths(body, fields, width)
    body = replace(body, columns=body.columns[:width])
    return names, _with_short_rows(body, fields, numeric, notices)


def _one_table(grid: Grid, options: ReadOptions, notices: list[str]) -> tuple[Grid, list[int]]:
    """The chosen table without its comments. Those that may be names stay, and are listed."""
    # Two masks: of the cells that look like numbers, and of the rows that are comments.
    numbers = np.stack([column.seems_number for column in grid.columns], axis=1)
    comments = _find_comments(grid, numbers, missing_words(options.missing))
    part = _choose_table(grid, numbers, comments, options, notices)
    grid, numbers, comments = grid.take(part), numbers[part], comments[part]
    kept = ~comments
    if options.header_line is not None:
        kept |= grid.lines == options.header_line
    elif not options.no_header:
        kept[_names_in_comments(grid, numbers, comments)] = True
    if not kept.any():
        raise TableError("the file has comments but no rows of data.")
    _report(grid, np.flatnonzero(~kept).tolist(), "as comments", notices)
    return grid.keep(kept), np.flatnonzero(comments[kept]).tolist()


def _report(grid: Grid, rows: list[int], reason: str, notices: list[str]) -> None:
    if rows:
        lines, text = listed([grid.line(row) for row in rows]), quoted(grid.joined(rows[0]))
        notices.append(f"Skipped {counted(len(rows), 'line')} {reason} ({lines}): {text}.")


def _find_comments(grid: Grid, numbers: np.ndarray, missing: frozenset[str]) -> np.ndarray:
    """Rows that begin with a mark, except those that are rows with a label such as #12."""
    first = grid.columns[0].text
    marked = begins_with(first, "#%!*/;")
    for row in np.flatnonzero(marked):
        marked[row] = bool(COMMENT.match(first[row] + " ")) and first[row].lower() not in missing
    is_full = numbers[:, 1:].any(axis=1)
    plain = ~marked & numbers.any(axis=1)
    if grid.fields is not None and (rows := plain if plain.any() else is_full).any():
        is_full &= np.isin(grid.fields, grid.fields[rows])
    if not plain.any():
        return marked & ~is_full
    has_labels = numbers[plain, 0].mean() < 0.5
    for row in np.flatnonzero(marked & is_full):
        is_commented_out = not has_labels and any_number(first[row].lstrip("#%!/;"))
        marked[row] = bool(is_commented_out or re.match(r"(?:#+|%+|!+|//+|;+) ", first[row]))
    return marked


def _names_in_comments(grid: Grid, numbers: np.ndarray, comments: np.ndarray) -> list[int]:
    """The last comments above the data, while they have one name for each column."""
    counts = numbers.sum(axis=1) * ~comments
    if not counts.any():
        return []
    data = np.flatnonzero(2 * counts > np.median(counts[counts > 0]))
    widths = {grid.width(row) for row in data[:20]}
    rows = []
    for row in np.flatnonzero(comments[: data[0]])[::-1].tolist():
        if not any(map(str.isalnum, grid.joined(row))):  # dashes, or the mark alone
            continue
        if grid.width(row) not in widths or numbers[row].any() or is_prose(grid, row):
            break
        rows.append(row)
    return rows


def _choose_table(
    grid: Grid,
    numbers: np.ndarray,
    comments: np.ndarray,
    options: ReadOptions,
    notices: list[str],
) -> slice:
    """The rows of the table asked for, or else of the first, with its title and its notes."""
    starts = [0, *_table_starts(grid, numbers, comments, missing_words(options.missing))]
    lines = [grid.line(row) for row in starts]
    chosen = options.table or max(1, sum(line <= (options.header_line or 0) for line in lines))
    if not 1 <= chosen <= len(starts):
        raise TableError(f"--table {chosen}: found only {counted(len(starts), 'table')}.")
    if starts[1:]:
        more = f", and more at {listed(lines[2:])}" if lines[2:] else ""
        notices.append(
            f"Only table {chosen} of {len(starts):,} was read: a second table starts at line "
            f"{lines[1]} ({quoted(grid.joined(starts[1]))}){more}. Choose one with --table."
        )
    return slice(starts[chosen - 1], [*starts, len(grid)][chosen])


def _table_starts(
    grid: Grid, numbers: np.ndarray, comments: np.ndarray, missing: frozenset[str]
) -> Iterator[int]:
    """The first row of each further table: one with its own names or title, or another width."""
    counts = numbers.sum(axis=1) * ~comments
    steps = np.diff(np.arange(len(grid)) if grid.lines is None else grid.lines, prepend=0)
    after_gap = steps > np.median(steps)  # a gap is one or more blank lines
    # A title such as "Table 2" has fewer numbers than the data above it, and names below.
    is_title = after_gap & (counts < np.roll(counts, 1)) & (np.roll(counts, -1) == 0)
    data = np.flatnonzero((counts > 0) & ~is_title)
    if not data.size:
        return
    heading = set(map(grid.joined, range(data[0])))
    are_names_comments = comments[: data[0]].all()
    is_first = True

    def words(row: int, columns: np.ndarray) -> int:
        if comments[row] and not (are_names_comments and grid.width(row) == columns[-1] + 1):
            return 0
        cells = {grid.columns[j].cell(row).lower() for j in columns} - missing
        return sum(cell[0] not in BOUNDS for cell in cells)  # <0.5 is a value

    for k in (np.flatnonzero((np.diff(data) > 1) | after_gap[data[1:]]) + 1).tolist():
        above, below = data[max(0, k - _NEAR) : k], data[k : k + _NEAR]
        gaps = [row for row in range(above[-1] + 1, below[0] + 1) if after_gap[row]]
        between = [row for row in range(above[-1] + 1, below[0]) if gaps or not comments[row]]
        if not (gaps or between) or (between and heading.issuperset(map(grid.joined, between))):
            continue  # a remark, a new page, or files joined end to end
        if not gaps and all(len({*map(str.lower, grid.row(row))} - missing) < 2 for row in between):
            continue  # rows whose values are missing
        columns = np.flatnonzero(numbers[below].any(axis=0))
        has_new_width = len(below) > 1 and _has_new_width(grid, above, below)
        # With nothing else to set it apart, a row of one or two words may be faulty data.
        is_repeat = not heading.isdisjoint(map(grid.joined, between))
        fewest = min(len(columns), 2) if gaps or has_new_width or is_repeat else 3
        has_names = any(words(row, columns) >= max(fewest, len(columns) / 2) for row in between)
        # Above labelled rows, a title may head a group of them, unless years or the like follow.
        has_title = bool(between) and (
            (numbers[above, 0].all() and any(words(row, np.array([0])) for row in between))
            or _is_series(grid, below[0]) > _is_series(grid, above[-1])
        )
        if has_names or (gaps and (has_title or has_new_width)):
            if not is_first or _is_table(counts[data[:k]], counts[data[k:]]):
                yield gaps[0] if gaps else between[0]
                is_first = False
            heading = set(map(grid.joined, between))


def _has_new_width(grid: Grid, above: np.ndarray, below: np.ndarray) -> bool:
    """Whether the rows below share a width that none above has."""
    before, after = (
        {grid.width(row) if grid.fields is None else int(grid.fields[row]) for row in rows}
        for rows in (above, below)
    )
    return len(after) == 1 and not before & after


def _is_series(grid: Grid, row: int) -> bool:
    values = [number.value for cell in grid.row(row) if (number := any_number(cell))]
    return len(values) > 1 and min(values) > 1 and is_series(values)


def _is_table(first: np.ndarray, rest: np.ndarray) -> bool:
    """Whether the top rows are a table, not settings like "Gain,5", by their counts of numbers."""
    usual = np.bincount(first).argmax()
    alike = np.count_nonzero(first == usual)
    is_long = len(first) >= min(len(rest), HEAD_ROWS)
    # A short block needs two signs: several rows, several numbers a row, or the next one's shape.
    return bool(alike > 1 and (is_long or sum([alike > 2, usual > 1, usual == rest[0]]) > 1))


def _names(grid: Grid, header: int, start: int) -> tuple[list[str], list[int]]:
    """The columns' names, and the rows that they come from. The data begins at row `start`.

    Names that repeat are joined with the line of the header below or above them, if that tells
    them apart: "Close" over a ticker gives "Close AAPL".
    """
    for top in (row for row in (header, header - 1) if 0 <= row < start - 1):
        # A merged cell has its text in the first of its columns.
        _, *upper = accumulate(grid.row(top), lambda left, cell: cell or left, initial="")
        lower = grid.row(top + 1)
        names = upper if top == header else lower
        counts = Counter(names)
        repeats = [j for j, name in enumerate(names) if name and counts[name] > 1]
        joined = {j: f"{upper[j]} {lower[j]}" for j in repeats if lower[j].strip("-=:")}
        if len(set(joined.values())) == len(joined) > 1:
            return [joined.get(j, name) for j, name in enumerate(grid.row(header))], [top, top + 1]
    return grid.row(header), [header]


def _text_names(names: list[str], body: Grid) -> list[str]:
    """A text file's names without a comment's mark, and with one for R's unnamed first column."""
    # Between commas, "% fat" and "#days" are names as they stand.
    names[0] = re.sub(r"^[#%!/;]+ ?(?=.)" if body.delimiter == " " else "^#+ ", "", names[0])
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


def _repeats(grid: Grid, start: int) -> list[int]:
    """Copies of the lines above the data, as joining files leaves them."""
    copies: set[int] = set()
    for original in range(start)[-_MOST_FOOTER_ROWS:]:
        if any(map(str.isalpha, grid.joined(original))):  # names that are numbers may be data
            rows = np.arange(len(grid))
            for column in grid.columns:
                rows = rows[column.text[rows] == column.text[original]]
            copies.update(row for row in rows.tolist() if grid.row(row) == grid.row(original))
    return sorted(copies)


def _is_note(grid: Grid, numeric: NumericColumns, row: int) -> bool:
    """Whether a line is prose: it has no values, or more words, and is not shaped like a row."""
    cells, content = grid.row(row), numeric.content(row)
    is_split = grid.delimiter == " " and content.is_names
    if (content.has_values and not is_split) or numeric.missing.issuperset(map(str.lower, cells)):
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
