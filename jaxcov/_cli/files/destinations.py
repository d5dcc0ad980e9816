"""The files that a run will write, checked before any work. The input is never among them."""

import os
import sys
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from jaxcov._cli.files.tables import TableError

_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz"}
ESTIMATE_FILES = ("covariance.csv", "location.csv")


def row_files(*, uses_holes: bool, cells: bool) -> tuple[str, ...]:
    return (
        ("flagged.csv", "unflagged.csv", "rows.csv")
        + ("cells.csv",) * cells
        + ("cleaned.csv",) * uses_holes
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
