"""Write results without touching the input, and without turning text into formulas."""

import csv
import io
import os
import sys
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from jaxcov._cli.files.tables.table import TableError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠")
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz"}


def check_destinations(paths: Sequence[Path], source: str) -> None:
    """Raise, before any work, if a path is the input under any name or cannot be written."""
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise TableError("one flag names a file that another also writes. Choose another name.")
    for path in paths:
        if _is_source(path, source):
            raise TableError(f"{path} is the input, which is never overwritten. Write elsewhere.")
        if os.path.isdir(path):
            raise TableError(f"cannot write {path}: it is a folder.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not os.path.isdir(folder):
            raise TableError(f"cannot write {path}: {folder} is a file, not a folder.")
        if not os.access(path if os.path.exists(path) else folder, os.W_OK):
            raise TableError(f"cannot write {path}: permission denied.")


def _is_source(path: Path, source: str) -> bool:
    # Standard input may be redirected from a file too. A missing file is reported when read.
    with suppress(OSError, ValueError, AttributeError):
        original = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(original, os.stat(os.path.realpath(path)))
    return False


def check_report(path: Path) -> None:
    """Raise if a page would take the place of something else, or pass for a table."""
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise TableError(
            f"--report writes a web page, and {path} is named like a table. "
            "Give a name that ends in .html, or write tables with --out DIR."
        )
    if path.suffix.lower() not in (".html", ".htm") and _has_content(path):
        with suppress(OSError), path.open("rb") as file:
            if file.read(256).lstrip().lower().startswith((b"<!doctype html", b"<html")):
                return
        raise TableError(f"--report would overwrite {path}, which is no web page. Write elsewhere.")


def check_saved_fit(path: Path) -> None:
    """Raise if a fit would take the place of anything but a fit, or pass for a table."""
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise TableError(
            f"--save writes a fit, and {path} is named like a table. Give a name such as "
            "reference.jaxcov, or write tables with --out DIR."
        )
    if path.suffix.lower() != ".jaxcov" and _has_content(path):
        with suppress(OSError, KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if b'"jaxcov fit"' in archive.read("manifest.json"):
                return
        raise TableError(f"--save would overwrite {path}, which is no saved fit. Write elsewhere.")


def _has_content(path: Path) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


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
    return f"'{cell}" if is_formula else cell
