"""The analysis on the terminal."""

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.console import console, plain_table, printable
from jaxcov._cli.rendering.details import details
from jaxcov._cli.rendering.listings import Listing, list_cells, list_rows, locations
from jaxcov._cli.rendering.verdict import verdict_on

# A wider covariance does not fit a terminal.
_WIDEST_SHOWN = 6
_STYLES = {"sound": "bold", "caution": "bold yellow", "unreliable": "bold red"}


def show(analysis: Analysis, top: int) -> None:
    out, verdict = console(), verdict_on(analysis)
    parts: list[RenderableType] = [
        Text(verdict.headline, _STYLES[verdict.level]),
        "",
        _captioned(verdict.lines),
    ]
    if top:
        parts += ["", "Most outlying rows", _table(list_rows(analysis, analysis.ranked(top)))]
    if cells := analysis.flagged_cells(top):
        parts += ["", "Most outlying cells", _table(list_cells(analysis, cells))]
    if analysis.settings and len(analysis.table.columns) <= _WIDEST_SHOWN:
        parts += ["", _estimate(analysis)]
    parts += ["", _captioned(details(analysis))]
    with out.capture() as captured:
        for part in parts:
            out.print(part)
    out.file.write("".join(line.rstrip() + "\n" for line in captured.get().splitlines()))
    out.file.flush()


def _captioned(lines: dict[str, str]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for caption, text in lines.items():
        grid.add_row(caption, printable(text))
    return grid


def _table(listing: Listing) -> Table:
    table = plain_table(*listing.headers, numeric=listing.numeric)
    for row in listing.rows:
        table.add_row(*map(printable, row))
    return table


def _estimate(analysis: Analysis) -> Table:
    names = [printable(name) for name in analysis.table.columns]
    table = plain_table("Covariance", *names, "Location", numeric=range(1, len(names) + 2))
    for name, row, location in zip(names, analysis.covariance, locations(analysis), strict=True):
        table.add_row(name, *(f"{value:.4g}" for value in row), location)
    return table
