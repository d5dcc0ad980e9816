"""The analysis on the terminal. Unless more is asked for, it fits one screen."""

import re
import sys
import textwrap

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.console import console, printable
from jaxcov._cli.rendering.details import details
from jaxcov._cli.rendering.listings import (
    USUAL_TOP,
    Listing,
    list_cells,
    list_groups,
    list_rows,
    locations,
)
from jaxcov._cli.rendering.verdict import verdict_on

SCREEN_LINES, SCREEN_WIDTH, WIDEST = 24, 80, 120
# However much there is to say, so many rows are listed; and words are cut no shorter than this.
_FEWEST_ROWS, _SHORTEST_TEXT = 3, 8
# A wider covariance does not fit a terminal.
_WIDEST_SHOWN = 6
_STYLES = {"sound": "bold", "caution": "bold yellow", "unreliable": "bold red"}
# A flag stays on one line with its value, so that it can be copied.
_FLAG, _GLUE = re.compile(r"(--[a-z-]+) "), "\0"


def show(
    analysis: Analysis, top: int | None, *, verbose: bool, followed_by: list[str], has_files: bool
) -> None:
    """The notes that it is `followed_by` share the screen, if they go to a terminal."""
    out, verdict = console(), verdict_on(analysis)
    width = min(out.width, WIDEST) if out.is_terminal else SCREEN_WIDTH
    lines = _captioned(verdict.lines, width)
    if verbose:
        lines += _in_full(analysis, USUAL_TOP if top is None else top, width)
    elif top is None:
        notes = sum(-(-cell_len(note) // width) for note in followed_by) * sys.stderr.isatty()
        lines += _flagged(analysis, SCREEN_LINES - 1 - len(lines) - notes, width, has_files)
    elif top:
        lines += ["", *_table(list_rows(analysis, analysis.ranked(top)), width)]
        if cells := analysis.flagged_cells(top):
            lines += ["", "Cells", *_table(list_cells(analysis, cells), width)]
    with out.capture() as captured:
        out.print(Text(verdict.headline, _STYLES[verdict.level]), soft_wrap=True)
    out.file.write(captured.get() + "".join(f"{line}\n" for line in lines))
    out.file.flush()


def _flagged(analysis: Analysis, room: int, width: int, has_files: bool) -> list[str]:
    """As many flagged rows and cells as there is room for, beside their headings."""
    flagged = int(analysis.outliers.sum())
    wrong = 0 if analysis.cells is None else int(analysis.cells.flagged.sum())
    room -= 2 * bool(flagged) + 3 * bool(wrong) + 1
    rows = min(flagged, max(room // 2 if wrong else room, _FEWEST_ROWS))
    cells = min(wrong, max(room - rows, _FEWEST_ROWS))
    lines = []
    if rows:
        lines += ["", *_table(list_rows(analysis, analysis.ranked(rows, flagged_only=True)), width)]
    if cells:
        lines += ["", "Cells", *_table(list_cells(analysis, analysis.flagged_cells(cells)), width)]
    if lines:
        more = flagged - rows + wrong - cells
        offer = "--out DIR writes them all" + ", and the table without those rows" * bool(flagged)
        if has_files:
            offer = "All are in " + " and ".join(
                ["flagged.csv"] * bool(flagged) + ["cells.csv"] * bool(wrong)
            )
        lines.append(f"{more:,} more. " * bool(more) + f"{offer}.")
    return lines


def _in_full(analysis: Analysis, top: int, width: int) -> list[str]:
    lines = []
    if top:
        rows = list_rows(analysis, analysis.ranked(top), scores=True)
        lines += ["", "Most outlying rows", *_table(rows)]
    if cells := analysis.flagged_cells(top):
        lines += ["", "Most outlying cells", *_table(list_cells(analysis, cells))]
    if analysis.groups is not None:
        lines += ["", *_table(list_groups(analysis.groups))]
    elif analysis.settings and len(analysis.table.columns) <= _WIDEST_SHOWN:
        lines += ["", *_table(_estimate(analysis))]
    return [*lines, "", *_captioned(details(analysis), width)]


def _captioned(lines: dict[str, str], width: int) -> list[str]:
    indent = 2 + max(map(len, lines))
    return [
        line.replace(_GLUE, " ")
        for caption, text in lines.items()
        for line in textwrap.wrap(
            _FLAG.sub(rf"\1{_GLUE}", printable(text)),
            width,
            initial_indent=caption.ljust(indent),
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
        )
    ]


def _table(listing: Listing, width: int = sys.maxsize) -> list[str]:
    """A line for each row. To fit the `width`, the longest words are cut, and never a number."""
    rows = [list(map(printable, row)) for row in (listing.headers, *listing.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    words = [j for j, own in enumerate(widths) if j not in listing.numeric and own > _SHORTEST_TEXT]
    while words and sum(widths) + 2 * (len(widths) - 1) > width:
        longest = max(words, key=lambda j: widths[j] * (2 if listing.headers[j] == "Also" else 1))
        widths[longest] -= 1
        words = [j for j in words if widths[j] > _SHORTEST_TEXT]

    def fitted(j: int, cell: str) -> str:
        if cell_len(cell) > widths[j]:
            return set_cell_size(cell, widths[j] - 1) + "…"
        padding = " " * (widths[j] - cell_len(cell))
        return padding + cell if j in listing.numeric else cell + padding

    return ["  ".join(fitted(*cell) for cell in enumerate(row)).rstrip() for row in rows]


def _estimate(analysis: Analysis) -> Listing:
    names = analysis.table.columns
    rows = [
        [name, *(f"{value:.4g}" for value in row), location]
        for name, row, location in zip(names, analysis.covariance, locations(analysis), strict=True)
    ]
    return Listing(["Covariance", *names, "Location"], rows, set(range(1, len(names) + 2)))
