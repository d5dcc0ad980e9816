"""How a text file is written: its encoding, and the character between its fields."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from jaxcov._cli.files.tables.cells import any_number, is_missing
from jaxcov._cli.files.tables.table import TableError, quoted

# Stands for "a file of one column": decoded text never holds it.
NO_DELIMITER = "\x00"
# In order of preference when they read the file equally well.
_CANDIDATES = ("\t", ";", "|", ",", " ", NO_DELIMITER)
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# How much of a file is looked at: characters, rows, fields of a row, and fields to find a number.
_SAMPLE_SIZE = 4096
_SAMPLE_ROWS = 12
_SAMPLE_FIELDS = 24
_SEARCHED_FIELDS = 1000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(data: bytes, encoding: str | None, notices: list[str]) -> str:
    """The file's text, with one kind of line end and no byte-order mark."""
    found = encoding or json.detect_encoding(data)  # it tells the Unicode encodings apart
    is_lenient = not encoding and found.startswith("utf-8")
    try:
        text = data.decode(found, "surrogateescape" if is_lenient else "strict")
    except LookupError:
        raise TableError(f"--encoding {found!r} is not a known encoding. Try cp1252.") from None
    except UnicodeError as error:
        raise TableError(
            f"this is not a text table, or not valid {found} ({error}). "
            "If it is text, name its encoding with --encoding."
        ) from None
    if len(_CONTROL.findall(text[:_SAMPLE_SIZE])) > max(2, min(len(text), _SAMPLE_SIZE) // 25):
        raise TableError(
            "this is not a text table, nor a Parquet, xlsx or .npy file. "
            "If it is text in an unusual encoding, name that with --encoding."
        )
    if not text.isascii() and (first := _UNDECODED.search(text)):
        notices.append(
            f"Line {text.count(chr(10), 0, first.start()) + 1} is not UTF-8, so it was read as "
            "cp1252. If names look wrong, give the encoding with --encoding."
        )
        # Decoding only the offending bytes also mends a UTF-8 file with a few pasted into it.
        text = _UNDECODED.sub(lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), text)
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def named_delimiter(name: str) -> str:
    delimiter = _NAMES.get(name.lower(), name)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise TableError(f"--delimiter takes one character, 'tab' or 'space', not {quoted(name)}.")
    return delimiter


def split_fields(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The fields of each record. With a space as the delimiter, a run of spaces counts once."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The candidate that gives rows of one width, under a header as wide, with most numbers.

    `csv.Sniffer` looks at neither numbers nor titles, and so splits 1,5;2,5 at its commas.
    """
    return max(_CANDIDATES, key=lambda delimiter: _score(lines, delimiter, decimal))


def _score(lines: list[str], delimiter: str, decimal: str | None) -> tuple[bool, float, float]:
    """Whether there are numbers, whether there is a header, and the share of regular numbers."""
    try:
        rows = [row for row in split_fields(lines, delimiter) if "".join(row).strip()]
    except csv.Error:
        rows = []
    upward = reversed(range(len(rows)))
    numeric = (i for i in upward if any(map(any_number, rows[i][:_SEARCHED_FIELDS])))
    sample = list(islice(numeric, _SAMPLE_ROWS)) or list(range(len(rows)))[::-1]
    sample = sample[: max(1, 2 * len(sample) // 3)]  # the highest may be titles
    start, body = min(sample, default=0), [rows[i] for i in sample]
    widths = Counter(map(len, body))
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    if width <= 1 and delimiter != NO_DELIMITER:
        return False, -1, 0
    share = _numeric_share([cell for row in body for cell in row[:_SAMPLE_FIELDS]])
    has_header = any(
        len(row) == width and _numeric_share(row[:_SAMPLE_FIELDS]) < 0.5 * share
        for row in rows[: start + 1]
    )
    if delimiter == NO_DELIMITER:  # 1,5 is one number only if no other line looks like two fields
        has_header &= all(any_number(row[0]) or not set(row[0]) & set("\t;|,") for row in rows)
    # Any title is as wide as a single column, and spaces occur in any text.
    trust = 0.5 if delimiter in (NO_DELIMITER, " ") else 1.0
    if delimiter == decimal and '"' not in "".join(lines):
        trust = share = 0.0
    return share > 0, trust * has_header, share * widths[width] / max(len(body), 1)


def _numeric_share(cells: list[str]) -> float:
    present = [cell for cell in cells if not is_missing(cell.strip())]
    return sum(any_number(cell) is not None for cell in present) / max(len(present), 1)
