"""In plain words: how many rows and cells are flagged, and why."""

from collections import Counter

import numpy as np
from scipy.special import bdtrik, chdtri

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted, listed, quoted
from jaxcov._cli.rendering.formatting import joined, percent, to_spread
from jaxcov._estimators.verdicts import FEWEST_ROWS, PLAINLY_OFF, shifts
from jaxcov._models.cells import FALSE_ALARMS
from jaxcov._status import advised_eps

# A row is far if one Gaussian row in this many lies as far out.
_FAR = 1000
# A column is named if it has this share of the blame for the far rows, on average.
_NOTABLE_SHARE = 0.2


def count(analysis: Analysis) -> str:
    flagged, used = int(analysis.outliers.sum()), int(analysis.used.sum())
    rows, unused = counted(used, "row"), len(analysis.used) - used
    apart = "apart" if analysis.settings or unused else "apart from the reference"
    if analysis.settings and analysis.settings.eps == 0 and not flagged:
        text = f"all {rows} were kept, since --eps is 0"
    elif flagged:
        text = f"{flagged:,} of {rows} {'stands' if flagged == 1 else 'stand'} {apart}"
        text += "" if unused or analysis.cells else f" ({percent(flagged / used)})"
    elif analysis.settings and advised_eps(analysis.fit.status):
        text = f"a group of the {rows} is separate, but too large to be flagged"
    elif used > 1:
        text = f"none of the {rows} stands {apart}"
    else:
        text = f"the row does not stand {apart}"
    if analysis.cells is not None:
        wrong = analysis.cells.flagged.sum()
        text += f", and {counted(wrong, 'cell')} {'is' if wrong == 1 else 'are'} flagged"
    return (
        f"{text}; {unused:,} more {'was' if unused == 1 else 'were'} not judged."
        if unused
        else f"{text}."
    )


def chance(analysis: Analysis) -> str | None:
    if (rate := analysis.false_alarm_rate) is None:
        return None
    used = int(analysis.used.sum())
    high = int(np.ceil(bdtrik(0.975, used, rate)))
    return (
        f"At a false-alarm rate of {rate:g}, chance alone would flag about "
        f"{round(rate * used, 1):,g} good rows, and seldom more than {high:,}."
    )


def shift(analysis: Analysis) -> str | None:
    if analysis.settings is not None:
        return None
    said = {name: text for name, part in analysis.parts.items() if (text := _shift(part))}
    if not said:
        return None
    (name, text), *others = said.items()
    if analysis.groups is None:
        return f"The whole batch has shifted: {text}."
    more = (
        f" So {'has' if len(others) == 1 else 'have'} {listed([n for n, _ in others], 3)}."
        * bool(others)
    )
    return f"All of {quoted(name)} has shifted: {text}.{more}"


def _shift(analysis: Analysis) -> str | None:
    moved = list(shifts(analysis.fit, analysis.table.values[analysis.used]).items())
    said = [
        f"{quoted(analysis.table.columns[j])} is {'up' if size > 0 else 'down'} by "
        f"{to_spread(abs(size) * analysis.spreads[j], analysis.spreads[j])}"
        for j, size in moved[:2]
    ]
    if said:
        return joined(said + [f"{counted(len(moved) - 2, 'more column')} moved"] * (len(moved) > 2))
    is_most = 2 * analysis.outliers.sum() > analysis.used.sum() >= FEWEST_ROWS
    return (
        "most of its rows are unlike the reference"
        if is_most and (analysis.false_alarm_rate or 0) < 0.1
        else None
    )


def groups(analysis: Analysis) -> str | None:
    if analysis.groups is None:
        return None
    column, _, fitted, _ = analysis.groups
    counts = Counter({name: int(part.outliers.sum()) for name, part in fitted.items()})
    most = [f"{count:,} in {quoted(name, 20)}" for name, count in counts.most_common(3) if count]
    text = (
        f"Each row was compared with its own {quoted(column)}, in {counted(len(fitted), 'group')}."
    )
    return text + f" Flagged: {', '.join(most)}{', …' if len(+counts) > 3 else '.'}" * bool(most)


