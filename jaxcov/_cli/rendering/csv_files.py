"""The files of --out."""

import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.grid import Column
from jaxcov._cli.files.writing import write_csv
from jaxcov._cli.rendering.formatting import shortest

ESTIMATE_FILES = ("covariance.csv", "location.csv")
_NEGATIVE = re.compile(r"-(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})?")


def row_files(*, uses_holes: bool, cells: bool) -> tuple[str, ...]:
    return ("rows.csv",) + ("cells.csv",) * cells + ("cleaned.csv",) * uses_holes


def _covariance(analysis: Analysis, path: Path) -> None:
    names = analysis.table.columns
    named = zip(names, shortest(analysis.covariance), strict=True)
    write_csv(path, ["", *names], ([name, *row] for name, row in named))


def _location(analysis: Analysis, path: Path) -> None:
    write_csv(path, analysis.table.columns, [shortest(analysis.fit.precise_location())])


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
    """A negative number is no formula, so it is not passed on as text."""
    for text in map(column.cell, range(len(column.text))):
        yield Decimal(text) if _NEGATIVE.fullmatch(text) else text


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
    "rows.csv": _rows,
    "cells.csv": _cells,
    "cleaned.csv": _cleaned,
}
