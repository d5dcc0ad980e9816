"""From rows of data to a `Table`: which columns are fitted, and which labels the rows."""

import re
from dataclasses import dataclass

import numpy as np

from jaxcov._cli.files.tables.cells import (
    BOUNDS,
    Numbers,
    begins_with,
    column_mark,
    first_ambiguous,
    read_numbers,
)
from jaxcov._cli.files.tables.diagnostics import describe_codes, describe_values
from jaxcov._cli.files.tables.grid import Grid, distinct_names
from jaxcov._cli.files.tables.memory import check_memory
from jaxcov._cli.files.tables.selection import (
    counts_rows,
    is_identifier,
    select,
    select_exactly,
    select_one,
)
from jaxcov._cli.files.tables.table import (
    ReadOptions,
    Table,
    TableError,
    Weights,
    counted,
    listed,
    quoted,
)

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d|\d{1,2}[ -][^\W\d]{3,9}[ -]\d{2,4}"
)
_IDENTIFIERS = "identifiers, fitted only if named in --columns"
# A column of words that repeat still helps to find a row if it has this many.
_MANY_NAMES = 10
_UNNAMED = re.compile(r"(?:Unnamed: \d+)?")
_CENSORED_ADVICE = (
    "Leaving out such values would bias the fit. Each must be a sign and a number like the "
    "column's others, as <0.5 is, for --below-limit half or limit."
)
_TEXT_ADVICE = (
    "Correct it, count it as missing with --missing TEXT or --text-as-missing, or leave the "
    "column out with --exclude."
)


@dataclass(frozen=True)
class _Source:
    """The rows of data, with a name for every column."""

    grid: Grid
    names: list[str]
    unnamed: set[int]  # columns that the header gives no name
    options: ReadOptions
    notices: list[str]

    def place(self, row: int, j: int) -> str:
        line = "" if self.grid.lines is None else f" (line {self.grid.line(row)})"
        cell = quoted(self.grid.columns[j].cell(row))
        return f"column {quoted(self.names[j])} has {cell} in row {row + 1}{line}"


def build_table(
    header: list[str] | None, grid: Grid, options: ReadOptions, notices: list[str]
) -> Table:
    """The columns of numbers, as the flags choose them. `header` is None if there is none."""
    given = distinct_names(header or [""] * len(grid.columns), notices)
    names = distinct_names([name or f"column {j + 1}" for j, name in enumerate(given)], notices)
    unnamed = {j for j, name in enumerate(given) if header and _UNNAMED.fullmatch(name)}
    source = _Source(grid, names, unnamed, options, notices)

    label = select_one(options.label, names, "--label")
    weight = select_one(options.weights, names, "--weights")
    by = select_one(options.by, names, "--by")
    excluded = {*select(options.exclude, names, "--exclude"), weight, by}
    matched = select_exactly(options.reference or (), names)
    asked = matched or select(options.columns, names, "--columns")
    wanted = [j for j in asked or range(len(names)) if j not in excluded and (asked or j != label)]
    marks = _decimal_marks(source, wanted if weight is None else [*wanted, weight])
    weights = None if weight is None else _weights(source, weight, marks[weight])
    fitted: dict[int, Numbers] = {}
    left_out: dict[str, list[int]] = {}
    # The columns that a saved fit does not use are looked at too: one of them may label the rows.
    for j in wanted + sorted(set(range(len(names))) - {*matched, *excluded} if matched else ()):
        numbers = read_numbers(grid.columns[j], marks.get(j) or ".", options)
        reason = _reason_to_leave_out(source, j, numbers)
        if j in marks and (reason is None or matched or (asked and numbers.found)):
            _check_cells(source, j, numbers, marks[j])
            fitted[j] = numbers
        elif asked and not matched:
            raise TableError(f"--columns: {quoted(names[j])} holds no numbers ({reason}).")
        elif reason and (given[j] or grid.columns[j].filled.any()):
            left_out.setdefault(reason, []).append(j)
    summary = "; ".join(
        f"{listed([names[j] for j in found], 20)} ({reason})" for reason, found in left_out.items()
    )
    if not fitted:
        raise TableError(
            f"no column of numbers is left to fit{summary and ', only ' + summary}. "
            "If the file was split wrongly, pass --delimiter, --decimal or --header-line."
        )
    if left_out and not matched:
        notices.append(f"Left out: {summary}.")
    if not options.decimal and (commas := [names[j] for j in fitted if marks[j] == ","]):
        notices.append(f"Read with a decimal comma: {listed(commas)} (see --decimal).")
    if label is None:
        label = _best_label(grid, left_out)

    check_memory(options.max_memory, cells=len(grid) * len(fitted), columns=len(fitted))
    values = np.stack([numbers.values for numbers in fitted.values()], axis=1)
    columns = [names[j] for j in fitted]
    notices += describe_values(values, columns, options) + describe_codes(values, columns)
    return Table(
        values=values,
        columns=columns,
        lines=grid.lines,
        label_name=None if label is None else names[label],
        labels=None if label is None else grid.columns[label].as_text(),
        notices=notices,
        weights=weights,
        cells=dict(zip(names, grid.columns, strict=True)),
        by=None if by is None else names[by],
    )


