"""How many rows and cells stand apart, and why."""

import numpy as np
from scipy.special import chdtri, ndtr

from jaxcov import Status
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted, quoted
from jaxcov._cli.rendering.formatting import joined, percent
from jaxcov._models.cells import CUTOFF

# A row is far if one Gaussian row in this many lies as far out.
_FAR = 1000
# A column is named if it has this share of the far rows' distances, on average.
_NOTABLE_SHARE = 0.2


def count(analysis: Analysis) -> str:
    flagged, used = int(analysis.outliers.sum()), int(analysis.used.sum())
    rows = counted(used, "row")
    apart = "apart" if analysis.settings else "apart from the reference"
    if analysis.settings and analysis.settings.eps == 0:
        text = f"all {rows} were kept, since --eps is 0"
    elif flagged:
        verb = "stands" if flagged == 1 else "stand"
        text = f"{flagged:,} of {rows} {verb} {apart} ({percent(flagged / used)})"
    elif used > 1:
        text = f"none of the {rows} stands {apart}"
    else:
        text = f"the row does not stand {apart}"
    if analysis.cells is None:
        return f"{text}."
    wrong = analysis.cells.flagged.sum()
    return f"{text}, and {counted(wrong, 'cell')} {'is' if wrong == 1 else 'are'} flagged."


def cells(analysis: Analysis) -> str | None:
    if analysis.cells is None or not analysis.cells.flagged.any():
        return None
    rows = counted(analysis.cells.flagged.any(axis=1).sum(), "row")
    by_chance = round(2 * ndtr(-CUTOFF) * np.isfinite(analysis.table.values).sum())
    return (
        f"A cell is flagged if the rest of its row does not explain it, as happens in {rows}. "
        f"Chance alone flags one cell in 100, here about {by_chance:,}."
    )


def reason(analysis: Analysis) -> str | None:
    flagged = analysis.outliers
    far = flagged & ~(analysis.distances <= chdtri(max(int(analysis.fit.rank), 1), 1 / _FAR))
    near, sentences = flagged & ~far, []
    if far.any():
        rest = "the rest" if analysis.settings else "the reference rows"
        sentences.append(f"{_are(far, flagged)} far from {rest}{_where(analysis, far)}.")
    if near.any():
        found = "more rows gather than the others would explain"
        sentences.append(
            f"{_are(near, flagged)} at an ordinary distance, but where "
            f"{found if analysis.settings else 'the reference had bad rows'}."
        )
    if far.any() and analysis.settings and analysis.has(Status.EXACT_FIT):
        sentences.append("The kept rows obey an exact relation that only flagged rows break.")
    return " ".join(sentences) or None


def left_out(analysis: Analysis) -> str | None:
    unused, weights = ~analysis.used, analysis.table.weights
    weightless = 0 if weights is None else np.sum(weights.values == 0)
    missing = "no value" if analysis.cleaned is not None else "a missing value"
    kinds = {missing: unused.sum() - weightless, "a weight of 0": weightless}
    parts = [f"{counted(rows, 'row')} with {kind}" for kind, rows in kinds.items() if rows]
    return f"{joined(parts)}." if parts else None


def _are(some: np.ndarray, flagged: np.ndarray) -> str:
    if some.sum() == flagged.sum():
        return "It is" if some.sum() == 1 else "They are"
    return "1 is" if some.sum() == 1 else f"{some.sum():,} are"


def _where(analysis: Analysis, rows: np.ndarray) -> str:
    table = analysis.table
    if len(table.columns) == 1:
        return ""
    shares = np.nan_to_num(analysis.shares[rows]).mean(axis=0)
    named = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NOTABLE_SHARE]
    if not named:
        return ", and no single column accounts for it"
    return f", chiefly in {joined([quoted(table.columns[j]) for j in named])}"
