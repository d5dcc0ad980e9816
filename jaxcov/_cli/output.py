"""The findings on the terminal, as JSON, and as CSV files."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from jaxcov._cli.findings import Findings
from jaxcov._cli.tables import write_csv
from jaxcov._cli.terminal import console, plain_table, printable

FILES = ("covariance.csv", "location.csv", "rows.csv")
# A wider covariance does not fit a terminal.
_WIDEST_SHOWN = 6


def show(findings: Findings, top: int) -> None:
    out = console()
    summary = Table.grid(padding=(0, 2))
    summary.add_column(style="bold", no_wrap=True)
    summary.add_column(overflow="fold")
    for name, text in {"File": findings.source, **findings.summary()}.items():
        summary.add_row(name, printable(text))
    parts: list[Any] = [summary]
    if len(findings.table.columns) <= _WIDEST_SHOWN:
        parts += ["", _estimate(findings)]
    if top:
        headers, rows, numeric = findings.listing(findings.ranked(top))
        table = plain_table(*headers, numeric=numeric)
        for row in rows:
            table.add_row(*map(printable, row))
        parts += ["", "Most outlying rows", table]
    with out.capture() as captured:
        for part in parts:
            out.print(part)
    out.file.write("".join(line.rstrip() + "\n" for line in captured.get().splitlines()))
    out.file.flush()


def _estimate(findings: Findings) -> Table:
    names = [printable(name) for name in findings.table.columns]
    table = plain_table("Covariance", *names, "Location", numeric=range(1, len(names) + 2))
    covariance = np.asarray(findings.fit.covariance)
    for name, row, location in zip(names, covariance, findings.locations, strict=True):
        table.add_row(name, *(f"{value:.4g}" for value in row), location)
    return table


def as_json(findings: Findings, top: int) -> str:
    fit, table = findings.fit, findings.table
    certificate = {
        name: _numbers(getattr(fit.certificate, name))
        for name in ("eigenvalue", "threshold", "sensitivity")
    }
    most_outlying = [
        {name: _finite(value) for name, value in row._asdict().items()}
        for row in findings.ranked(top)
    ]
    return json.dumps(
        {
            "columns": table.columns,
            "rows": len(table.values),
            "covariance": _numbers(fit.covariance),
            "location": _numbers(fit.precise_location()),
            "rank": int(fit.rank),
            "model": fit.model,
            "status": fit.status.name,
            "message": findings.advice,
            "certified": bool(fit.certified),
            "error_bound": _numbers(fit.error_bound),
            "certificate": certificate,
            "outliers": (np.flatnonzero(findings.outliers) + 1).tolist(),
            "incomplete_rows": (np.flatnonzero(findings.incomplete) + 1).tolist(),
            "most_outlying": most_outlying,
            "settings": asdict(findings.settings),
            "notices": table.notices,
        },
        allow_nan=False,
    )


def write_files(findings: Findings, folder: Path) -> None:
    fit, table = findings.fit, findings.table
    covariance, location, rows = (folder / name for name in FILES)
    named = zip(table.columns, _numbers(fit.covariance), strict=True)
    write_csv(covariance, ["", *table.columns], ([name, *row] for name, row in named))
    write_csv(location, table.columns, [_numbers(fit.precise_location())])
    results = {
        "row": range(1, len(table.values) + 1),
        "line": None if table.lines is None else table.lines.tolist(),
        "label": table.labels,
        "weight": _numbers(findings.weights),
        "distance": _numbers(findings.distances),
        "score": _numbers(findings.scores),
        "outlier": findings.outliers.astype(int).tolist(),
        "incomplete": findings.incomplete.astype(int).tolist(),
        "top_column": [
            table.columns[j] if share > 0 else None
            for j, share in zip(findings.shares.argmax(1), findings.shares.max(1), strict=True)
        ],
    }
    present = {name: cells for name, cells in results.items() if cells is not None}
    write_csv(rows, list(present), zip(*present.values(), strict=True))


def _numbers(array: Any) -> Any:
    """Nested lists with the fewest digits that keep each value, and None for NaN or infinity."""
    values = np.asarray(array)
    shortest = values.astype(str).astype(np.float64).astype(object)
    return np.where(np.isfinite(values), shortest, np.array(None)).tolist()


def _finite(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value
