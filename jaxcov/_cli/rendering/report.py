"""The analysis as one HTML page that needs no other file, with the plots that suit it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from typing import NamedTuple

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov import Status, plots
from jaxcov._cli.analysis.result import Analysis, Groups
from jaxcov._cli.rendering.details import details
from jaxcov._cli.rendering.listings import list_cells, list_columns, list_groups, list_rows
from jaxcov._cli.rendering.verdict import verdict_on
from jaxcov._estimators.verdicts import measuring_incomplete

# The pair of columns is chosen by at least this many of the most outlying rows.
_TELLING_ROWS = 10
_MOST_GROUPS = 6

_Plot = Callable[..., Axes]
# Longer tables make the page slow to open; --out has every row.
MOST_ROWS = 1000
_UNFLAGGED_ROWS = 10


class Picture(NamedTuple):
    title: str
    caption: str
    png: str  # in base64


def pictures(analysis: Analysis) -> list[Picture]:
    if analysis.groups is not None:
        return _of_groups(analysis.groups)
    if analysis.used.sum() < 2:
        return []
    return [
        Picture(title=title, caption=caption, png=_png(draw))
        for title, caption, draw in _chosen(analysis)
    ]


def _of_groups(groups: Groups) -> list[Picture]:
    """The most telling plot for each of the groups with the most flagged rows."""
    found = []
    parts = sorted(groups.fitted.items(), key=lambda item: -item[1].outliers.sum())
    for name, part in parts[:_MOST_GROUPS]:
        wanted = "Tolerance ellipses" if len(part.table.columns) > 1 else "Distance by row"
        for title, caption, draw in _chosen(part) if part.used.sum() > 1 else ():
            if title == wanted:
                found.append(Picture(f"{groups.column} “{name}”", caption, png=_png(draw)))
    return found


def _chosen(analysis: Analysis) -> Iterator[tuple[str, str, _Plot]]:
    fit, table, names = analysis.fit, analysis.table, analysis.table.columns
    if analysis.incomplete[analysis.used].any():
        fit = measuring_incomplete(fit)
    values = np.where(analysis.used[:, None], table.values, np.nan)
    labels = table.labels or range(1, len(values) + 1)
    is_own = analysis.settings is not None
    # Otherwise every row has the same classical distance, and χ² is no guide.
    has_rows_enough = not analysis.has(Status.TOO_FEW_ROWS)

    def plot(function: _Plot, **options: object) -> _Plot:
        return partial(function, fit, values, flagged=analysis.outliers, **options)

    if analysis.cells is not None:
        yield (
            "Cell map",
            "Cells that are higher or lower than the rest of their row predicts.",
            plot(plots.cell_map, names=names, labels=labels),
        )
    if analysis.components is not None:
        yield (
            "Outlier map",
            "Rows on the right are extreme along the leading principal components, and rows at "
            "the top do not follow them.",
            partial(
                plots.outlier_map,
                analysis.components.pca,
                values,
                flagged=analysis.outliers,
                labels=labels,
            ),
        )
    yield (
        "Distance by row",
        "How far each row lies from the centre of the kept rows. A run of far rows points to a "
        "batch or a period.",
        plot(plots.distance_by_row, labels=labels, first_row=1),
    )
    if is_own and has_rows_enough:
        yield (
            "Robust against classical distance",
            "Rows above the horizontal line and left of the vertical one are outliers that the "
            "sample covariance hides.",
            plot(plots.distance_distance, labels=labels),
        )
    if len(names) > 1:
        first, second = _telling_pair(analysis)
        yield (
            "Tolerance ellipses",
            f"“{names[first]}” across and “{names[second]}” up: the two columns that are most to "
            "blame for the outlying rows.",
            plot(plots.tolerance_ellipses, columns=(first, second), names=names, labels=labels),
        )
    if is_own and len(names) > 1:
        yield (
            "Correlations",
            "Those of the estimate, beside those of all the rows. Where the colours differ, a few "
            "rows make or hide a correlation.",
            partial(plots.correlations, fit, values, names=names),
        )
    if has_rows_enough:
        yield (
            "χ² quantiles",
            "Gaussian rows follow the line. A steady bend away from it means heavier tails; "
            "a jump means a separate group.",
            plot(plots.chi2_quantiles, labels=labels),
        )
    if fit._has_direction:
        yield (
            "Along the strongest direction",
            "Bad rows of ordinary length form a bump here even when their distances do not.",
            plot(plots.direction),
        )


def _png(draw: _Plot) -> str:
    with matplotlib.style.context("default"), warnings.catch_warnings():
        # A name in a script that the font lacks is still spelled out in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure, png = Figure(figsize=(5.6, 4.2), layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()


def _telling_pair(analysis: Analysis) -> list[int]:
    rows = [row.row - 1 for row in analysis.ranked(max(_TELLING_ROWS, analysis.outliers.sum()))]
    shares = np.nansum(analysis.shares[rows], axis=0)
    return sorted(np.lexsort((-shares, ~(analysis.spreads > 0)))[:2].tolist())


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
