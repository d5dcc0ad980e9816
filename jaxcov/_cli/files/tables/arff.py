"""Weka's ARFF format: a header that declares each attribute's name and type, and then rows."""

import re
from dataclasses import replace

import numpy as np

from jaxcov._cli.files.tables.delimited import read_delimited
from jaxcov._cli.files.tables.grid import Grid
from jaxcov._cli.files.tables.table import ReadOptions, TableError

ARFF_HEADER = re.compile(r"(?:\s|%.*)*+@relation\b(?s:.*?)\n\s*@data\b.*", re.IGNORECASE)
_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_ATTRIBUTE = re.compile(rf"(?im)^\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(numeric|real|integer)?")
_QUOTED_OR_COMMENT = re.compile(rf"(?<![^\s,])(?:{_QUOTED})|(?<!\S)%.*")
# A line break is held as \r until the rows are split, so that the lines keep their numbers.
_ESCAPES = {r"\r\n": "\r", r"\n": "\r", r"\r": "\r", r"\t": "\t"} | {"\\" + c: c for c in "\\'\"%"}


def read_arff(text: str, options: ReadOptions) -> Grid:
    """The file is rewritten as CSV, with the attributes' names on the line of @data."""
    header = next(ARFF_HEADER.finditer(text))[0]
    rows = _QUOTED_OR_COMMENT.sub(lambda found: _as_csv(found[0]), text[len(header) :])
    if re.search(r"^\s*\{", rows, re.MULTILINE):
        raise TableError("this ARFF file has sparse rows, such as {0 1.5}. Save it as dense.")
    attributes = _ATTRIBUTE.findall(header)
    delimiter = next((mark for mark in ",\t" if mark in rows), " ")
    names = delimiter.join(_as_csv(name) for name, _ in attributes)
    grid = read_delimited("\n" * header.count("\n") + names + rows, options)
    columns = [replace(c, text=np.strings.replace(c.text, "\r", "\n")) for c in grid.columns]
    categorical = frozenset(j for j, (_, numeric) in enumerate(attributes) if not numeric)
    return replace(grid, columns=columns, categorical=categorical)


def _as_csv(token: str) -> str:
    """A name or a value as a quoted CSV field, with its escapes undone. A comment is dropped."""
    if token.startswith("%"):
        return ""
    if token.startswith(("'", '"')):
        token = re.sub(r"\\r\\n|\\.", lambda found: _ESCAPES.get(found[0], found[0]), token[1:-1])
    return '"' + token.replace('"', '""') + '"'
