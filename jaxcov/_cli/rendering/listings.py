"""Rows, cells and columns as tables of text, for the terminal and the report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcov._cli.analysis.result import Analysis, FlaggedCell, OutlyingRow
from jaxcov._cli.rendering.formatting import within_spread


class _Column(NamedTuple):
    header: str
    cells: list[str]
    is_numeric: bool = True


class Listing(NamedTuple):
    headers: list[str]
    rows: list[list[str]]
    numeric: set[int]  # the positions of the columns of numbers


def list_rows(analysis: Analysis, rows: list[OutlyingRow]) -> Listing:
    causes = [", ".join(f"{name} {share:.0%}" for name, share in r.columns.items()) for r in rows]
    weights, poison = [], []
    if analysis.settings:
        weights = [_Column("Weight", [f"{r.weight:.2f}" for r in rows])]
    if analysis.components is not None and np.isfinite(analysis.components.poison).any():
        poison = [_Column("Poison", [f"{r.poison:.3g}" for r in rows])]
    return _listing(
        *_places(analysis, rows),
        *poison,
        _Column("Score", [f"{r.score:.4g}" for r in rows]),
        _Column("Distance", [f"{r.distance:.4g}" for r in rows]),
        *weights,
        _Column("Outlier", ["yes" if r.outlier else "no" for r in rows], is_numeric=False),
        _Column("Mostly from", causes, is_numeric=False),
    )


def list_cells(analysis: Analysis, cells: list[FlaggedCell]) -> Listing:
    spreads = dict(zip(analysis.table.columns, analysis.spreads, strict=True))
    return _listing(
        *_places(analysis, cells),
        _Column("Column", [c.column for c in cells], is_numeric=False),
        _Column("Value", [within_spread(c.value, spreads[c.column]) for c in cells]),
        _Column("Expected", [within_spread(c.expected, spreads[c.column]) for c in cells]),
        _Column("Score", [f"{c.score:+.3g}" for c in cells]),
    )


def list_columns(analysis: Analysis) -> Listing:
    return _listing(
        _Column("Column", analysis.table.columns, is_numeric=False),
        _Column("Location", locations(analysis)),
        _Column("Standard deviation", [within_spread(s, s) for s in analysis.spreads]),
    )


def locations(analysis: Analysis) -> list[str]:
    return list(map(within_spread, analysis.fit.precise_location(), analysis.spreads))


def _places(analysis: Analysis, items: Sequence[OutlyingRow | FlaggedCell]) -> list[_Column]:
    table = analysis.table
    columns = [_Column("Row", [str(item.row) for item in items])]
    if table.lines is not None:
        columns.append(_Column("Line", [str(item.line) for item in items]))
    if table.label_name is not None:
        labels = [str(item.label) for item in items]
        columns.append(_Column(table.label_name, labels, is_numeric=False))
    return columns


def _listing(*columns: _Column) -> Listing:
    return Listing(
        headers=[column.header for column in columns],
        rows=[list(row) for row in zip(*(column.cells for column in columns), strict=True)],
        numeric={position for position, column in enumerate(columns) if column.is_numeric},
    )
