"""CSV, TSV, ARFF and other delimited text, as a grid."""

import csv
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate, islice, zip_longest
from statistics import mode

import numpy as np

from jaxcov._cli.files.tables.cells import MISSING, any_number, proven_mark
from jaxcov._cli.files.tables.grid import EXACT_IN_FLOAT64, HEAD_ROWS, Column, Grid, join_blocks
from jaxcov._cli.files.tables.header import COMMENT
from jaxcov._cli.files.tables.memory import check_memory, check_width
from jaxcov._cli.files.tables.table import ReadOptions, TableError, quoted

# Stands for "a file of one column": decoded text never holds it.
_NO_DELIMITER = "\x00"
# In order of preference when they read the file equally well.
_DELIMITERS = ("\t", ";", "|", ",", " ", _NO_DELIMITER)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# How much of a file is looked at: rows, fields of a row, and fields to find a number.
_SAMPLE_ROWS = 12
_SAMPLE_FIELDS = 24
_SEARCHED_FIELDS = 1000
# Above this many characters, Arrow's parser repays the time that it takes to import.
LARGE_TEXT = 4_000_000
_BLOCK_ROWS = 4096
_HEAD_CHARACTERS = 1_000_000
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?.*', re.IGNORECASE)
_CODE_FENCE = re.compile(r"(\s*)```.*")
_ARROW_MISSING = [*MISSING, *map(str.upper, MISSING), "NaN", "None"]  # Arrow minds the case

_ARFF_HEADER = re.compile(r"(?:\s|%.*)*+@relation\b(?s:.*?)\n\s*@data\b.*", re.IGNORECASE)
_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""  # an ARFF string, with its escapes
_ATTRIBUTE = re.compile(rf"(?im)^\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(numeric|real|integer)?")
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,])(?:{_QUOTED})|(?<!\S)%.*")
# A line break is held as \r until the rows are split, so that the lines keep their numbers.
_ESCAPES = {r"\r\n": "\r", r"\n": "\r", r"\r": "\r", r"\t": "\t"} | {"\\" + c: c for c in "\\'\"%"}

_Record = tuple[int, list[str]]  # the line that it starts on, and its fields


def read_delimited(text: str, options: ReadOptions) -> Grid:
    """The fields of every line that is not blank."""
    if header := _ARFF_HEADER.match(text):
        return _read_arff(text, header[0], options)
    # What is no part of the table is blanked, so that the other lines keep their numbers.
    if fence := _CODE_FENCE.match(text):
        text = fence[1] + text[fence.end() :].rstrip().removesuffix("```")
    if options.skip:
        text = _LINE.sub("\n", text, count=options.skip)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!doctype|<html)', text, re.IGNORECASE):
        raise TableError("this is JSON, XML or HTML. Save the table as CSV, Parquet or xlsx.")
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
    head, decimal = _head(text), options.decimal
    if (given := options.delimiter) is not None:
        delimiter = _DELIMITER_NAMES.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\n\r':
            raise TableError(f"--delimiter takes one character, tab or space, not {quoted(given)}.")
    else:
        delimiter = hint[1] if hint else max(_DELIMITERS, key=partial(_score, head, decimal))
    rows = _first_rows(head, delimiter)[::-1] or [[]]
    width = mode(map(len, rows))
    usual = Column.of_text(next(row for row in rows if len(row) == width))
    check_width(options, columns=width, numeric=int(usual.seems_number.sum()))

    def checked() -> Iterator[_Record]:
        """Every row is padded to the widest, so that one sets the memory needed."""
        widest, height = 0, text.count("\n")
        for line, fields in _records(text, delimiter, width):
            if len(fields) > widest:
                widest = len(fields)
                try:
                    check_width(options, columns=widest)
                    check_memory(options.max_memory, cells=widest * height, text_bytes=len(text))
                except TableError as error:
                    raise TableError(f"with {widest:,} fields on line {line}, {error}") from None
            yield line, fields

    records = checked()
    if not (first := list(islice(records, HEAD_ROWS))):
        raise TableError("--skip leaves no lines." if options.skip else "the file is empty.")
    blocks = [_block(first)]
    if len(text) > LARGE_TEXT and (rest := _regular_rest(text, first, delimiter, decimal)):
        blocks.append(rest)
    else:
        while batch := list(islice(records, _BLOCK_ROWS)):
            blocks.append(_block(batch))
    columns, lines, fields = zip(*blocks, strict=True)
    return Grid(join_blocks(columns), np.concatenate(lines), np.concatenate(fields), delimiter)


def _read_arff(text: str, header: str, options: ReadOptions) -> Grid:
    """Weka's format is rewritten as CSV, with the attributes' names on the line of @data."""
    rows = _QUOTED_OR_COMMENT.sub(lambda found: _as_csv(found[0]), text[len(header) :])
    if re.search(r"^\s*\{", rows, re.MULTILINE):
        raise TableError("this ARFF file has sparse rows, such as {0 1.5}. Save it as dense.")
    attributes = _ATTRIBUTE.findall(header)
    delimiter = next((mark for mark in ",\t" if mark in rows), " ")
    names = delimiter.join(_as_csv(name) for name, _ in attributes)
    grid = read_delimited("\n" * header.count("\n") + names + rows, options)
    columns = [replace(c, text=np.strings.replace(c.text, "\r", "\n")) for c in grid.columns]
    categorical = frozenset(j for j, (_, numeric) in enumerate(attributes) if not numeric)
    return replace(grid, columns=columns, categorical=categorical)


