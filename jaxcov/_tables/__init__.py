"""Users' files, in and out. Nothing here imports JAX.

A file becomes a `Grid` of cells (`delimited`, `workbook`, `arrays`), `layout` finds the table in
the grid, and `columns` turns that into the numbers of a `Table`.
"""

from jaxcov._tables.memory import check_memory, memory_limit
from jaxcov._tables.read import read_table
from jaxcov._tables.table import ReadOptions, Table, TableError
from jaxcov._tables.write import check_destinations, write_csv, write_text

__all__ = [
    "ReadOptions",
    "Table",
    "TableError",
    "check_destinations",
    "check_memory",
    "memory_limit",
    "read_table",
    "write_csv",
    "write_text",
]
