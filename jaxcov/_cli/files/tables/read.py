"""Open a file, tell its format from its first bytes, and read its table."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, BinaryIO

from jaxcov._cli.files.tables.binary import read_npy, read_parquet, read_workbook
from jaxcov._cli.files.tables.columns import build_table
from jaxcov._cli.files.tables.delimited import find_dialect, read_delimited
from jaxcov._cli.files.tables.encoding import decode
from jaxcov._cli.files.tables.grid import Grid
from jaxcov._cli.files.tables.layout import find_table
from jaxcov._cli.files.tables.memory import check_memory, memory_limit
from jaxcov._cli.files.tables.table import ReadOptions, Table, TableError, listed

_COMPRESSIONS: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
_ZIP, _NPY, _PARQUET, _XLS = (
    rb"PK\x03\x04",
    rb"\x93NUMPY",
    rb"PAR1(?![ -~]{4})",
    rb"\xd0\xcf\x11\xe0",
)
_BINARY = re.compile(b"|".join([*_COMPRESSIONS, _ZIP, _NPY, _PARQUET, _XLS]))
_BINARY_SUFFIXES = {".npy": ".npy", ".parquet": "Parquet", ".xlsx": "xlsx"}
# Text is read in pieces of this many bytes, and no row of a table that can be read fills one.
_CHUNK = 4_000_000


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    """The table in the file at `path`, or on standard input if that is "-"."""
    options = options or ReadOptions()
    limit = memory_limit(options.max_memory)
    notices: list[str] = []
    try:
        with _open(path, options, limit) as file:
            header, grid = _read_grid(file, Path(path).suffix.lower(), options, limit, notices)
        if not len(grid):
            raise TableError("the table has no rows.")
        return build_table(header, grid, options, limit, notices)
    except FileNotFoundError:
        cause = "there is no such file."
    except OSError as error:
        cause = f"cannot read it: {error.strerror or error}."
    except MemoryError:
        cause = "the table is too large for memory. Fit a random sample of the rows."
    except TableError as error:
        cause = str(error)
    raise TableError(f"{'standard input' if path == '-' else path}: {cause}")


@contextmanager
def _open(path: str | Path, options: ReadOptions, limit: float) -> Iterator[BinaryIO]:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise TableError("nothing is piped in. Give a file's name, or pipe a table.")
        yield _buffer(sys.stdin.buffer, options, limit)
    elif Path(path).is_dir():
        raise TableError("this is a folder. Give the name of a file in it.")
    else:
        with open(path, "rb") as file:
            yield file if file.seekable() else _buffer(file, options, limit)


def _buffer(stream: IO[bytes], options: ReadOptions, limit: float) -> io.BytesIO:
    """A stream in memory, given up as soon as it is too long or, if it is text, too wide."""
    buffer = io.BytesIO()
    chunk = stream.read(_CHUNK)
    is_text = not _BINARY.match(chunk)
    while chunk:
        if is_text and len(chunk) == _CHUNK:
            if b"\n" not in chunk and b"\r" not in chunk:
                decode(chunk[:4096], options.encoding, [], "replace")  # is it text at all?
                raise TableError(
                    f"the table is too wide: a line is longer than {_CHUNK // 10**6} MB. "
                    "Put each observation on a line of its own, or save fewer columns."
                )
            if not buffer.tell():
                find_dialect(decode(chunk, options.encoding, [], "replace"), options, limit)
        buffer.write(chunk)
        check_memory(limit, text_bytes=buffer.tell())
        chunk = stream.read(_CHUNK)
    buffer.seek(0)
    return buffer


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file, down to KeyError and EOFError."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise TableError(f"this {kind} file is damaged or cut short ({detail}).") from error


def _first_bytes(file: BinaryIO) -> bytes:
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    return start


def _unpacked(file: BinaryIO, options: ReadOptions, limit: float) -> BinaryIO:
    """What a compressed file holds, or a zip archive of one file."""
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, _first_bytes(file)):
            with _reading("compressed"), module.open(file) as stream:
                file = _buffer(stream, options, limit)
    if not re.match(_ZIP, _first_bytes(file)):
        return file
    with _reading("zip or xlsx"), zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if "xl/workbook.xml" in names:
            return file
        if len(names) != 1:
            raise TableError(
                f"this is an archive (zip, npz or ods) of {listed(names)}, and not an xlsx "
                "workbook. Save the table in it as CSV, Parquet, xlsx or .npy."
            )
        with archive.open(names[0]) as stream:
            return _buffer(stream, options, limit)


def _read_grid(
    file: BinaryIO, suffix: str, options: ReadOptions, limit: float, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    file = _unpacked(file, options, limit)
    start = _first_bytes(file)
    if not start:
        raise TableError("the file is empty.")
    if re.match(_ZIP, start):
        with _reading("xlsx"):
            grid = read_workbook(file, options, limit, notices)
        return find_table(grid, options, notices)
    if options.sheet is not None:
        raise TableError("--sheet was given, but this is not an xlsx workbook.")
    if (options.skip or options.table not in (None, 1)) and re.match(_NPY + b"|" + _PARQUET, start):
        raise TableError("--table and --skip are for text and workbooks. This file is one table.")
    if re.match(_NPY, start):
        with _reading(".npy"):
            return read_npy(file, options, limit)
    if re.match(_PARQUET, start):
        with _reading("Parquet"):
            return read_parquet(file, options, limit)
    if re.match(_XLS, start):
        raise TableError(
            "this is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if start.startswith((b"ustar\0", b"ustar  \0"), 257):
        raise TableError("this is a tar archive. Unpack it, and give the name of the table.")
    if suffix in _BINARY_SUFFIXES:
        notices.append(
            f"Despite its name, this is no {_BINARY_SUFFIXES[suffix]} file: read as text."
        )
    check_memory(limit, text_bytes=file.seek(0, io.SEEK_END))
    file.seek(0)
    try:
        text = decode(_buffer(file, options, limit).getvalue(), options.encoding, notices)
        grid = read_delimited(text, options, limit)
        del text
        return find_table(grid, options, notices)
    except TableError as error:
        if suffix in _BINARY_SUFFIXES:
            kind = _BINARY_SUFFIXES[suffix]
            raise TableError(f"this is no {kind} file, and as text: {error}") from None
        raise
