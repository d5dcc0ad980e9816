"""CSV, TSV and other delimited text, as a grid."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from statistics import mode
from typing import NamedTuple

import numpy as np

from jaxcov._cli.files.tables.cells import MISSING, any_number, proven_mark
from jaxcov._cli.files.tables.dialect import (
    NO_DELIMITER,
    find_delimiter,
    named_delimiter,
    split_fields,
)
from jaxcov._cli.files.tables.grid import EXACT_IN_FLOAT64, HEAD_ROWS, Column, Grid, join_blocks
from jaxcov._cli.files.tables.memory import check_memory, check_width
from jaxcov._cli.files.tables.sections import MARK
from jaxcov._cli.files.tables.table import ReadOptions, TableError

# Above this many characters, Arrow's parser repays the time that it takes to import.
LARGE_TEXT = 4_000_000
_BLOCK_ROWS = 4096
_HEAD_CHARACTERS = 1_000_000
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_EXCEL_HINT = re.compile(r'\A"?sep=(.)"?.*', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\A\s*```.*")
_ARFF_HEADING = re.compile(r"(?:\s|%.*)*+@relation\b(?s:.*?)\n\s*@data\b.*", re.IGNORECASE)
_ARFF_NAME = re.compile(
    r"""^\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)""", re.IGNORECASE | re.MULTILINE
)
_ARROW_MISSING = [*MISSING, *map(str.upper, MISSING), "NaN", "None"]  # Arrow minds the case

_Record = tuple[int, list[str]]  # the line that it starts on, and its fields


class Dialect(NamedTuple):
    delimiter: str
    width: int  # of most rows near the top


def find_dialect(text: str, options: ReadOptions, limit: float) -> Dialect:
    """How the first lines split. They are enough to refuse a table that is too wide."""
    text = _without_top(text, options.skip)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!doctype|<html)', text, re.IGNORECASE):
        raise TableError("this is JSON, XML or HTML. Save the table as CSV, Parquet or xlsx.")
    head = _head(line for line in _lines(text) if line != "\n" and not MARK.match(line))
    if sum(bool(re.search(r"\d", line)) for line in head) < 2:  # the marks may begin labels
        head = _head(line for line in _lines(text) if not line.startswith("# ")) or head
    if options.delimiter is not None:
        delimiter = named_delimiter(options.delimiter)
    else:
        hint = _EXCEL_HINT.match(text)
        delimiter = hint[1] if hint else find_delimiter(head, options.decimal)
    rows: list[list[str]] = []
    with suppress(csv.Error):  # reported with its line when the rows are read
        rows += filter(None, split_fields(head, delimiter))
    width = mode(map(len, rows[::-1] or [[]]))
    check_width(limit, options, columns=width)
    usual = Column.of_text(next((row for row in rows[::-1] if len(row) == width), []))
    check_width(limit, options, columns=width, numeric=int(usual.seems_number.sum()))
    return Dialect(delimiter, width)


def _without_top(text: str, count: int) -> str:
    """The text with its first lines blank, so that the others keep their numbers."""
    top = list(islice(_lines(text), count))
    return "\n" * len(top) + text[sum(map(len, top)) :] if top else text


def _head(lines: Iterable[str]) -> list[str]:
    head, size = [], 0
    for line in islice(lines, HEAD_ROWS):
        head.append(line)
        size += len(line)
        if size > _HEAD_CHARACTERS and len(head) > 2:
            break
    return head


def _from_arff(text: str) -> str:
    """An ARFF file as CSV, with the attributes' names on the line of @data."""
    if not (heading := _ARFF_HEADING.match(text)):
        return text
    rows = re.sub(r"""(?m) +%[^'"\n]*$""", "", text[heading.end() :])
    rows = rows.replace("\\'", "’").replace("'", '"')
    if re.search(r"^\s*\{", rows, re.MULTILINE):
        raise TableError("this ARFF file has sparse rows, such as {0 1.5}. Save it as dense.")
    delimiter = next((mark for mark in ",\t" if mark in rows), " ")
    names = (name.strip("'\"").replace('"', '""') for name in _ARFF_NAME.findall(heading[0]))
    return "\n" * heading[0].count("\n") + delimiter.join(f'"{name}"' for name in names) + rows


