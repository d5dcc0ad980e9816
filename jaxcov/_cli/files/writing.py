"""The files that a run writes. They are checked before any work, the input is never among them,
and users' text never turns into a formula.
"""

import codecs
import os
import signal
import sys
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._cli.files.tables.grid import Column
from jaxcov._cli.files.tables.table import TableError
from jaxcov._storage.replacing import Writer, replace_all

_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz"}
ESTIMATE_FILES = ("covariance.csv", "location.csv")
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


def row_files(*, uses_incomplete: bool, cells: bool) -> tuple[str, ...]:
    return (
        ("flagged.csv", "unflagged.csv", "rows.csv")
        + ("cells.csv",) * cells
        + ("cleaned.csv",) * uses_incomplete
    )


@dataclass(frozen=True, kw_only=True)
class Destinations:
    out: Path | None
    names: tuple[str, ...]  # of the files in `out`
    report: Path | None
    save: Path | None = None

    @property
    def tables(self) -> list[Path]:
        return [self.out / name for name in self.names] if self.out else []

    def check(self, *sources: str) -> None:
        """Raise if a file could not or should not be written."""
        if self.report and not (find_spec("matplotlib") and find_spec("jinja2")):
            raise TableError(
                "--report needs matplotlib and jinja2. Install them, or jaxcov's extra 'plots'."
            )
        for source in sources:
            _check_writable([*self.tables, *filter(None, [self.report, self.save])], source)
        if self.report:
            _check_report(self.report)
        if self.save:
            _check_saved_fit(self.save)

    def left_over(self, known: Iterable[str]) -> list[Path]:
        """The `known` files in `out` that other flags write, and could pass for this run's."""
        others = [self.out / name for name in known if name not in self.names] if self.out else []
        return [path for path in others if os.path.exists(path)]


def _check_writable(paths: Sequence[Path], source: str) -> None:
    """Raise if a path is the input under any name or cannot be written."""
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


def _check_report(path: Path) -> None:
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


def _check_saved_fit(path: Path) -> None:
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


@contextmanager
def _unwinding_if_ended() -> Iterator[None]:
    """SIGTERM and SIGHUP raise an exception, as Ctrl-C does, so that the drafts are removed."""
    with ExitStack() as restore:
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda received, _: sys.exit(128 + received))
                restore.callback(signal.signal, number, signal.SIG_DFL)
        yield


@_unwinding_if_ended()
def write_all(writers: Mapping[Path, Writer]) -> None:
    """Replace all of these files, or none."""
    try:
        replace_all(writers)
    except OSError as error:
        cause = f"cannot write {error.filename}: {error.strerror}"
        raise TableError(f"{cause}. No file was changed.") from None
