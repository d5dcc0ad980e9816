"""Text and CSV files, in which users' text never turns into a formula."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._cli.files.tables.grid import Column

if TYPE_CHECKING:  # Arrow is slow to import, so only a run that writes CSV does
    import pyarrow as pa

# A spreadsheet that splits on semicolons or tabs pays no heed to quotes in the middle of a line, so
# a formula can also begin after one of those, or after a line break.
_FORMULA = r"""(^|[;\t\n\r])([ "]*[-=+@＝＋－＠]|\t|\r[^\n])"""
# Text that only spells a number, such as -1,5, is no formula.
_SIGNED = r"^[-+][.,]?[0-9][0-9.,]*([eE][-+]?[0-9]{1,3})?%?$"
_BLOCK_CELLS = 1 << 20

# One column: a file's own, or numbers, or text. NaN and None are empty cells.
Cells = Column | np.ndarray | Sequence[object]


def write_text(path: Path, text: str) -> None:
    """Write the text with its line ends as they are."""
    path.write_text(text, "utf-8", "replace", "")


def write_csv(path: Path, header: Sequence[str], columns: Sequence[Cells]) -> None:
    """Write CSV that a spreadsheet opens as it is meant."""
    import pyarrow.compute as pc

    names, cells = Column.of_text(header), list(map(_as_column, columns))
    height = max(_BLOCK_CELLS // len(cells), 1024)
    texts = (column.text[column.text != ""] for column in (names, *cells))
    with path.open("wb") as file:
        # Excel assumes a legacy code page unless there is a byte-order mark.
        if not all("".join(text.tolist()).isascii() for text in texts):
            file.write(codecs.BOM_UTF8)
        file.write(f"{','.join(_fields(names).to_pylist())}\n".encode())
        for start in range(0, len(cells[0].text), height):
            fields = (_fields(column.take(slice(start, start + height))) for column in cells)
            lines = pc.binary_join_element_wise(*fields, ",").to_pylist()
            file.write("".join((line or '""') + "\n" for line in lines).encode())


def _as_column(cells: Cells) -> Column:
    if isinstance(cells, Column):
        return cells
    if not isinstance(cells, np.ndarray) and any(isinstance(cell, str) for cell in cells):
        return Column.of_text([cell or "" for cell in cells])  # type: ignore[misc]
    values = np.asarray(cells)
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    return Column.of_numbers(np.where(np.isfinite(values), values, np.nan))


def _fields(column: Column) -> "pa.Array":
    """Each number in the fewest digits that keep it, and each text quoted and made no formula."""
    import pyarrow as pa
    import pyarrow.compute as pc

    values = column.stored
    # Arrow would give a long whole number an exponent.
    is_whole = (values == np.round(values)) & (np.abs(values) < 1e16)
    whole = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
    others = pa.array(np.ascontiguousarray(values), mask=is_whole | np.isnan(values))
    text = pa.scalar("")
    if np.isnan(values).any():
        text = pa.array(column.text.tolist(), pa.string())
        inert = pc.replace_substring_regex(text, _FORMULA, r"\1'\2")
        text = pc.if_else(pc.match_substring_regex(text, _SIGNED), text, inert)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(pc.match_substring_regex(text, r'[",;\t\n\r]'), quoted, text)
    return pc.coalesce(whole.cast(pa.string()), others.cast(pa.string()), text)
