"""Rows, cells and columns as tables of text, for the terminal and the report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcov._cli.analysis.result import Analysis, FlaggedCell, Groups, OutlyingRow
from jaxcov._cli.rendering.formatting import to_spread, within_spread
from jaxcov._cli.rendering.verdict import verdict_on
from jaxcov._models.cells import CUTOFF

# The rows that are listed unless --top says otherwise.
USUAL_TOP = 10


class _Column(NamedTuple):
    header: str
    cells: list[str]
    is_numeric: bool = True


class Listing(NamedTuple):
    headers: list[str]
    rows: list[list[str]]
    numeric: set[int]  # the positions of the columns of numbers


def _expected(analysis: Analysis, row: int, column: str, expected: float) -> str:
    return to_spread(expected, analysis.spread_of(row - 1, column))


def reason_for(analysis: Analysis, row: OutlyingRow) -> str:
    if not row.values:
        return f"far from the rest, chiefly in {', '.join(row.columns)}"
    said = [
        f"{value.column} is {value.written}, where about "
        f"{_expected(analysis, row.row, value.column, value.expected)} was expected"
        + (f" (or {value.or_column} is wrong)" if value.or_column else "")
        for value in row.values
    ]
    is_plain = abs(row.values[0].score) > CUTOFF
    return "; ".join(said) if is_plain else f"flagged as a whole; the least usual: {said[0]}"


def list_rows(analysis: Analysis, rows: list[OutlyingRow], *, scores: bool = False) -> Listing:
    """Each row's worst value. With `scores`, also the numbers that the row was judged by."""

    def blamed(row: OutlyingRow) -> list[str]:
        if not row.values:
            return [next(iter(row.columns), ""), "", "", ""]
        first, *others = row.values
        also = [f"or {first.or_column}"] * bool(first.or_column) + [v.column for v in others]
        expected = _expected(analysis, row.row, first.column, first.expected)
        return [first.column, first.written, expected, ", ".join(also)]

    worst = list(map(blamed, rows))
    names, values, expected, also = ([found[k] for found in worst] for k in range(4))
    columns = [
        *_places(analysis, rows),
        _Column("Column", names, is_numeric=False),
        _Column("Value", values),
        _Column("Expected", expected),
    ]
    if any(also):
        columns.append(_Column("Also", also, is_numeric=False))
    if not all(row.outlier for row in rows):
        columns.append(_Column("Flagged", ["yes" if r.outlier else "no" for r in rows], False))
    if scores:
        if analysis.components is not None and np.isfinite(analysis.components.poison).any():
            columns.append(_Column("Poison", [f"{r.poison:.3g}" for r in rows]))
        columns.append(_Column("Score", [f"{r.score:.4g}" for r in rows]))
        columns.append(_Column("Distance", [f"{r.distance:.4g}" for r in rows]))
        if analysis.settings:
            columns.append(_Column("Weight", [f"{r.weight:.2f}" for r in rows]))
    return _listing(*columns)


def list_cells(analysis: Analysis, cells: list[FlaggedCell]) -> Listing:
    table, places = analysis.table, analysis.positions
    return _listing(
        *_places(analysis, cells),
        _Column("Column", [c.column for c in cells], is_numeric=False),
        _Column("Value", [table.written(c.row - 1, places[c.column]) for c in cells]),
        _Column("Expected", [_expected(analysis, c.row, c.column, c.expected) for c in cells]),
        _Column("Score", [f"{c.score:+.3g}" for c in cells]),
    )


def list_groups(groups: Groups) -> Listing:
    """The groups: first those that were not judged, then those with the most flagged rows."""
    names = [
        *groups.skipped,
        *sorted(groups.fitted, key=lambda n: -groups.fitted[n].outliers.sum()),
    ]
    parts = [groups.fitted.get(name) for name in names]
    said = [
        verdict_on(part).trust if part else f"Not judged. It {groups.skipped[name]}."
        for name, part in zip(names, parts, strict=True)
    ]
    return _listing(
        _Column(groups.column, names, is_numeric=False),
        _Column("Rows", [f"{np.sum(groups.names == name):,}" for name in names]),
        _Column("Flagged", [f"{part.outliers.sum():,}" if part else "" for part in parts]),
        _Column("Trust", said, is_numeric=False),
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
    if (groups := analysis.groups) is not None and groups.column != table.label_name:
        names = [str(groups.names[item.row - 1]) for item in items]
        columns.append(_Column(groups.column, names, is_numeric=False))
    return columns


def _listing(*columns: _Column) -> Listing:
    return Listing(
        headers=[column.header for column in columns],
        rows=[list(row) for row in zip(*(column.cells for column in columns), strict=True)],
        numeric={position for position, column in enumerate(columns) if column.is_numeric},
    )
