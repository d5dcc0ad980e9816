"""Open a file, tell its format from its first bytes, and read its table."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO

from bs4 import UnicodeDammit

from jaxcov._cli.files.tables.binary import read_npy, read_parquet, read_workbook
from jaxcov._cli.files.tables.columns import build_table
from jaxcov._cli.files.tables.delimited import read_delimited
from jaxcov._cli.files.tables.grid import Grid
from jaxcov._cli.files.tables.layout import find_table
from jaxcov._cli.files.tables.memory import check_memory
from jaxcov._cli.files.tables.table import ReadOptions, Table, TableError, listed

_COMPRESSIONS: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
_ZIP = rb"PK\x03\x04"
_NPY = rb"\x93NUMPY"
_PARQUET = rb"PAR1(?![ -~]{4})"  # not a text file whose first name begins so
_XLS = rb"\xd0\xcf\x11\xe0"
_BINARY = re.compile(b"|".join([*_COMPRESSIONS, _ZIP, _NPY, _PARQUET, _XLS]))
# A file is read in pieces of this many bytes, and no row of a table that can be read fills one.
_CHUNK = 4_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    """The table in the file at `path`, or on standard input if that is "-"."""
    options = options or ReadOptions()
    notices: list[str] = []
    try:
        header, grid = _read_grid(path, options, notices)
        if not len(grid):
            raise TableError("the table has no rows.")
        return build_table(header, grid, options, notices)
    except FileNotFoundError:
        cause = "there is no such file."
    except OSError as error:
        cause = f"cannot read it: {error.strerror or error}."
    except MemoryError:
        cause = "the table is too large for memory. Fit a random sample of the rows."
    except TableError as error:
        cause = str(error)
    raise TableError(f"{'standard input' if path == '-' else path}: {cause}")


def _read_grid(
    path: str | Path, options: ReadOptions, notices: list[str]
) -> tuple[list[str] | None, Grid]:
    """The columns' names, if the file has any, and the rows of data."""
    data = _unpack(_read_file(path, options.max_memory), options.max_memory)
    if re.match(_ZIP, data):
        with _reading("xlsx"):
            grid = read_workbook(io.BytesIO(data), options, notices)
        return find_table(grid, options, notices)
    if options.sheet is not None:
        raise TableError("--sheet was given, but this is not an xlsx workbook.")
    if (options.skip or options.table not in (None, 1)) and re.match(_NPY + b"|" + _PARQUET, data):
        raise TableError("--table and --skip are for text and workbooks. This file is one table.")
    if re.match(_NPY, data):
        with _reading(".npy"):
            return read_npy(io.BytesIO(data), options)
    if re.match(_PARQUET, data):
        with _reading("Parquet"):
            return read_parquet(io.BytesIO(data), options)
    if re.match(_XLS, data):
        raise TableError(
            "this is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if data.startswith((b"ustar\0", b"ustar  \0"), 257):
        raise TableError("this is a tar archive. Unpack it, and give the name of the table.")
    text = _decode(data, options.encoding, notices)
    del data  # each form of a large file is freed as soon as the next one exists
    grid = read_delimited(text, options)
    del text
    return find_table(grid, options, notices)


def _read_file(path: str | Path, limit: float) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise TableError("nothing is piped in. Give a file's name, or pipe a table.")
        return _read_stream(sys.stdin.buffer, limit)
    if Path(path).is_dir():
        raise TableError("this is a folder. Give the name of a file in it.")
    check_memory(limit, text_bytes=Path(path).stat().st_size)
    with open(path, "rb") as file:
        return _read_stream(file, limit)


def _read_stream(stream: IO[bytes], limit: float) -> bytes:
    """All of a stream, which is refused as soon as it, or a line of text in it, is too long."""
    buffer = io.BytesIO()
    chunk = stream.read(_CHUNK)
    is_text = not _BINARY.match(chunk)
    while chunk:
        if is_text and len(chunk) == _CHUNK and b"\n" not in chunk and b"\r" not in chunk:
            raise TableError(
                f"the table is too wide, or is not text: a line is over {_CHUNK // 10**6} MB long. "
                "Put each observation on a line of its own, or save fewer columns."
            )
        buffer.write(chunk)
        check_memory(limit, text_bytes=buffer.tell())
        chunk = stream.read(_CHUNK)
    return buffer.getvalue()


def _unpack(data: bytes, limit: float) -> bytes:
    """What a compressed file or a zip archive of one file holds. Other files stay as they are."""
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, data):
            with _reading("compressed"), module.open(io.BytesIO(data)) as stream:
                data = _read_stream(stream, limit)
    if not re.match(_ZIP, data):
        return data
    with _reading("zip or xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if "xl/workbook.xml" in names:
            return data
        if len(names) != 1:
            raise TableError(
                f"this is an archive (zip, npz or ods) of {listed(names)}, and not an xlsx "
                "workbook. Save the table in it as CSV, Parquet, xlsx or .npy."
            )
        with archive.open(names[0]) as stream:
            return _read_stream(stream, limit)


def _decode(data: bytes, encoding: str | None, notices: list[str]) -> str:
    """The file's text, with one kind of line end and no byte-order mark."""
    try:
        if encoding:
            text = data.decode(encoding)
        else:
            read = UnicodeDammit(data, [json.detect_encoding(data), "cp1252", "latin-1"])
            text, encoding = read.unicode_markup or "", read.original_encoding or "utf-8"
            if not encoding.startswith("utf"):
                notices.append(
                    f"The file is not UTF-8, so it was read as {encoding}. If names look wrong, "
                    "give the encoding with --encoding."
                )
        if len(_CONTROL.findall(start := text[:4096])) > max(2, len(start) // 25):
            raise UnicodeError("it is full of control characters")
    except LookupError:
        raise TableError(f"--encoding {encoding!r} is not a known encoding. Try cp1252.") from None
    except UnicodeError as error:
        raise TableError(
            "this is not a text table, nor a Parquet, xlsx or .npy file, or is not valid "
            f"{encoding} ({error}). If it is text, name its encoding with --encoding."
        ) from None
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Report any error as a damaged file: each library has its own, even KeyError."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise TableError(f"this {kind} file is damaged or cut short ({detail}).") from error
