"""A map of the cells that the rest of their row does not explain."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxcov import CellwiseFit
from jaxcov._models.cells import CUTOFF
from jaxcov.plots._canvas import (
    FLAGGED,
    GUIDE,
    KEPT,
    PLAIN,
    axes,
    column_names,
    legend,
    row_labels,
    shortened,
)
from jaxcov.plots._rows import checked_rows

ORDINARY = "#e9edf2"
# A cell has its full colour from this score on, and this share of it at the cutoff.
_DEEPEST = 12
_FAINTEST = 0.3
_LONGEST_NAME = 20


def cell_map(
    fit: CellwiseFit,
    x: ArrayLike,
    *,
    most_rows: int = 25,
    most_columns: int = 25,
    names: Sequence[str] | None = None,
    labels: Sequence[object] | None = None,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cells that are higher or lower than the rest of their row predicts, and the missing ones.

    `fit` is from `robust_covariance_cellwise`. Of a larger table, the rows and columns with the
    largest cell scores are shown, in the table's order. A triangle marks a row flagged as a whole.
    """
    if not isinstance(fit, CellwiseFit):
        raise TypeError("cell_map needs a fit from robust_covariance_cellwise.")
    if min(most_rows, most_columns) < 1:
        raise ValueError("most_rows and most_columns must be at least 1.")
    table = checked_rows(fit, x, flagged)
    count, width = table.given.shape
    names, labels = column_names(fit, x, names), row_labels(x, labels, count)
    scores, positions = table.measure(fit.score_cells), np.flatnonzero(table.is_drawn)
    rows = _largest(np.abs(scores).max(axis=1), most_rows)
    columns = _largest(np.abs(scores[rows]).max(axis=0), most_columns)
    missing = ~np.isfinite(table.given[np.ix_(positions[rows], columns)])

    ax = axes(ax)
    colours = np.where(missing[..., None], 1.0, _colours(scores[np.ix_(rows, columns)]))
    across, down = np.arange(len(columns)), np.arange(len(rows))
    ax.pcolormesh(across, down, colours, shading="nearest", edgecolors="white", linewidth=0.5)
    hole_rows, hole_columns = np.nonzero(missing)
    ax.scatter(hole_columns, hole_rows, s=10, marker="x", color=GUIDE, linewidths=0.7)
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    across_names = [shortened(names[j], _LONGEST_NAME) for j in columns]
    ax.set_xticks(across, across_names, rotation=45, ha="right", rotation_mode="anchor", **PLAIN)
    down_names = [
        shortened(labels[int(positions[i])], _LONGEST_NAME) + " ▲" * bool(table.flagged[i])
        for i in rows
    ]
    ax.set_yticks(down, down_names, **PLAIN)
    ax.tick_params(length=0, labelsize="x-small")
    ax.spines[:].set_visible(False)
    ax.set_ylabel(_part(len(rows), count, "rows"))
    ax.set_xlabel(_part(len(columns), width, "columns"))
    marks = [("x", "missing")] * bool(missing.any()) + [("^", "bad row")] * bool(
        table.flagged[rows].any()
    )
    keys = [Patch(color=FLAGGED, label="too high"), Patch(color=KEPT, label="too low")]
    others = [Line2D([], [], ls="", marker=m, ms=4, color="black", label=text) for m, text in marks]
    return legend(ax, handles=[*keys, *others], handlelength=1)


def _largest(sizes: np.ndarray, most: int) -> np.ndarray:
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def _colours(scores: np.ndarray) -> np.ndarray:
    sizes = np.abs(scores)[..., None]
    depth = np.interp(sizes, [CUTOFF, _DEEPEST], [_FAINTEST, 1])
    full = np.where(scores[..., None] > 0, to_rgb(FLAGGED), to_rgb(KEPT))
    return np.where(sizes > CUTOFF, 1 - depth * (1 - full), to_rgb(ORDINARY))


def _part(shown: int, count: int, noun: str) -> str:
    return f"The {shown} of {count:,} {noun} with the worst cells" if shown < count else ""
