"""The findings as one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from jaxcov import plots
from jaxcov._cli.details import details
from jaxcov._cli.findings import Findings
from jaxcov._cli.listings import list_cells, list_columns, list_rows

# Longer tables make the page slow to open; --out has every row.
MOST_ROWS = 1000
_UNFLAGGED_ROWS = 10


class Picture(NamedTuple):
    title: str
    caption: str
    png: str  # in base64


def render(findings: Findings) -> str:
    flagged = int(findings.outliers.sum())
    listed = findings.ranked(MOST_ROWS if flagged else _UNFLAGGED_ROWS, flagged_only=flagged > 0)
    cells = findings.wrong_cells(MOST_ROWS)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = files("jaxcov._cli").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        source=findings.source,
        summary=details(findings),
        notices=findings.table.notices,
        pictures=_pictures(findings),
        flagged=flagged,
        rows=list_rows(findings, listed),
        cells=list_cells(findings, cells),
        flagged_cells=0 if findings.cells is None else int(findings.cells.flagged.sum()),
        columns=list_columns(findings),
    )


def _pictures(findings: Findings) -> list[Picture]:
    def picture(plot: Callable[..., Any], title: str, caption: str, **options: Any) -> Picture:
        with matplotlib.style.context("default"), warnings.catch_warnings():
            # A name in a script that the font lacks is still spelled out in the caption.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = Figure(figsize=(5.6, 4.2), layout="constrained")
            plot(findings.fit, findings.table.values, ax=figure.subplots(), **options)
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
        return Picture(title, caption, base64.b64encode(png.getvalue()).decode())

    pictures = [
        picture(
            plots.distance_distance,
            "Robust against classical distance",
            "Rows above the horizontal line and left of the vertical one are outliers that the "
            "sample covariance hides.",
        ),
        picture(
            plots.chi2_quantiles,
            "χ² quantiles",
            "Gaussian rows follow the line. A steady bend away from it means heavier tails; "
            "a jump means a separate group.",
        ),
        picture(
            plots.direction,
            "Along the strongest direction",
            "Bad rows of ordinary length stand apart here even when their distances do not.",
        ),
    ]
    names = findings.table.columns
    if findings.cells is not None:
        caption = "Cells that are higher or lower than the rest of their row predicts."
        labels = findings.table.labels or range(1, len(findings.used) + 1)
        pictures.insert(0, picture(plots.cell_map, "Cell map", caption, names=names, labels=labels))
    if len(names) > 1:
        first, second = _telling_pair(findings)
        pictures.append(
            picture(
                plots.tolerance_ellipses,
                "Tolerance ellipses",
                f"“{names[first]}” across and “{names[second]}” up: the two columns with the "
                "largest shares of the most outlying rows' distances.",
                columns=(first, second),
                names=names,
            )
        )
    return pictures


def _telling_pair(findings: Findings) -> list[int]:
    rows = [row.row - 1 for row in findings.ranked(max(_UNFLAGGED_ROWS, findings.outliers.sum()))]
    shares = np.nansum(findings.shares[rows], axis=0)
    varies = np.diag(np.asarray(findings.fit.covariance)) > 0
    return sorted(np.lexsort((-shares, ~varies))[:2].tolist())
