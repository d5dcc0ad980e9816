"""What a user should know about a table's numbers before trusting a fit to them."""

import re
from collections.abc import Iterator

import numpy as np

from jaxcov._cli.files.tables.selection import counts_rows, words_of
from jaxcov._cli.files.tables.table import ReadOptions, TableError, counted, listed, quoted

# Matched against a name's words. A rate "per day" or a count of "days" is a measurement.
_CALENDAR = re.compile(
    r"(?<!per )\b(?:date|datum|timestamp|datetime|year|yr|yyyy|quarter|qtr|month|mon|mnth"
    r"|week|weekday|dow|doy|day|hour|hr|minute|season|jahr|monat)\b"
)
# What loggers, surveys and archives write for no value: a digit repeated, or a type's last value.
_REPEATS = [float(d * n) / 10**k for d in "789" for n in range(3, 11) for k in range(min(n, 5))]
_USUAL = np.array([*_REPEATS, 99, 999.25, 9998, 32767, 32768, 65535, 2**31 - 1, 2**31])
_USUAL_AS_FLOAT32 = [code for code in _USUAL.astype(np.float32) if code % 1]
_HUGE = 1e20  # the least of the fill values of climate and raster files
# A column with no more values than this may be a scale, such as -1, 0, 1.
_LONGEST_SCALE = 12


def describe_values(values: np.ndarray, columns: list[str], options: ReadOptions) -> list[str]:
    """Notices of missing values and of columns that look like no measurement."""
    notices = []
    gaps = ~np.isfinite(values)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    counts = gaps.sum(axis=0)
    worst = [j for j in np.argsort(-counts, kind="stable")[:5] if counts[j]]
    where = ", ".join(f"{counts[j]:,} in {quoted(columns[j])}" for j in worst)
    is_fitted, needs_all = options.reference is None, not options.uses_incomplete
    usable = len(values) - len(incomplete) if needs_all else np.sum(~gaps.all(axis=1))
    if is_fitted and usable < 2:
        rows = "complete rows" if needs_all else "rows"
        remedy = "Pass --incomplete use, or leave columns out with --exclude."
        why = f" Values are missing: {where}. {remedy}" if worst and needs_all else ""
        raise TableError(f"a covariance needs at least 2 {rows}, and the table has {usable}.{why}")
    if incomplete.size and needs_all:
        notices.append(
            f"Not used, for a missing or infinite value: {counted(len(incomplete), 'row')} "
            f"({listed((incomplete + 1).tolist())}); {where}."
        )
    if not is_fitted:
        return notices
    for name, column in zip(columns, values.T, strict=True):
        if counts_rows(column):
            notices.append(
                f"{quoted(name)} counts the rows, yet is fitted. See --label, --exclude."
            )
    if dated := [name for name in columns if _CALENDAR.search(words_of(name))]:
        notices.append(
            f"Fitted as numbers: {listed(dated, len(dated))}. If that is dates or times of day, "
            "see --exclude."
        )
    return notices


def describe_codes(values: np.ndarray, columns: list[str]) -> list[str]:
    """Notices of numbers, such as -999, that seem to stand for no value. They are kept."""
    found: dict[str, dict[str, int]] = {}
    for name, column in zip(columns, values.T, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            for code, count in _codes(column[np.isfinite(column)]):
                short = np.float32(code)  # -99.99 in a float32 file is -99.98999786…
                text = str(short if float(short) == code and abs(code) % 1 else code)
                found.setdefault(text.removesuffix(".0"), {})[name] = count
    return [
        f"{code} looks like a code for no value, yet is fitted as a number: "
        f"{counted(sum(cells.values()), 'cell')} in {listed(list(cells))}. "
        f"If it is one, pass --missing {code}."
        for code, cells in found.items()
    ]


def _codes(column: np.ndarray) -> Iterator[tuple[float, int]]:
    """A usual code far from the column's other values, or a repeated negative among positives."""
    distinct, counts = np.unique(column, return_counts=True)
    is_usual = np.isin(np.abs(distinct), [*_USUAL, *_USUAL_AS_FLOAT32]) | (distinct == -9)
    is_usual &= (distinct < -9) | (distinct >= 999) | (counts > 1)
    is_usual |= (np.abs(distinct) >= _HUGE) & (counts > 1)
    rest, repeats = distinct[~is_usual], counts[~is_usual]
    is_lone_negative = len(rest) > _LONGEST_SCALE and rest[0] < 0 <= rest[1] and rest[0] % 1 == 0
    if is_lone_negative and repeats[0] > max(2, repeats[1]):
        yield float(rest[0]), int(repeats[0])
        rest = rest[1:]
    for code, count in zip(distinct[is_usual].tolist(), counts[is_usual].tolist(), strict=True):
        if rest.size:
            low, high = rest[len(rest) // 10], rest[-1 - len(rest) // 10]
            is_apart = np.abs(rest - code).min() > 2 * (high - low)
            if (is_apart and (count > 1 or len(rest) > 2)) or code < 0 <= rest[0]:
                yield code, count
        elif code <= -99:
            yield code, count
