"""Figures in one style. A marker is a mean over trials, and its bar spans them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator, StrMethodFormatter

# The Okabe–Ito palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999933")
MARKERS = "osD^vPX"
FIXED_STYLES = {
    "Filter": {"color": COLOURS[0], "marker": "o"},
    "PrimalDual": {"color": COLOURS[1], "marker": "s"},
    "sample covariance": {"color": "#D55E00", "marker": "^"},
    "good rows alone": {"color": "#777777", "marker": "x"},
}
FINE_TICKS = (-1, -0.5, 0, 0.5, 1, 2, 5, 10, 20, 50)
EXCESS = "excess error, in units of eps·ln(1/eps)"


def panels(count: int, title: str, height: float = 4.2) -> tuple[Figure, list[Axes]]:
    figure = Figure((max(4.8 * count, 7), height), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def add_legend(figure: Figure) -> None:
    """One legend under all the panels."""
    entries = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = 3 if len(figure.axes) == 1 else 4
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )


def _style(name: str, index: int) -> dict[str, object]:
    style = FIXED_STYLES.get(name, {"color": COLOURS[index], "marker": MARKERS[index]})
    return style | {"label": name, "capsize": 2, "markersize": 5, "elinewidth": 1}


def _spans(trials: pd.DataFrame, over: str, value: str) -> tuple[pd.Series, np.ndarray]:
    spans = trials.groupby(over, sort=False)[value].agg(["mean", "min", "max"], skipna=False)
    bars = [spans["mean"] - spans["min"], spans["max"] - spans["mean"]]
    return spans["mean"], np.maximum(bars, 0)


def curves(
    panel: Axes, trials: pd.DataFrame, x: str, y: str, by: str = "method", *, log: bool = True
) -> None:
    """One line for each value of `by`, with a tick at each value of `x`."""
    for index, (name, group) in enumerate(trials.groupby(by, sort=False)):
        means, bars = _spans(group, x, y)
        panel.errorbar(means.index, means, bars, **_style(name, index))
    if log:
        panel.set_xscale("log")
        panel.set_xticks(trials[x].unique(), [f"{value:g}" for value in trials[x].unique()])
        panel.xaxis.set_minor_locator(NullLocator())


def dots(panel: Axes, trials: pd.DataFrame, category: str, value: str, by: str = "method") -> None:
    """One row for each category, holding a marker for each value of `by`."""
    categories = pd.Index(trials[category].unique())
    groups = trials.groupby(by, sort=False)
    for index, (name, group) in enumerate(groups):
        means, bars = _spans(group, category, value)
        rows = categories.get_indexer(means.index) + 0.8 * ((index + 0.5) / len(groups) - 0.5)
        panel.errorbar(means, rows, xerr=bars, linestyle="none", **_style(name, index))
    for row in range(0, len(categories), 2):
        panel.axhspan(row - 0.5, row + 0.5, color="#000000", alpha=0.04, linewidth=0)
    panel.set_yticks(range(len(categories)), categories)
    panel.set_ylim(len(categories) - 0.5, -0.5)
    panel.yaxis.grid(False)


def excess_axis(axis: Axis, label: str = EXCESS) -> None:
    """Linear near zero, since an excess can be negative, and logarithmic from 1 up."""
    axis.axes.set(**{f"{axis.axis_name}label": label})
    getattr(axis.axes, f"set_{axis.axis_name}scale")("symlog", linthresh=1, subs=range(2, 10))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.axes.update_datalim([(0, 0)], axis.axis_name == "x", axis.axis_name == "y")
    axis.axes.autoscale(axis=axis.axis_name)
    low, high = axis.get_view_interval()
    if high < 100:
        axis.set_ticks([tick for tick in FINE_TICKS if low <= tick <= high])


def short_log_axis(panel: Axes, label: str) -> None:
    """A logarithmic x axis of a decade or two, where matplotlib's own labels would overlap."""
    panel.set(xscale="log", xlabel=label)
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())
