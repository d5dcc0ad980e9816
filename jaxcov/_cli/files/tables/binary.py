"""The formats that store typed cells: .npy, Parquet and xlsx."""

import math
import re
import warnings
import zipfile
from datetime import datetime
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from jaxcov._cli.files.tables.cells import any_number
from jaxcov._cli.files.tables.grid import EXACT_IN_FLOAT64, HEAD_ROWS, Column, Grid, clean_name
from jaxcov._cli.files.tables.memory import check_memory, check_width
from jaxcov._cli.files.tables.table import ReadOptions, TableError, listed, quoted

if TYPE_CHECKING:
    import pyarrow
    from openpyxl.worksheet.worksheet import Worksheet

_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_npy(file: BinaryIO, options: ReadOptions) -> tuple[list[str] | None, Grid]:
    """The field names, if the array has any, and the cells."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise TableError(
            "the array holds Python objects, which are unsafe to load. Save it as numbers."
        )
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise TableError(f"the array has shape {shape}, but a table has shape (rows, columns).")
    if 0 in shape:
        raise TableError(f"the array is empty: it has shape {shape}.")
    width = math.prod(shape[1:]) * len(dtype.names or "x")
    check_width(options, columns=width, numeric=width * (dtype.kind in "biuf"))
    check_memory(options.max_memory, cells=shape[0] * width)
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if dtype.names:
        names = list(array.dtype.names)
        return names, Grid([_numpy_column(array[name]) for name in names])
    return None, Grid([_numpy_column(values) for values in array.reshape(len(array), -1).T])


def read_parquet(file: BinaryIO, options: ReadOptions) -> tuple[list[str], Grid]:
    """The column names and the cells. An index that pandas saved has the empty name."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    types = parquet.schema_arrow.types
    check_width(options, columns=len(types), numeric=sum(map(_is_numeric, types)))
    check_memory(options.max_memory, cells=parquet.metadata.num_rows * parquet.metadata.num_columns)
    table = parquet.read()
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return names, Grid([_arrow_column(column) for column in table.columns])


def _numpy_column(values: np.ndarray) -> Column:
    if values.dtype.kind == "c":
        raise TableError(f"the array holds complex numbers ({values.dtype}); they must be real.")
    if values.ndim != 1 or values.dtype.kind == "V":
        raise TableError(f"a field of the array has dtype {values.dtype} and shape {values.shape}.")
    if values.dtype.kind in "biuf":
        numbers = values.astype(np.float64)
        if values.dtype.kind not in "iu" or np.all(abs(numbers) < EXACT_IN_FLOAT64):
            return Column.of_numbers(numbers)
    elif values.dtype.kind == "S":
        return Column.of_text(np.strings.decode(values, "utf-8", "replace"))
    return Column.of_text(values.astype(str))


def _is_numeric(kind: "pyarrow.DataType") -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def _arrow_column(column: "pyarrow.ChunkedArray") -> Column:
    import pyarrow as pa

    if _is_numeric(column.type):
        numbers = column.cast(pa.float64(), safe=False).to_numpy()
        is_whole = not pa.types.is_floating(column.type) and not getattr(column.type, "scale", 0)
        if not (is_whole and np.any(abs(numbers) >= EXACT_IN_FLOAT64)):
            return Column.of_numbers(numbers)
    if pa.types.is_duration(column.type):  # as text it would be a bare count of some unit
        spans = column.cast(pa.duration("us"), safe=False).to_pylist()  # Python has no nanoseconds
        return Column.of_text(["" if span is None else str(span) for span in spans])
    try:
        return Column.of_text(column.cast(pa.string()).fill_null("").to_numpy())
    except pa.ArrowException:  # lists, structs and raw bytes
        return Column.of_text([f"<{column.type}>"] * len(column))


def read_workbook(file: BinaryIO, options: ReadOptions, notices: list[str]) -> Grid:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        check_memory(
            options.max_memory, text_bytes=sum(part.file_size for part in archive.infolist())
        )
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        if any(_UNCALCULATED.search(archive.read(name)) for name in sheets):
            notices.append(
                "Some formulas have no saved value and count as missing. "
                "Saving the workbook from a spreadsheet program calculates them."
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other parts not read here
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for each in book.worksheets:
            each.reset_dimensions()  # some programs record a wrong size, which would cut rows off
        chosen = _choose_sheet(book.worksheets, options.sheet, notices)
        rows, width = {}, 0
        for line, row in enumerate(chosen.iter_rows(values_only=True), 1):
            if line > options.skip and any(_text(cell) or _is_number(cell) for cell in row):
                rows[line], width = row, max(width, len(row))
                check_memory(options.max_memory, cells=len(rows) * width)
                if len(rows) <= HEAD_ROWS:
                    check_width(options, columns=width, numeric=sum(map(_is_number, row)))
    if not rows:
        below = f" below row {options.skip}" if options.skip else ""
        raise TableError(f"the sheet {quoted(chosen.title)} is empty{below}.")
    columns = [
        Column(
            Column.of_text([_text(cell) for cell in cells]).text,
            np.array([cell if _is_number(cell) else np.nan for cell in cells], np.float64),
        )
        for cells in zip_longest(*rows.values())
    ]
    return Grid(columns, np.array(list(rows)))


def _choose_sheet(sheets: list["Worksheet"], name: str | None, notices: list[str]) -> "Worksheet":
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        for sheet in sheets:
            if clean_name(sheet.title).casefold() == clean_name(name).casefold():
                return sheet
        if name.isdecimal() and 1 <= int(name) <= len(sheets):
            return sheets[int(name) - 1]
        raise TableError(f"there is no sheet {quoted(name)}. The sheets are {listed(titles)}.")
    if len(sheets) == 1:
        return sheets[0]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if _rows_with_numbers(sheet) > 2]
    if len(tables) > 1:
        names = listed([sheet.title for sheet in tables])
        raise TableError(f"the sheets {names} each hold a table. Choose one with --sheet.")
    chosen = tables[0] if tables else max(visible, key=_rows_with_numbers)
    notices.append(f"Read the sheet {quoted(chosen.title)} of {listed(titles)} (see --sheet).")
    return chosen


def _rows_with_numbers(sheet: "Worksheet") -> int:
    rows = islice(sheet.iter_rows(values_only=True), HEAD_ROWS)
    return sum(any(_is_number(cell) or any_number(_text(cell)) for cell in row) for row in rows)


def _is_number(cell: object) -> bool:
    return type(cell) is float or (type(cell) is int and abs(cell) < EXACT_IN_FLOAT64)


def _text(cell: object) -> str:
    if cell is None or _is_number(cell):
        return ""
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else str(cell).strip()
