"""One sheet of an xlsx workbook, as a grid."""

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
    from openpyxl.worksheet.worksheet import Worksheet

_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(file: BinaryIO, options: ReadOptions, limit: float, notices: list[str]) -> Grid:
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        check_memory(limit, text_bytes=sum(part.file_size for part in archive.infolist()))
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
            if line > options.skip and any(_text(cell).strip() or _is_number(cell) for cell in row):
                rows[line], width = row, max(width, len(row))
                check_memory(limit, cells=len(rows) * width)
                if len(rows) <= HEAD_ROWS:
                    check_width(limit, options, columns=width, numeric=sum(map(_is_number, row)))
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
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else str(cell)
