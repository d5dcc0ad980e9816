"""Axes that keep the ordinary range readable, however far a few rows lie beyond it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

# An axis turns logarithmic when its largest value is this many times the ordinary range.
WIDE = 8
_SHADE: dict[str, Any] = {"color": "black", "alpha": 0.05, "lw": 0, "zorder": 0}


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
