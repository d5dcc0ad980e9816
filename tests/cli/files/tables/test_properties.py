import csv
import io
import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from jaxcov._cli.files.tables import TableError, delimited
from jaxcov._cli.files.tables.cells import any_number, parse_number
from jaxcov._cli.files.writing import write_csv

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
numbers = st.floats(allow_nan=False, allow_infinity=False)
texts = st.text(st.characters(exclude_categories=["Cs", "Cc"], include_characters='\n\t",;='))


@seeded
@given(
    values=arrays(float, st.tuples(st.integers(2, 8), st.integers(1, 5)), elements=numbers),
    dialect=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Relevé\n\n"]),
    labelled=st.booleans(),
)
def test_any_dialect_keeps_every_digit(
    read, values, dialect, encoding, line_end, quoting, title, labelled
):
    delimiter, mark = dialect
    names = [f"é{j}" for j in range(values.shape[1])]
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerow(["name"] * labelled + names)
    for row in values:
        writer.writerow(["a, b; c"] * labelled + [f"{v:.17e}".replace(".", mark) for v in row])
    table = read((title + buffer.getvalue()).encode(encoding))
    assert table.columns == names
    assert_array_equal(table.values, values)


@seeded
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]))
def test_grouped_digits(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == (cents / 100, "")


@pytest.mark.parametrize(
    "text", ["1,23", "1.2.3", "1_000", "2024-01-02", "12:30", "--1", "1 2", "10²"]
)
def test_what_only_resembles_a_number(text):
    assert parse_number(text, ".") is None


@settings(seeded, max_examples=500)
@given(st.binary(max_size=60) | st.text('0123,;."\n\t #-eNA', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(read, content):
    try:
        table = read(content)
    except TableError as error:
        message = str(error)
    else:
        assert table.values.shape == (len(table.lines), len(table.columns))
        assert np.isfinite(table.values).all(axis=1).sum() >= 2
        return
    assert "table.csv: " in message


@pytest.mark.parametrize("german", [False, True])
@pytest.mark.parametrize(
    ("odd", "regular"),
    [
        ("a,1.5,2", True),
        ("b,NA,", True),
        ('"c,d",-inf,007', True),
        ("", False),
        ('"two\nlines",1.5,2', False),
        ("short,1.5", False),
        ("e,lost,2", False),
        ("name,x,n", False),
    ],
)
def test_large_files_are_read_like_small_ones(read, monkeypatch, odd, regular, german):
    rows = [f"r{i},{i / 7},{i % 5}" for i in range(300)]
    text = "\n".join(["Title", "", "name,x,n", *rows[:250], odd, *rows[250:], ""])
    text = text.replace(",", ";").replace(".", ",") if german else text
    small = read(text, text_as_missing=True)
    blocks, fast = [], delimited._regular_rest
    monkeypatch.setattr(delimited, "LARGE_TEXT", 0)
    monkeypatch.setattr(delimited, "_regular_rest", lambda *a: blocks.append(fast(*a)) or blocks[0])
    large = read(text, text_as_missing=True)
    assert (blocks[0] is not None) == regular
    assert_array_equal(large.values, small.values)
    assert_array_equal(large.lines, small.lines)
    assert (large.labels, large.notices) == (small.labels, small.notices)


@seeded
@given(st.lists(texts, min_size=1, max_size=4), numbers)
@example(["a;=1+1", "b\t@c", "d\n+e", 'f; "-g'], 12345678901.0)
def test_written_text_is_no_formula_and_numbers_stay_numbers(tmp_path_factory, cells, number):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_csv(path, ["n", *cells], [[cell] for cell in (number, *cells)])
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, row = csv.reader(file)
    assert float(row[0]) == number
    assert header[1:] == row[1:]
    for cell, written in zip(cells, row[1:], strict=True):
        assert written.replace("'", "") == cell.strip().replace("'", "")
        for part in re.split(r"[;\t\n\r]", written):
            assert not part.lstrip(' "').startswith(("=", "+", "-", "@")) or any_number(written)
