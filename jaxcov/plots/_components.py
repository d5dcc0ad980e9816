"""The outlier map of robust principal components."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxcov import PCAFit
from jaxcov.plots._canvas import GUIDE, axes, finish, scatter
from jaxcov.plots._labels import label_points, most_outlying
from jaxcov.plots._rows import checked_rows
from jaxcov.plots._scales import scale


def outlier_map(
    fit: PCAFit,
    x: ArrayLike,
    *,
    labels: Sequence[object] | None = None,
    most_labels: int = 5,
    flagged: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's distance from the subspace of a `robust_pca` fit, against its distance within it.

    About one good row in 40 lies beyond each dashed line. Rows on the right follow the components
    and are extreme along them. Rows at the top do not follow them. Rows that are both would have
    tilted ordinary components most.
    """
    if not isinstance(fit, PCAFit):
        raise TypeError(f"outlier_map takes the result of robust_pca, not a {type(fit).__name__}.")
    rows = checked_rows(fit, x, flagged)
    within, beyond = rows.measure(fit.distance_within), rows.measure(fit.distance_from)
    across, up = (float(cutoff) or 1.0 for cutoff in (fit.within_cutoff, fit.from_cutoff))
    ax = axes(ax)
    scatter(ax, within, beyond, rows.flagged)
    ax.axvline(across, color=GUIDE, ls="--", lw=1, label="97.5% of good rows")
    ax.axhline(up, color=GUIDE, ls="--", lw=1)
    notes = scale(ax, "x", within, across), scale(ax, "y", beyond, up)
    farthest = np.maximum(within / across, beyond / up)
    label_points(ax, within, beyond, most_outlying(x, rows, farthest, labels, most_labels))
    return finish(ax, f"Distance within the components{notes[0]}", f"Distance from them{notes[1]}")