def _as_csv(token: str) -> str:
    """A name or a value as a quoted CSV field, with its escapes undone. A comment is dropped."""
    if token.startswith("%"):
        return ""
    if token.startswith(("'", '"')):
        token = re.sub(r"\\r\\n|\\.", lambda found: _ESCAPES.get(found[0], found[0]), token[1:-1])
    return '"' + token.replace('"', '""') + '"'


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _head(text: str) -> list[str]:
    """The first lines that are not comments. If they are long, fewer are taken."""
    head = list(islice((x for x in _lines(text) if x != "\n" and not COMMENT.match(x)), HEAD_ROWS))
    if sum(bool(re.search(r"\d", line)) for line in head) < 2:  # the marks may begin labels
        head = list(islice((x for x in _lines(text) if not x.startswith("# ")), HEAD_ROWS)) or head
    return head[: max(3, bisect(list(accumulate(map(len, head))), _HEAD_CHARACTERS) + 1)]


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The fields of each record. With a space as the delimiter, a run of spaces counts once."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _first_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """The fields of those lines that are not blank. A fault is reported later, with its line."""
    with suppress(csv.Error):
        return [row for row in _split(lines, delimiter) if "".join(row).strip()]
    return []


def _score(lines: list[str], decimal: str | None, delimiter: str) -> tuple[bool, float, float]:
    """How well a delimiter reads the lines: best are rows of numbers under a header as wide.

    `csv.Sniffer` looks at neither numbers nor titles, and so splits 1,5;2,5 at its commas.
    """
    rows = _first_rows(lines, delimiter)
    upward = reversed(range(len(rows)))
    numeric = (i for i in upward if any(map(any_number, rows[i][:_SEARCHED_FIELDS])))
    sample = list(islice(numeric, _SAMPLE_ROWS)) or list(range(len(rows)))[::-1]
    sample = sample[: max(1, 2 * len(sample) // 3)]  # the highest may be titles
    start, body = min(sample, default=0), [rows[i] for i in sample]
    widths = Counter(map(len, body))
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    if width <= 1 and delimiter != _NO_DELIMITER:
        return False, -1, 0
    share = _numeric_share([cell for row in body for cell in row[:_SAMPLE_FIELDS]])
    has_header = any(
        len(row) == width and _numeric_share(row[:_SAMPLE_FIELDS]) < 0.5 * share
        for row in rows[: start + 1]
    )
    if delimiter == _NO_DELIMITER:  # 1,5 is one number only if no other line looks like two fields
        has_header &= all(any_number(row[0]) or not set(row[0]) & set("\t;|,") for row in rows)
    # Any title is as wide as a single column, and spaces occur in any text.
    trust = 0.5 if delimiter in (_NO_DELIMITER, " ") else 1.0
    if delimiter == decimal and '"' not in "".join(lines):
        trust = share = 0.0
    return share > 0, trust * has_header, share * widths[width] / max(len(body), 1)


def _numeric_share(cells: list[str]) -> float:
    present = [cell for cell in cells if cell.strip().lower() not in MISSING]
    return sum(any_number(cell) is not None for cell in present) / max(len(present), 1)


def _records(text: str, delimiter: str, width: int) -> Iterator[_Record]:
    """The records that are not blank. A quote left open would swallow rows, so it is an error."""
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        for line in _lines(text):
            if not taken and '"' in line and (mark := COMMENT.match(line)):
                is_comment = delimiter == " " or line.startswith(" ", mark.end())
                if is_comment and not _is_well_quoted([line], delimiter):
                    line = line.replace('"', "'")  # a comment ends with its line
            taken.append(line)
            yield line

    line = 1
    try:
        for fields in _split(remembered(), delimiter):
            if len(taken) > 1 and not _is_well_quoted(taken, delimiter):
                raise csv.Error
            if any(field.strip() for field in fields):
                yield line, _rejoined(fields, taken[0], width) if delimiter == " " else fields
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise TableError(
            f'line {line} opens a quote (") that is never closed, or has a field of more than '
            f"{csv.field_size_limit():,} characters."
        ) from None


def _rejoined(fields: list[str], line: str, width: int) -> list[str]:
    """The fields of a line that was split at spaces, some of which may lie within a field."""
    if re.fullmatch(r"[#%!/;]+", fields[0]):
        fields = [" ".join(fields[:2]), *fields[2:]]
    if len(fields) <= width:
        return fields
    values, rest = fields[:width], fields[width:]
    if rest[0].startswith("#") and not COMMENT.match(line) and any(map(any_number, values)):
        return values  # a comment follows them
    aligned = re.split(r"\s{2,}|\t", line.strip())  # as in "New York  1.5  2"
    are_phrases = all(any(map(str.isalpha, cell)) for cell in aligned if " " in cell)
    is_aligned = len(aligned) == width > 1 and are_phrases and '"' not in line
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

    if len(head) < HEAD_ROWS or delimiter in (" ", _NO_DELIMITER) or f'{delimiter} "' in text:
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
