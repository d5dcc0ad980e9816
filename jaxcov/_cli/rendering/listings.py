"""Rows, cells and columns as tables of text, for the terminal and the report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcov._cli.analysis.result import Cell, Findings, Row

# A heading, whether it is over numbers, and the cells.
_Column = tuple[str, bool, list[str]]


class Listing(NamedTuple):
    headers: list[str]
    rows: list[list[str]]
    numeric: set[int]  # the positions of the columns of numbers


def within_spread(value: float, spread: float) -> str:
    """A value with enough digits to place it within its column's spread."""
    with np.errstate(all="ignore"):
        extra = int(np.nan_to_num(np.log10(np.abs(value) / spread)).clip(0, 11))
    return f"{float(f'{value:.{4 + extra}g}'):.15g}"


def list_rows(findings: Findings, rows: list[Row]) -> Listing:
    causes = [", ".join(f"{name} {share:.0%}" for name, share in r.columns.items()) for r in rows]
    weights = [("Weight", True, [f"{r.weight:.2f}" for r in rows])] if findings.settings else []
    poison = []
    if findings.screening is not None and np.isfinite(findings.screening.poison).any():
        poison = [("Poison", True, [f"{r.poison:.3g}" for r in rows])]
    return _listing(
        *_places(findings, rows),
        *poison,
        ("Score", True, [f"{r.score:.4g}" for r in rows]),
        ("Distance", True, [f"{r.distance:.4g}" for r in rows]),
        *weights,
        ("Outlier", False, ["yes" if r.outlier else "no" for r in rows]),
        ("Mostly from", False, causes),
    )


def list_cells(findings: Findings, cells: list[Cell]) -> Listing:
    spreads = dict(zip(findings.table.columns, findings.spreads, strict=True))
    return _listing(
        *_places(findings, cells),
        ("Column", False, [c.column for c in cells]),
        ("Value", True, [within_spread(c.value, spreads[c.column]) for c in cells]),
        ("Expected", True, [within_spread(c.expected, spreads[c.column]) for c in cells]),
        ("Score", True, [f"{c.score:+.3g}" for c in cells]),
    )


def list_columns(findings: Findings) -> Listing:
    return _listing(
        ("Column", False, findings.table.columns),
        ("Location", True, locations(findings)),
        ("Standard deviation", True, [within_spread(s, s) for s in findings.spreads]),
    )


def locations(findings: Findings) -> list[str]:
    return list(map(within_spread, findings.fit.precise_location(), findings.spreads))


def _places(findings: Findings, items: Sequence[Row | Cell]) -> list[_Column]:
    table = findings.table
    columns = [("Row", True, [str(item.row) for item in items])]
    if table.lines is not None:
        columns.append(("Line", True, [str(item.line) for item in items]))
    if table.label_name is not None:
        columns.append((table.label_name, False, [str(item.label) for item in items]))
    return columns


def _listing(*columns: _Column) -> Listing:
    headers, is_numeric, cells = zip(*columns, strict=True)
    numeric = {position for position, flag in enumerate(is_numeric) if flag}
    return Listing(list(headers), [list(row) for row in zip(*cells, strict=True)], numeric)
