"""The reader of users' tables. Nothing here imports JAX.

`read` turns a file into a `Grid` of cells (`delimited`, `binary`), `layout` finds the table
in the grid (with `header`), and `columns` turns that into the numbers of a `Table`.
"""

from jaxcov._cli.files.tables.read import read_table
from jaxcov._cli.files.tables.table import ReadOptions, Table, TableError

__all__ = ["ReadOptions", "Table", "TableError", "read_table"]
