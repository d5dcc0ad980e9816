"""Open a file, tell its format from its first bytes, and read its table."""

import bz2
import gzip
import io
import lzma
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from jaxcov._cli.tables.arrays import read_npy, read_parquet
from jaxcov._cli.tables.columns import build_table
from jaxcov._cli.tables.delimited import read_delimited
from jaxcov._cli.tables.encoding import decode
from jaxcov._cli.tables.grid import Grid
from jaxcov._cli.tables.layout import find_table
from jaxcov._cli.tables.memory import check_memory, memory_limit
from jaxcov._cli.tables.table import ReadOptions, Table, TableError
from jaxcov._cli.tables.workbook import read_workbook

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ\x00": lzma}
_BINARY_SUFFIXES = {".npy": ".npy", ".parquet": "Parquet", ".xlsx": "xlsx"}
_CHUNK = 1 << 24


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    """The table in the file at `path`, or on standard input if that is "-"."""
    options = options or ReadOptions()
    limit = memory_limit(options.max_memory)
    notices: list[str] = []
    try:
        with _open(path, limit) as file:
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
def _open(path: str | Path, limit: float) -> Iterator[BinaryIO]:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise TableError("nothing is piped in. Give a file's name, or pipe a table.")
        yield _buffer(sys.stdin.buffer, limit)
    elif Path(path).is_dir():
        raise TableError("this is a folder. Give the name of a file in it.")
    else:
        with open(path, "rb") as file:
            yield file if file.seekable() else _buffer(file, limit)


def _buffer(stream: BinaryIO, limit: float) -> BinaryIO:
    """A stream of unknown length in memory, given up as soon as it is too long."""
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        check_memory(limit, text_bytes=buffer.tell())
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
    start = file.read(8)
    file.seek(0)
    return start


def _read_grid(
    file: BinaryIO, suffix: str, options: ReadOptions, limit: float, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    for magic, module in _COMPRESSIONS.items():
        if _first_bytes(file).startswith(magic):
            with _reading("compressed"), module.open(file) as stream:
                file = _buffer(stream, limit)
    start = _first_bytes(file)
    if not start:
        raise TableError("the file is empty.")
    if start.startswith(b"PK\x03\x04"):
        with _reading("xlsx"):
            grid = read_workbook(file, options.sheet, limit, notices)
        return find_table(grid, options, notices)
    if options.sheet is not None:
        raise TableError("--sheet was given, but this is not an xlsx workbook.")
    if start.startswith(b"\x93NUMPY"):
        with _reading(".npy"):
            return read_npy(file, limit)
    if start.startswith(b"PAR1") and not start[4:].decode("latin-1").isprintable():
        with _reading("Parquet"):
            return read_parquet(file, limit)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError(
            "this is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if suffix in _BINARY_SUFFIXES:
        notices.append(
            f"Despite its name, this is no {_BINARY_SUFFIXES[suffix]} file: read as text."
        )
    check_memory(limit, text_bytes=file.seek(0, io.SEEK_END))
    file.seek(0)
    try:
        grid = read_delimited(decode(file.read(), options.encoding, notices), options, limit)
        return find_table(grid, options, notices)
    except TableError as error:
        if suffix in _BINARY_SUFFIXES:
            kind = _BINARY_SUFFIXES[suffix]
            raise TableError(f"this is no {kind} file, and as text: {error}") from None
        raise
