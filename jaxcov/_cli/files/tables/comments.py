"""Which rows are comments, and which of those may hold the columns' names."""

import re

import numpy as np

from jaxcov._cli.files.tables.cells import any_number, is_missing
from jaxcov._cli.files.tables.grid import Grid

# As in shells and R, MATLAB and TeX, Fortran, C, IDL, and SAS. A label may begin like this too.
MARK = re.compile(r"\s*(?:[#%!*]+|/[/*]+|;+(?=\s))")
_FIRST_CHARACTERS = list("#%!*/;")
_WORDS_OF_PROSE = re.compile(r"[,;:](?: |$)|\b(?:the|this|of|and|by|for|with|is|are|was|were)\b")
_SENTENCE = re.compile(r"[A-Z][a-z]+(?: [a-z]{2,})+\.?")


def find_comments(grid: Grid, numbers: np.ndarray) -> np.ndarray:
    """Rows that begin with a mark, except those that are rows with a label such as #12."""
    first = grid.columns[0].text
    marked = np.isin(first.astype("U1"), _FIRST_CHARACTERS)
    for row in np.flatnonzero(marked):
        marked[row] = bool(MARK.match(first[row] + " ")) and not is_missing(first[row])
    is_full = numbers[:, 1:].any(axis=1)
    plain = ~marked & numbers.any(axis=1)
    if grid.fields is not None and (rows := plain if plain.any() else is_full).any():
        is_full &= np.isin(grid.fields, grid.fields[rows])
    if not plain.any():
        return marked & ~is_full
    has_labels = numbers[plain, 0].mean() < 0.5
    for row in np.flatnonzero(marked & is_full):
        is_disabled = not has_labels and any_number(first[row].lstrip("#%!/;"))
        marked[row] = bool(is_disabled or re.match(r"(?:#+|%+|!+|//+|;+) ", first[row]))
    return marked


def names_in_comments(grid: Grid, numbers: np.ndarray, comments: np.ndarray) -> list[int]:
    """The last comments above the data, while they have one name for each column."""
    counts = numbers.sum(axis=1) * ~comments
    if not counts.any():
        return []
    data = np.flatnonzero(2 * counts > np.median(counts[counts > 0]))
    widths = {grid.width(row) for row in data[:20]}
    rows = []
    for row in np.flatnonzero(comments[: data[0]])[::-1].tolist():
        if not any(map(str.isalnum, grid.quote(row))):  # a rule, or the mark alone
            continue
        if grid.width(row) not in widths or numbers[row].any() or is_prose(grid, row):
            break
        rows.append(row)
    return rows


def is_prose(grid: Grid, row: int) -> bool:
    """Whether a row is a sentence that happens to split into as many parts as the table."""
    line = grid.quote(row) if grid.delimiter == " " else grid.columns[0].cell(row)
    mark = MARK.match(line)
    text = line[mark.end() :].strip() if mark else line
    if grid.delimiter != " ":
        return bool(mark) and (":" in text or len(text.split()) > 3)
    return bool(_WORDS_OF_PROSE.search(text) or (mark and _SENTENCE.fullmatch(text)))
