"""The analysis as one HTML page that needs no other file."""

from importlib.resources import files

import jinja2

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.details import details
from jaxcov._cli.rendering.listings import list_cells, list_columns, list_groups, list_rows
from jaxcov._cli.rendering.pictures import pictures
from jaxcov._cli.rendering.verdict import verdict_on

# Longer tables make the page slow to open; --out has every row.
MOST_ROWS = 1000
_UNFLAGGED_ROWS = 10


def render(analysis: Analysis) -> str:
    flagged = int(analysis.outliers.sum())
    listed = analysis.ranked(MOST_ROWS if flagged else _UNFLAGGED_ROWS, flagged_only=flagged > 0)
    cells = analysis.flagged_cells(MOST_ROWS)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = files("jaxcov._cli.rendering").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        source=analysis.source,
        is_fitted=analysis.settings is not None,
        verdict=verdict_on(analysis),
        details=details(analysis),
        notices=analysis.table.notices,
        pictures=pictures(analysis),
        flagged=flagged,
        rows=list_rows(analysis, listed, scores=True),
        cells=list_cells(analysis, cells),
        flagged_cells=0 if analysis.cells is None else int(analysis.cells.flagged.sum()),
        columns=None if analysis.groups else list_columns(analysis),
        groups=analysis.groups and list_groups(analysis.groups),
    )
