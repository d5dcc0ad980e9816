"""A column of cells as numbers, once its decimal mark is settled."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jaxcov._cli.files.tables.cells import BELOW, BOUNDS, missing_words, parse_number, proven_mark
from jaxcov._cli.files.tables.grid import Column
from jaxcov._cli.files.tables.table import ReadOptions

# Cells spread evenly over a column that are asked for its decimal mark: a few, then more.
_SAMPLE_CELLS = (20, 2000)


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN where a cell is missing or is text
    is_text: np.ndarray
    unit: str

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))


def begins_with(text: np.ndarray, characters: str) -> np.ndarray:
    return np.isin(text.astype("U1"), list(characters))


def read_numbers(column: Column, mark: str, options: ReadOptions) -> Numbers:
    """Every cell as a number, as missing, or as text. A number in an unusual unit is text."""
    values, is_text, unit = np.array(column.stored), np.zeros(len(column.text), bool), ""
    written = column.text != ""
    if written.any():
        text, words = column.text[written], missing_words(options.missing)
        parsed = _parse(text, mark, words)
        if options.below_limit and parsed.count and begins_with(text, BOUNDS).any():
            is_bound = parsed.is_text & begins_with(text, BOUNDS)
            bare = text.copy()
            bare[is_bound] = list(map(_bare, text[is_bound]))
            parsed = _parse(bare, mark, words)
            is_halved = begins_with(text, BELOW) & (options.below_limit == "half")
            parsed.values[is_halved & (parsed.values > 0)] /= 2
        values[written], is_text[written], unit = parsed.values, parsed.is_text, parsed.unit
    for word in options.missing:
        if code := parse_number(word, mark) or parse_number(word, "."):
            with np.errstate(over="ignore"):  # a file may store the code as float32
                is_code = (values == code.value) | (column.stored == np.float32(code.value))
            values[is_code] = np.nan
    return Numbers(values, is_text, unit)


def _bare(cell: str) -> str:
    return cell.lstrip(BOUNDS + "= ")


def _parse(text: np.ndarray, mark: str, missing: frozenset[str]) -> Numbers:
    values, is_plain = _parse_plain(text, mark)
    cells = text[~is_plain].tolist()
    counts = Counter(cells)
    parsed = {cell: parse_number(cell, mark) for cell in counts if cell.lower() not in missing}
    units = Counter({"": int(is_plain.sum())})
    for cell, number in parsed.items():
        if number:
            units[number.unit] += counts[cell]
    unit = max(units, key=lambda each: (units[each], not each))
    found = {
        cell: number.value for cell, number in parsed.items() if number and number.unit == unit
    }
    is_text = is_plain & bool(unit)
    values[is_text] = np.nan
    values[~is_plain] = [found.get(cell, np.nan) for cell in cells]
    is_text[~is_plain] = [cell in parsed and cell not in found for cell in cells]
    return Numbers(values, is_text, unit)


def _parse_plain(text: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells that NumPy can convert at once, many times faster than one by one."""
    values = np.full(len(text), np.nan)
    rest = np.strings.strip(text, f"0123456789+-{mark}")
    is_plain = (rest == "") | (rest == "e") | (rest == "E")
    is_plain &= np.strings.strip(text, f"+-eE{mark}") != ""
    plain = text if is_plain.all() else text[is_plain]
    with suppress(ValueError), np.errstate(over="ignore", under="ignore"):
        values[is_plain] = plain if mark == "." else np.strings.replace(plain, ",", ".")
        return values, is_plain
    return values, np.zeros(len(text), bool)


def column_mark(column: Column) -> str | None:
    """The decimal mark that the column's cells prove, by majority, if any does."""
    marked = column.text[_holds(column, ".,")]
    for size in _SAMPLE_CELLS:
        cells = marked[:: max(1, len(marked) // size)]
        if votes := Counter(filter(None, map(proven_mark, set(map(_bare, cells))))):
            return max(votes, key=lambda mark: (votes[mark], mark))
    return None


def first_ambiguous(column: Column, marks: str) -> int | None:
    """The first cell, like 1,234, whose value depends on whether one of `marks` is decimal."""
    for row in np.flatnonzero(_holds(column, marks)):
        with_point, with_comma = (parse_number(_bare(column.text[row]), mark) for mark in ".,")
        if with_point and with_comma and with_point != with_comma:
            return int(row)
    return None


def _holds(column: Column, marks: str) -> np.ndarray:
    return np.any([np.strings.find(column.text, mark) >= 0 for mark in marks], axis=0)
