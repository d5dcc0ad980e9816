"""Text and CSV files, in which users' text never turns into a formula."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠")


class Numeral(str):
    """Text that only spells a number, such as -1,5. It is no formula, so it is written as it is."""


def write_text(path: Path, text: str, *, encoding: str = "utf-8") -> None:
    """Write the text with its line ends as they are."""
    path.write_text(text, encoding, "replace", "")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV that a spreadsheet opens as it is meant. None is an empty cell."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    text = buffer.getvalue()
    # Excel assumes a legacy code page unless there is a byte-order mark.
    write_text(path, text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula and not isinstance(cell, Numeral) else cell
