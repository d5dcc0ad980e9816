"""The findings as one HTML page that needs no other file."""

from importlib.resources import files

import jinja2

from jaxcov._cli.analysis.result import Findings
from jaxcov._cli.commands.running import running
from jaxcov._cli.rendering.details import details
from jaxcov._cli.rendering.listings import list_cells, list_columns, list_rows
from jaxcov._cli.rendering.pictures import pictures
from jaxcov._cli.rendering.verdict import judge

# Longer tables make the page slow to open; --out has every row.
MOST_ROWS = 1000
_UNFLAGGED_ROWS = 10


def render(findings: Findings) -> str:
    flagged = int(findings.outliers.sum())
    listed = findings.ranked(MOST_ROWS if flagged else _UNFLAGGED_ROWS, flagged_only=flagged > 0)
    cells = findings.wrong_cells(MOST_ROWS)
    with running(bar=False, doing="Drawing"):
        drawn = pictures(findings)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = files("jaxcov._cli.rendering").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        source=findings.source,
        is_fitted=findings.settings is not None,
        verdict=judge(findings),
        details=details(findings),
        notices=findings.table.notices,
        pictures=drawn,
        flagged=flagged,
        rows=list_rows(findings, listed),
        cells=list_cells(findings, cells),
        flagged_cells=0 if findings.cells is None else int(findings.cells.flagged.sum()),
        columns=list_columns(findings),
    )
