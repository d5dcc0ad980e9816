"""Names beside the most outlying points."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxcov.plots._canvas import GUIDE
from jaxcov.plots._names import PLAIN, row_labels, shortened
from jaxcov.plots._rows import DrawnRows

# As shares of the axes: the height that a label needs, and how far it stands from its point.
_LINE, _ASIDE = 0.045, 0.04
_LONGEST = 18


def most_outlying(
    x: ArrayLike, rows: DrawnRows, distances: np.ndarray, labels: Sequence[object] | None, most: int
) -> dict[int, object]:
    """The labels of the farthest rows, flagged ones first, by their positions among those drawn."""
    if most < 0:
        raise ValueError(f"most_labels must be at least 0, not {most}.")
    labels, positions = row_labels(x, labels, len(rows.given)), np.flatnonzero(rows.is_drawn)
    order = np.lexsort((-distances, ~rows.flagged))[:most]
    return {i: labels[int(positions[i])] for i in order.tolist()}


def label_points(ax: Axes, across: np.ndarray, up: np.ndarray, names: dict[int, object]) -> None:
    """Each name that is in view gets a height of its own. The axes' limits must be final."""
    ax.get_xlim(), ax.get_ylim()  # matplotlib settles automatic limits when they are asked for
    points = np.column_stack([across, up])[list(names)]
    with np.errstate(all="ignore"):
        places = (ax.transScale + ax.transLimits).transform(points)
    seen = np.flatnonzero(((places >= 0) & (places <= 1)).all(axis=1))
    seen, texts = seen[np.argsort(-places[seen, 1], kind="stable")], list(names.values())
    height = 1 + _LINE / 3
    for rank, i in enumerate(seen):
        height = min(max(places[i, 1], _LINE * (len(seen) - rank)), height - _LINE)
        leftward = places[i, 0] > 0.6
        ax.annotate(
            shortened(texts[i], _LONGEST),
            tuple(points[i]),
            (places[i, 0] + (-_ASIDE if leftward else _ASIDE), height),
            textcoords="axes fraction",
            ha="right" if leftward else "left",
            va="center",
            fontsize="small",
            bbox={"color": "white", "alpha": 0.7, "pad": 0.5, "lw": 0},
            arrowprops={
                "arrowstyle": "-",
                "color": GUIDE,
                "lw": 0.5,
                "relpos": (float(leftward), 0.5),
                "shrinkA": 0,
            },
            in_layout=False,
            **PLAIN,
        )
