"""The reader of users' tables. Nothing here imports JAX.

A file becomes a `Grid` of cells (`delimited`, `workbook`, `arrays`), `layout` finds the table in
the grid, and `columns` turns that into the numbers of a `Table`.
"""

from jaxcov._cli.files.tables.memory import check_memory, memory_limit
from jaxcov._cli.files.tables.read import read_table
from jaxcov._cli.files.tables.table import ReadOptions, Table, TableError

__all__ = [
    "ReadOptions",
    "Table",
    "TableError",
    "check_memory",
    "memory_limit",
    "read_table",
]
