"""Parquet and .npy files, which state their own names and types."""

import math
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from jaxcov._cli.files.tables.grid import EXACT_IN_FLOAT64, Column, Grid
from jaxcov._cli.files.tables.memory import check_memory, check_width
from jaxcov._cli.files.tables.table import ReadOptions, TableError

if TYPE_CHECKING:
    import pyarrow


def read_npy(file: BinaryIO, options: ReadOptions, limit: float) -> tuple[list[str] | None, Grid]:
    """The field names, if the array has any, and the cells."""
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read_header = (
        formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    )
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
    check_width(limit, options, columns=width, numeric=width * (dtype.kind in "biuf"))
    check_memory(limit, cells=shape[0] * width)
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if dtype.names:
        names = list(array.dtype.names)
        return names, Grid([_numpy_column(array[name]) for name in names])
    return None, Grid([_numpy_column(values) for values in array.reshape(len(array), -1).T])


def read_parquet(file: BinaryIO, options: ReadOptions, limit: float) -> tuple[list[str], Grid]:
    """The column names and the cells. An index that pandas saved has the empty name."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    types = parquet.schema_arrow.types
    check_width(limit, options, columns=len(types), numeric=sum(map(_is_numeric, types)))
    check_memory(limit, cells=parquet.metadata.num_rows * parquet.metadata.num_columns)
    table = parquet.read()
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    columns = [_arrow_column(column) for column in table.columns]
    return names, Grid(columns)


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
