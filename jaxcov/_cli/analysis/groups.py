"""`--by`: an analysis for each group of rows, joined into one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov import Status
from jaxcov._cli.analysis.result import Analysis, CellScores, Groups
from jaxcov._cli.files.tables import Table, TableError
from jaxcov._cli.files.tables.grid import TEXT, clean_name
from jaxcov._cli.files.tables.table import counted, quoted
from jaxcov._estimators.verdicts import explaining_column
from jaxcov._runtime.padding import alike

MOST_GROUPS = 999
# A fitted column may name groups if it has no more values than this.
_MOST_CODES = 12
# The group with the first of these findings speaks for all.
_GRAVEST = (
    Status.OVERFLOW,
    Status.TOO_MANY_OUTLIERS | Status.OUT_OF_STEPS,
    Status.TOO_FEW_ROWS | Status.GROUPS | Status.AMBIGUOUS,
    Status.NOT_CERTIFIED,
    Status.NOT_GAUSSIAN,
)


def by_group(
    source: str, table: Table, analyse: Callable[[str, Table], Analysis | str]
) -> Analysis:
    """`analyse` takes a group's name and rows, and may give a reason to skip it instead."""
    assert table.by is not None
    spellings, codes = np.unique(table.text_of(table.by), return_inverse=True)
    names = np.asarray([clean_name(name) for name in spellings], TEXT)[codes]
    distinct, codes, sizes = np.unique(names, return_inverse=True, return_counts=True)
    if len(distinct) > MOST_GROUPS:
        raise TableError(
            f"--by: {quoted(table.by)} has {len(distinct):,} different values, and at most "
            f"{MOST_GROUPS} groups are fitted. Name a column that says what kind each row is."
        )
    members = dict(
        zip(distinct, np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1]), strict=True)
    )
    with alike(sizes.tolist(), len(table.columns)):
        found = {name: analyse(name, table.take(rows)) for name, rows in members.items()}
    fitted = {name: part for name, part in found.items() if isinstance(part, Analysis)}
    skipped = {name: part for name, part in found.items() if isinstance(part, str)}
    if not fitted:
        name, reason = next(iter(skipped.items()))
        raise TableError(
            f"{source}: --by: none of the {counted(len(skipped), 'group')} of {quoted(table.by)} "
            f"can be judged. The first, {quoted(name)}, {reason}."
        )

    def joined(read: Callable[[Analysis], Any], blank: float | bool) -> Any:
        first = read(next(iter(fitted.values())))
        whole = np.full((len(names), *first.shape[1:]), blank, first.dtype)
        for name, part in fitted.items():
            whole[members[name]] = read(part)
        return whole

    worst = max(fitted.values(), key=lambda part: [part.has(finding) for finding in _GRAVEST])
    cleaned = table.values.copy()
    for name, part in fitted.items():
        if part.cleaned is not None:
            cleaned[members[name]] = part.cleaned
    notices = [notice for part in fitted.values() for notice in part.table.notices]
    return replace(
        worst,
        table=replace(table, notices=list(dict.fromkeys(notices))),
        groups=Groups(table.by, names, fitted, skipped),
        used=joined(lambda part: part.used, False),
        outliers=joined(lambda part: part.outliers, False),
        weights=None if worst.weights is None else joined(lambda part: part.weights, 0),
        distances=joined(lambda part: part.distances, np.nan),
        scores=joined(lambda part: part.scores, np.nan),
        shares=joined(lambda part: part.shares, np.nan),
        causes={
            int(members[name][row]): causes
            for name, part in fitted.items()
            for row, causes in part.causes.items()
        },
        cells=worst.cells
        and CellScores(
            scores=joined(lambda part: part.cells and part.cells.scores, 0),
            flagged=joined(lambda part: part.cells and part.cells.flagged, False),
        ),
        cleaned=cleaned,
        components=None,
    )


def column_to_group_by(analysis: Analysis) -> str | None:
    """A column of the file that explains groups among the fitted rows."""
    table, used = analysis.table, analysis.used
    if table.cells is None or table.by is not None:
        return None
    others = [name for name in table.cells if name not in table.columns]
    labels = {name: table.text_of(name)[used] for name in others if table.cells[name].filled.any()}
    if analysis.has(Status.GROUPS | Status.NOT_GAUSSIAN):
        for name, column in zip(table.columns, table.values[used].T, strict=True):
            if len(np.unique(column)) <= _MOST_CODES:
                labels[name] = column
    if not labels:
        return None
    return explaining_column(table.values[used], analysis.outliers[used], labels, table.columns)
