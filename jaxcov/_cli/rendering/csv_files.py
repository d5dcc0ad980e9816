"""The files of --out."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.grid import Column, distinct_names
from jaxcov._cli.files.writing import Numeral, write_csv
from jaxcov._cli.rendering.formatting import shortest
from jaxcov._cli.rendering.listings import reason_for

_SIGNED = re.compile(r"[-+][.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]{1,3})?%?")


def _write_by_group(
    analysis: Analysis, path: Path, header: list[str], rows: Callable[[Analysis], list[list]]
) -> None:
    """Each fit's rows, after its group's name if there are groups."""
    if analysis.groups is None:
        return write_csv(path, header, rows(analysis))
    named = ([name, *row] for name, part in analysis.parts.items() for row in rows(part))
    return write_csv(path, [analysis.groups.column, *header], named)


def _covariance(analysis: Analysis, path: Path) -> None:
    def rows(part: Analysis) -> list[list]:
        return [[name, *row] for name, row in zip(names, shortest(part.covariance), strict=True)]

    names = analysis.table.columns
    _write_by_group(analysis, path, ["", *names], rows)


def _location(analysis: Analysis, path: Path) -> None:
    _write_by_group(
        analysis, path, analysis.table.columns, lambda part: [shortest(part.fit.precise_location())]
    )


def _components(analysis: Analysis, path: Path) -> None:
    rows = []
    if analysis.components is not None:
        fit = analysis.components.pca
        pairs = zip(shortest(fit.variances), shortest(fit.components), strict=True)
        rows = [[number, variance, *axis] for number, (variance, axis) in enumerate(pairs, 1)]
    write_csv(path, ["", "variance along it", *analysis.table.columns], rows)


def _rows(analysis: Analysis, path: Path) -> None:
    table = analysis.table
    results = {
        "row": range(1, len(table.values) + 1),
        "line": None if table.lines is None else table.lines.tolist(),
        "label": table.labels,
        "group": None if analysis.groups is None else analysis.groups.names.tolist(),
        "weight": None if analysis.weights is None else shortest(analysis.weights),
        "distance": shortest(analysis.distances),
        "score": shortest(analysis.scores),
        "outlier": analysis.outliers.astype(int).tolist(),
        "incomplete": analysis.incomplete.astype(int).tolist(),
        "top_column": [
            table.columns[j] if share > 0 else None
            for j, share in zip(analysis.shares.argmax(1), analysis.shares.max(1), strict=True)
        ],
    }
    if (components := analysis.components) is not None:
        results["poison"] = shortest(components.poison)
        results["distance_within"] = shortest(components.distance_within)
        results["distance_from"] = shortest(components.distance_from)
    present = {name: cells for name, cells in results.items() if cells is not None}
    write_csv(path, list(present), zip(*present.values(), strict=True))


def _cells(analysis: Analysis, path: Path) -> None:
    table = analysis.table
    names = ["row"] + ["line"] * (table.lines is not None) + ["label"] * (table.labels is not None)
    names += ["column", "value", "expected", "score"]
    cells = analysis.flagged_cells()
    write_csv(path, names, ([_as_written(getattr(cell, name)) for name in names] for cell in cells))


def _cleaned(analysis: Analysis, path: Path) -> None:
    """The file's own columns in their order. Those that were not fitted are copied."""
    table = analysis.table
    assert analysis.cleaned is not None
    assert table.cells is not None
    numbers = dict(zip(table.columns, analysis.cleaned.T, strict=True))
    if table.weights is not None:
        numbers[table.weights.column] = table.weights.values
    columns = [
        map(_as_written, numbers[name].tolist()) if name in numbers else _copied(column)
        for name, column in table.cells.items()
    ]
    write_csv(path, list(table.cells), zip(*columns, strict=True))


def _copied(column: Column) -> Iterator[object]:
    return (Numeral(text) if _SIGNED.fullmatch(text) else text for text in column.as_text())


def _copy(analysis: Analysis, rows: np.ndarray, path: Path, added: dict[str, Iterable]) -> None:
    """These rows as they were, and then further columns, under names that the file does not use."""
    cells = analysis.table.cells
    assert cells is not None
    columns = [_copied(column.take(rows)) for column in cells.values()]
    write_csv(
        path, distinct_names([*cells, *added], []), zip(*columns, *added.values(), strict=True)
    )


def _flagged(analysis: Analysis, path: Path) -> None:
    rows = analysis.ranked(len(analysis.used), flagged_only=True)
    added: dict[str, Iterable] = {"row": [row.row for row in rows]}
    if analysis.table.lines is not None:
        added["line"] = [row.line for row in rows]
    added["reason"] = [reason_for(analysis, row) for row in rows]
    _copy(analysis, np.array([row.row - 1 for row in rows], int), path, added)


def _unflagged(analysis: Analysis, path: Path) -> None:
    _copy(analysis, np.flatnonzero(~analysis.outliers), path, {})


def _as_written(cell: object) -> object:
    """A whole number without a decimal point, and nothing for NaN."""
    if not isinstance(cell, float):
        return cell
    if cell.is_integer() and abs(cell) < 1e16:
        return int(cell)
    return cell if math.isfinite(cell) else None


WRITERS: dict[str, Callable[[Analysis, Path], None]] = {
    "covariance.csv": _covariance,
    "location.csv": _location,
    "components.csv": _components,
    "flagged.csv": _flagged,
    "unflagged.csv": _unflagged,
    "rows.csv": _rows,
    "cells.csv": _cells,
    "cleaned.csv": _cleaned,
}
