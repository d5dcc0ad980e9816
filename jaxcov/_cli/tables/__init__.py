"""Users' files, in and out. Nothing here imports JAX.

A file becomes a `Grid` of cells (`delimited`, `workbook`, `arrays`), `layout` finds the table in
the grid, and `columns` turns that into the numbers of a `Table`.
"""

from jaxcov._cli.tables.memory import check_memory, memory_limit
from jaxcov._cli.tables.read import read_table
from jaxcov._cli.tables.table import ReadOptions, Table, TableError
from jaxcov._cli.tables.write import check_destinations, write_csv, write_text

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
