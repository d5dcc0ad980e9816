"""What the plots share: axes and their scales, markers, and labels, which are plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from jaxcov._fits.base import Fit
from jaxcov._fits.tables import names_of
from jaxcov.plots._rows import DrawnRows

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
KEPT, FLAGGED, GUIDE = "#0072b2", "#d55e00", "#444444"
# A vector file with more points than this is slow to open.
_MOST_VECTOR_POINTS = 5000
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# As shares of the axes: the height that a label needs, and how far it stands from its point.
_LINE, _ASIDE = 0.045, 0.04
_LONGEST = 18
# An axis turns logarithmic when its largest value is this many times the ordinary range.
WIDE = 8
_SHADE: dict[str, Any] = {"color": "black", "alpha": 0.05, "lw": 0, "zorder": 0}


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


def column_names(fit: Fit, x: ArrayLike, names: Sequence[str] | None) -> list[str]:
    """`names`, or else the fit's own, or else a DataFrame's."""
    width = fit.location.shape[-1]
    if names is None:
        names = fit.columns or names_of(x) or [f"column {j}" for j in range(width)]
    if len(names) != width:
        raise ValueError(f"names must have one name for each of {width} columns, not {len(names)}.")
    return [str(name) for name in names]


def row_labels(x: Any, labels: Sequence[object] | None, count: int) -> Sequence[object]:
    """`labels`, or else a DataFrame's index, or else the positions."""
    if labels is None:
        labels = x.index if hasattr(x, "iloc") else range(count)
    if len(labels) != count:
        raise ValueError(f"labels must have one label for each of {count} rows, not {len(labels)}.")
    return labels if isinstance(labels, range) else list(labels)


def shortened(name: object, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= most else text[: most - 1] + "…"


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


def scale(ax: Axes, axis: str, values: np.ndarray, ordinary: float) -> str:
    """Start an axis at 0, and shade any logarithmic part. Returns what its label should add."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    set_scale, set_limits, shade, ticks = (
        (ax.set_xscale, ax.set_xlim, ax.axvspan, ax.xaxis)
        if axis == "x"
        else (ax.set_yscale, ax.set_ylim, ax.axhspan, ax.yaxis)
    )
    if largest <= WIDE * ordinary:
        set_limits(0)
        return ""
    steps = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, ordinary)
    linear, decades = steps[-1], np.log10(largest / steps[-1])
    set_scale("symlog", linthresh=linear, linscale=0.8 * decades)
    mark(ticks, steps, largest)
    _, end = set_limits(0, largest * 10 ** (decades / 10))
    shade(linear, end, **_SHADE)
    return f" (logarithmic beyond {linear:g})"


def mark(ticks: Axis, steps: Sequence[float], largest: float) -> None:
    """Ticks at `steps`, then at a few powers of ten up to `largest`, on both sides of zero."""
    decades = np.log10(largest / steps[-1])
    powers = np.arange(np.ceil(np.log10(steps[-1]) + decades / 6), np.log10(largest) + 1)
    places = np.append(steps, 10 ** powers[:: int(decades / 3) + 1])
    ticks.set_major_locator(FixedLocator(np.union1d(places, -places).tolist()))
    ticks.set_major_formatter(lambda value, _: f"{value + 0:g}".replace("-", "−"))
    ticks.set_minor_locator(NullLocator())