def cells(analysis: Analysis) -> str | None:
    if analysis.cells is None or not analysis.cells.flagged.any():
        return None
    rows = counted(analysis.cells.flagged.any(axis=1).sum(), "row")
    if any(part.fit.model != "gaussian" for part in analysis.parts.values()):
        return f"In {rows}, a cell is unusually far from what the row's other values predict."
    by_chance = round(FALSE_ALARMS * np.isfinite(analysis.table.values).sum())
    return (
        f"In {rows}, the other values do not explain a cell. Chance alone flags up to one cell in "
        f"100, here {by_chance:,}, so check those with the largest scores."
    )


def reason(analysis: Analysis) -> str | None:
    flagged = analysis.outliers
    far = flagged & ~(analysis.distances <= chdtri(max(int(analysis.fit.rank), 1), 1 / _FAR))
    for row, causes in analysis.causes.items():
        far[row] |= flagged[row] and abs(causes[0].score) > PLAINLY_OFF
    if analysis.false_alarm_rate is not None:
        far = flagged
    near, sentences = flagged & ~far, []
    if far.any():
        rest = "the rest" if analysis.settings else "the reference rows"
        sentences.append(f"{_are(far, flagged)} far from {rest}{_where(analysis, far)}.")
    if near.any():
        found = "among too many rows that are alike"
        if analysis.settings is None:
            has_removed = any(part.fit.outliers.any() for part in analysis.parts.values())
            found = "like rows that the reference set aside" if has_removed else "rare as a whole"
        sentences.append(f"{_are(near, flagged)} ordinary in each value, but {found}.")
    return " ".join(sentences) or None


def left_out(analysis: Analysis) -> str | None:
    unused, weights, parts = ~analysis.used, analysis.table.weights, []
    if (found := analysis.groups) is not None and found.skipped:
        rows = np.isin(found.names, list(found.skipped))
        (name, why), *others = found.skipped.items()
        same = [other for other, its in others if its.split(",")[0] == why.split(",")[0]]
        rest = [other for other, _ in others if other not in same]
        parts.append(
            f"{counted(rows.sum(), 'row')} of {quoted(found.column)}: {quoted(name)} {why}"
        )
        parts += [f"likewise {listed(same, 5)}"] * bool(same)
        parts += [f"for {listed(rest, 5)}, see --verbose"] * bool(rest)
        unused = unused & ~rows
    weightless = unused & (weights is not None and weights.values == 0)
    empty = unused & ~weightless & ~np.isfinite(analysis.table.values).any(axis=1)
    kinds = {
        "a blank": unused & ~weightless & ~empty,
        "no value": empty,
        "a weight of 0": weightless,
    }
    parts += [
        f"{counted(rows.sum(), 'row')} with {kind}" for kind, rows in kinds.items() if rows.any()
    ]
    return f"{'; '.join(parts)}." if parts else None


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
        return ", in various columns"
    return f", chiefly in {joined([quoted(table.columns[j]) for j in named[:3]])}"


def for_wide_table(analysis: Analysis) -> str | None:
    settings, components = analysis.settings, analysis.components
    if settings is None or not settings.wide or analysis.groups is not None:
        return None
    done = []
    if components is not None:
        main = counted(len(components.pca.variances), "main direction")
        done.append(f"rows were also tested along the table's {main}")
    if settings.shrinkage == "auto":
        shrunk = percent(float(analysis.fit.shrinkage))
        done.append(f"the correlations were shrunk by {shrunk}")
    if not done:
        return None
    rows, columns = counted(analysis.used.sum(), "row"), len(analysis.table.columns)
    return f"With {counted(columns, 'column')} for {rows}, {joined(done)} (see --no-wide)."
