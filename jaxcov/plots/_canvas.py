"""What every plot shares: the axes, and the look of kept and flagged rows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcov.plots._names import PLAIN

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
KEPT, FLAGGED, GUIDE = "#0072b2", "#d55e00", "#444444"
# A vector file with more points than this is slow to open.
_MOST_VECTOR_POINTS = 5000


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def scatter(ax: Axes, across: np.ndarray, up: np.ndarray, flagged: np.ndarray) -> None:
    for rows, name, colour, marker in (
        (~flagged, "kept", KEPT, "o"),
        (flagged, "flagged", FLAGGED, "^"),
    ):
        ax.scatter(
            across[rows],
            up[rows],
            s=np.clip(3000 / max(rows.sum(), 1), 6, 26),
            color=colour,
            marker=marker,
            alpha=0.65,
            linewidths=0,
            label=f"{name} ({rows.sum():,})",
            rasterized=len(flagged) > _MOST_VECTOR_POINTS,
        )


def finish(ax: Axes, across: str, up: str) -> Axes:
    """Label the axes, as plain text, and add the legend."""
    ax.set_xlabel(across, **PLAIN)
    ax.set_ylabel(up, **PLAIN)
    return legend(ax)


def legend(ax: Axes, **options: Any) -> Axes:
    """Above the axes, where it hides no row."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        markerscale=1.3,
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1,
        **options,
    )
    return ax