def _weights(source: _Source, j: int, mark: str | None) -> Weights:
    numbers = read_numbers(source.grid.columns[j], mark or ".", source.options)
    if wrong := np.flatnonzero(~(np.isfinite(numbers.values) & (numbers.values >= 0))).tolist():
        raise TableError(
            f"--weights: {source.place(wrong[0], j)}. "
            "A weight must be a finite number, at least 0; 0 leaves the row out."
        )
    _check_cells(source, j, numbers, mark)
    if np.count_nonzero(numbers.values) < 2:
        name = quoted(source.names[j])
        raise TableError(f"--weights: column {name} must be above 0 in at least 2 rows.")
    return Weights(source.names[j], numbers.values)


def _best_label(grid: Grid, left_out: dict[str, list[int]]) -> int | None:
    """The column left out that a person would know a row by. A mere counter is the last resort."""

    def score(j: int, reason: str) -> tuple[int, int, int]:
        cells = grid.columns[j].as_text()
        distinct = len(set(cells) - {""})
        is_counter = all(map(str.isdigit, cells)) and counts_rows(np.array(cells, float))
        if distinct > 0.9 * len(grid) and not is_counter:
            return 3 + reason.startswith("text"), 0, -j
        if reason.startswith(("text", "dates")) and distinct >= _MANY_NAMES:
            return 2, distinct, -j
        return int(is_counter or reason == _IDENTIFIERS), reason == _IDENTIFIERS, -j

    scores = {j: score(j, reason) for reason, columns in left_out.items() for j in columns}
    return max((j for j in scores if scores[j][0]), key=scores.__getitem__, default=None)


def _decimal_marks(source: _Source, wanted: list[int]) -> dict[int, str | None]:
    """Each column's mark: as given, or as its own cells prove, or as the other columns agree."""
    if source.options.decimal:
        return dict.fromkeys(wanted, source.options.decimal)
    own = {j: column_mark(source.grid.columns[j]) for j in wanted}
    proven = set(own.values()) - {None}
    # Where commas separate fields, a few quoted decimal commas say nothing of other columns.
    is_agreed = len(proven) == 1 and (proven == {"."} or source.grid.delimiter != ",")
    common = proven.pop() if is_agreed else None
    return {j: own[j] or common for j in wanted}


def _reason_to_leave_out(source: _Source, j: int, numbers: Numbers) -> str | None:
    text = source.grid.columns[j].text[numbers.is_text]
    if len(text) > numbers.found:
        if all(_DATE.match(cell) for cell in text[:20]):
            return "dates or times"
        if numbers.found and begins_with(text, BOUNDS).all():
            return "mostly beyond a detection limit, see --below-limit"
        return f"text, with {counted(numbers.found, 'number')}" if numbers.found else "text"
    if not numbers.found:
        return "empty"
    if j in source.grid.categorical:
        return "text or categories, as the file declares; see --columns"
    if j in source.unnamed:
        values = numbers.values
        if 2 * numbers.found < len(values):
            return "unnamed and mostly empty"
        is_beside = source.unnamed >= set(range(j)) or source.grid.lines is None
        if is_beside and np.all(values == np.round(values)):
            return "an unnamed index"
    if is_identifier(source.names[j], source.grid.columns[j], numbers.values):
        return _IDENTIFIERS
    return None


def _check_cells(source: _Source, j: int, numbers: Numbers, mark: str | None) -> None:
    """Stop at a cell that could be misread or lost, and report a unit that was dropped."""
    column = source.grid.columns[j]
    # 1.234 is a decimal unless semicolons hint at a country where it is a thousand.
    doubtful = ".," if source.grid.delimiter == ";" else ","
    if mark is None and (row := first_ambiguous(column, doubtful)) is not None:
        raise TableError(
            f"{source.place(row, j)}, which may be a decimal or have a thousands separator. "
            "Give the decimal mark with --decimal . or --decimal ,"
        )
    name = quoted(source.names[j])
    if rows := np.flatnonzero(numbers.is_text).tolist():
        censored = [row for row in rows if column.text[row][0] in BOUNDS]
        row = (censored or rows)[0]
        kind = f"a number in {quoted(numbers.unit)}" if numbers.unit else "a number"
        found = source.place(row, j)
        found += ", a value beyond a detection limit" if censored else f", which is not {kind}"
        if others := [other + 1 for other in rows if other != row]:
            found += f"; it also has text in rows {listed(others)}"
        if not source.options.text_as_missing:
            hint = " If that line is the header, pass --header-line." if row == 0 else ""
            raise TableError(f"{found}. {_CENSORED_ADVICE if censored else _TEXT_ADVICE}{hint}")
        source.notices.append(f"Counted as missing: {found}.")
    if count := numbers.censored:
        source.notices.append(f"Read {counted(count, 'cell')} of {name} by the detection limit.")
    if numbers.unit:
        source.notices.append(f"Read {name} without its unit {quoted(numbers.unit)}.")
