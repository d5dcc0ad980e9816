"""The files of --out."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.grid import distinct_names
from jaxcov._cli.files.writing import Cells, write_csv
from jaxcov._cli.rendering.listings import reason_for


def _write_named(path: Path, columns: dict[str, Cells | None]) -> None:
    present = {name: cells for name, cells in columns.items() if cells is not None}
    write_csv(path, list(present), list(present.values()))


def _write_by_group(
    analysis: Analysis, path: Path, rows: Callable[[Analysis], np.ndarray], *, labelled: bool
) -> None:
    """Each fit's rows, after its group's name if there are groups, and a column's if `labelled`."""
    names, blocks = analysis.table.columns, list(map(rows, analysis.parts.values()))
    labels: list[tuple[str, Cells]] = [("", names * len(blocks))] if labelled else []
    if analysis.groups is not None:
        labels.insert(0, (analysis.groups.column, [g for g in analysis.parts for _ in blocks[0]]))
    header = [name for name, _ in labels] + names
    write_csv(path, header, [*(cells for _, cells in labels), *np.vstack(blocks).T])


def _covariance(analysis: Analysis, path: Path) -> None:
    _write_by_group(analysis, path, lambda part: np.asarray(part.covariance), labelled=True)


def _location(analysis: Analysis, path: Path) -> None:
    _write_by_group(analysis, path, lambda part: part.fit.precise_location()[None], labelled=False)


def _components(analysis: Analysis, path: Path) -> None:
    header = ["", "variance along it", *analysis.table.columns]
    columns: list[Cells] = [[]] * len(header)
    if analysis.components is not None:
        variances, axes = analysis.components.pca.variances, analysis.components.pca.components
        columns = [range(1, len(variances) + 1), np.asarray(variances), *np.asarray(axes).T]
    write_csv(path, header, columns)


def _rows(analysis: Analysis, path: Path) -> None:
    table, shares = analysis.table, analysis.shares
    blamed = np.where(shares.max(1) > 0, shares.argmax(1), -1)
    results: dict[str, Cells | None] = {
        "row": np.arange(1, len(table.values) + 1),
        "line": table.lines,
        "label": table.labels,
        "group": None if analysis.groups is None else analysis.groups.names.tolist(),
        "weight": analysis.weights,
        "distance": analysis.distances,
        "score": analysis.scores,
        "outlier": analysis.outliers,
        "incomplete": analysis.incomplete,
        "top_column": np.array([*table.columns, ""], object)[blamed].tolist(),
    }
    if (components := analysis.components) is not None:
        results["poison"] = components.poison
        results["distance_within"] = components.distance_within
        results["distance_from"] = components.distance_from
    _write_named(path, results)


def _cells(analysis: Analysis, path: Path) -> None:
    table = analysis.table
    names = ["row"] + ["line"] * (table.lines is not None) + ["label"] * (table.labels is not None)
    names += ["column", "value", "expected", "score"]
    cells = analysis.flagged_cells()
    write_csv(path, names, [[getattr(cell, name) for cell in cells] for name in names])


def _cleaned(analysis: Analysis, path: Path) -> None:
    """The file's own columns in their order. Those that were not fitted are copied."""
    table = analysis.table
    assert analysis.cleaned is not None
    assert table.cells is not None
    numbers = dict(zip(table.columns, analysis.cleaned.T, strict=True))
    if table.weights is not None:
        numbers[table.weights.column] = table.weights.values
    _write_named(path, {**table.cells, **numbers})


def _copy(analysis: Analysis, rows: np.ndarray, path: Path, added: dict[str, Cells]) -> None:
    """These rows as they were, and then further columns, under names that the file does not use."""
    cells = analysis.table.cells
    assert cells is not None
    columns = [column.take(rows) for column in cells.values()]
    write_csv(path, distinct_names([*cells, *added], []), [*columns, *added.values()])


def _flagged(analysis: Analysis, path: Path) -> None:
    rows = analysis.ranked(len(analysis.used), flagged_only=True)
    added: dict[str, Cells] = {"row": [row.row for row in rows]}
    if analysis.table.lines is not None:
        added["line"] = [row.line for row in rows]
    added["reason"] = [reason_for(analysis, row) for row in rows]
    _copy(analysis, np.array([row.row - 1 for row in rows], int), path, added)


def _unflagged(analysis: Analysis, path: Path) -> None:
    _copy(analysis, np.flatnonzero(~analysis.outliers), path, {})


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
