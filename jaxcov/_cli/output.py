"""The findings on the terminal."""

from typing import Any

import numpy as np
from rich.table import Table

from jaxcov._cli.details import details
from jaxcov._cli.findings import Findings
from jaxcov._cli.listings import Listing, list_cells, list_rows, locations
from jaxcov._cli.terminal import console, plain_table, printable

# A wider covariance does not fit a terminal.
_WIDEST_SHOWN = 6


def show(findings: Findings, top: int) -> None:
    out = console()
    summary = Table.grid(padding=(0, 2))
    summary.add_column(style="bold", no_wrap=True)
    summary.add_column(overflow="fold")
    for name, text in {"File": findings.source, **details(findings)}.items():
        summary.add_row(name, printable(text))
    parts: list[Any] = [summary]
    if len(findings.table.columns) <= _WIDEST_SHOWN:
        parts += ["", _estimate(findings)]
    if top:
        parts += ["", "Most outlying rows", _table(list_rows(findings, findings.ranked(top)))]
    if cells := findings.wrong_cells(top):
        parts += ["", "Most outlying cells", _table(list_cells(findings, cells))]
    with out.capture() as captured:
        for part in parts:
            out.print(part)
    out.file.write("".join(line.rstrip() + "\n" for line in captured.get().splitlines()))
    out.file.flush()


def _table(listing: Listing) -> Table:
    table = plain_table(*listing.headers, numeric=listing.numeric)
    for row in listing.rows:
        table.add_row(*map(printable, row))
    return table


def _estimate(findings: Findings) -> Table:
    names = [printable(name) for name in findings.table.columns]
    table = plain_table("Covariance", *names, "Location", numeric=range(1, len(names) + 2))
    covariance = np.asarray(findings.fit.covariance)
    for name, row, location in zip(names, covariance, locations(findings), strict=True):
        table.add_row(name, *(f"{value:.4g}" for value in row), location)
    return table