def read_delimited(text: str, options: ReadOptions, limit: float) -> Grid:
    text = _from_arff(text)
    if _CODE_FENCE.match(text):
        text = _CODE_FENCE.sub(lambda fence: "\n" * fence[0].count("\n"), text)
        text = text.rstrip().removesuffix("```")
    delimiter, _ = dialect = find_dialect(text, options, limit)
    text = _EXCEL_HINT.sub("", _without_top(text, options.skip), count=1)

    def checked() -> Iterator[_Record]:
        """Every row is padded to the widest, so that one sets the memory needed."""
        widest, height = 0, text.count("\n")
        for line, fields in _records(text, dialect):
            if len(fields) > widest:
                widest = len(fields)
                try:
                    check_width(limit, options, columns=widest)
                    check_memory(limit, cells=widest * height, text_bytes=len(text))
                except TableError as error:
                    raise TableError(f"with {widest:,} fields on line {line}, {error}") from None
            yield line, fields

    records = checked()
    blocks = [_block(first)] if (first := list(islice(records, HEAD_ROWS))) else []
    if len(text) > LARGE_TEXT and (rest := _regular_rest(text, first, delimiter, options.decimal)):
        blocks.append(rest)
    else:
        while batch := list(islice(records, _BLOCK_ROWS)):
            blocks.append(_block(batch))
    if not blocks:
        raise TableError("--skip leaves no lines." if options.skip else "the file is empty.")
    columns, lines, fields = zip(*blocks, strict=True)
    return Grid(
        join_blocks(list(columns)), np.concatenate(lines), np.concatenate(fields), delimiter
    )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _records(text: str, dialect: Dialect) -> Iterator[_Record]:
    """The records that are not blank. A quote left open would swallow rows, so it is an error."""
    delimiter = dialect.delimiter
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        for line in _lines(text):
            if not taken and '"' in line and (mark := MARK.match(line)):
                is_comment = delimiter == " " or line.startswith(" ", mark.end())
                if is_comment and not _is_well_quoted([line], delimiter):
                    line = line.replace('"', "'")  # a comment ends with its line
            taken.append(line)
            yield line

    line = 1
    try:
        for fields in split_fields(remembered(), delimiter):
            if len(taken) > 1 and not _is_well_quoted(taken, delimiter):
                raise csv.Error
            if any(field.strip() for field in fields):
                yield line, _regrouped(fields, taken[0], dialect)
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise TableError(
            f'line {line} opens a quote (") that is never closed, or has a field of more than '
            f"{csv.field_size_limit():,} characters."
        ) from None


def _regrouped(fields: list[str], line: str, dialect: Dialect) -> list[str]:
    """A line's fields, where not every space in it separates two."""
    if dialect.delimiter != " ":
        return fields
    if re.fullmatch(r"[#%!/;]+", fields[0]):
        fields = [" ".join(fields[:2]), *fields[2:]]
    if len(fields) <= dialect.width:
        return fields
    values, rest = fields[: dialect.width], fields[dialect.width :]
    if rest[0].startswith("#") and not MARK.match(line) and any(map(any_number, values)):
        return values  # a comment follows them
    aligned = re.split(r"\s{2,}|\t", line.strip())  # as in "New York  1.5  2"
    are_phrases = all(any(map(str.isalpha, cell)) for cell in aligned if " " in cell)
    is_aligned = len(aligned) == dialect.width > 1 and are_phrases and '"' not in line
    return aligned if is_aligned else fields


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    field = rf'(?: *"(?:[^"]|"")*+" *|(?! *")[^{re.escape(delimiter)}\n]*)'
    return bool(re.fullmatch(rf"{field}(?:{re.escape(delimiter)}{field})*\n?", "".join(lines)))


def _block(records: list[_Record]) -> tuple[list[Column], np.ndarray, np.ndarray]:
    lines, rows = zip(*records, strict=True)
    columns = [Column.of_text(cells) for cells in zip_longest(*rows, fillvalue="")]
    return columns, np.array(lines), np.array([len(row) for row in rows])


def _regular_rest(
    text: str, head: list[_Record], delimiter: str, decimal: str | None
) -> tuple[list[Column], np.ndarray, np.ndarray] | None:
    """The rows after `head` through Arrow, or None unless each is one full line like its last."""
    import pyarrow as pa
    import pyarrow.csv

    if len(head) < HEAD_ROWS or delimiter in (" ", NO_DELIMITER) or f'{delimiter} "' in text:
        return None
    last_line, last_row = head[-1]
    if not delimiter.isascii() or any("\n" in field for field in last_row):
        return None
    mark, is_plain = _plain_columns([row for _, row in head[-20:]], delimiter, decimal)
    types = {str(j): pa.float64() if plain else pa.string() for j, plain in enumerate(is_plain)}
    data = text.rstrip("\n").encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(skip_rows=last_line, column_names=list(types)),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                null_values=_ARROW_MISSING,
                decimal_point=mark,
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = np.arange(last_line, data.count(b"\n") + 1) + 1
    columns = [
        (Column.of_text if column.type == pa.string() else Column.of_numbers)(column.to_numpy())
        for column in table.columns
    ]
    whole = (column for column, cell in zip(columns, last_row, strict=True) if cell.isdigit())
    if any(np.any(abs(column.stored) >= EXACT_IN_FLOAT64) for column in whole):
        return None  # the digits of a label would be lost
    # A blank line is no row, but a line of NAs is one, and here they look alike.
    if len(table) != len(lines) or not np.any([column.filled for column in columns], axis=0).all():
        return None
    return columns, lines, np.full(len(lines), len(columns))


def _plain_columns(
    rows: list[list[str]], delimiter: str, decimal: str | None
) -> tuple[str, list[bool]]:
    """The decimal mark, and the columns of bare numbers in which it leaves no doubt."""
    columns = list(zip_longest(*rows, fillvalue=""))[: len(rows[-1])]
    proven = [set(map(proven_mark, cells)) - {None} for cells in columns]
    mark = decimal or ("," if {","} in proven else ".")
    is_settled = decimal is not None or (mark == "." and delimiter != ";")
    # Digits with a leading zero, or more than a float holds, may be a label.
    bare = re.compile(rf"[-+]?(?:0|[1-9][0-9]{{0,14}})?(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?")
    return mark, [
        (is_settled or marks == {mark})
        and any(cell not in _ARROW_MISSING for cell in cells)
        and all(bare.fullmatch(cell.strip()) or cell in _ARROW_MISSING for cell in cells)
        for cells, marks in zip(columns, proven, strict=True)
    ]
