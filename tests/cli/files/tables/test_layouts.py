"""Comments, prose and further tables around the table that is read."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcov._cli.files.tables import TableError

VALUES = [[1.5, -2, 30.25], [4.5, 7, 6.75], [0.5, 3, 9.5], [8.5, 1, 2.25]]
OTHER = [[11.5, 12, 3.5], [14.5, 17, 1.5], [10.5, 19, 2.5]]
NUMBERED = ["column 1", "column 2", "column 3"]
XYZ = ["x", "y", "z"]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


SPACED = lines(VALUES, "  ")
FIRST = "x,y,z\n" + lines(VALUES)
SECOND = "x,y,z\n" + lines(OTHER)


@pytest.mark.parametrize(
    ("above", "columns"),
    [
        ("# Contact us first\n", NUMBERED),
        ("# Gauge data, provisional\n", NUMBERED),
        ("# Contact us\n", NUMBERED),
        ("#Contact us before publishing any of it\n", NUMBERED),
        ('# The "best gauge\n# of 3 in 1999, 2000 and 2001\n', NUMBERED),
        ("# Version 2 2024\n", NUMBERED),
        ("# 9.5 9 9.25\n", NUMBERED),
        ("# Mount Example Observatory\n# is run by the town\n", NUMBERED),
        ("# decimal  monthly  st.dev  of\n#  date  mean\n", NUMBERED),
        ("% one remark\n" * 400, NUMBERED),
        ("Gauges along the river, read once every month\n\n", NUMBERED),
        ("Version 2 of 3 files in all\n", NUMBERED),
        ("# Read this first\n#\n# x y z\n# -----\n", XYZ),
        ("#x y z\n#m kg s\n", XYZ),
        ("% x y z\n", XYZ),
        ("  ! a remark\n  ! x y z\n", XYZ),
        ("; p q r\nx y z\n", XYZ),
        ("x y z\n// p q r\n", XYZ),
        ("Gauges along the river, read once every month\nx y z\n", XYZ),
        ("Made by hand\nx y z\n", XYZ),
        ("Sepal length  Sepal width  z\n", ["Sepal length", "Sepal width", "z"]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_stands_above_columns_aligned_with_spaces(read, above, columns):
    table = read(above + SPACED)
    assert table.columns == columns
    assert_array_equal(table.values, VALUES)
    assert table.lines[0] == above.count("\n") + 1


@settings(max_examples=80)
@given(
    mark=st.sampled_from(["# ", "## ", "% ", "! ", "// ", "; "]),
    delimiter=st.sampled_from([" ", ",", "\t", "|"]),
    comments=st.lists(st.tuples(st.integers(0, 5), st.text('ab 12,;|".#', max_size=12))),
)
def test_comments_anywhere_change_nothing(read, mark, delimiter, comments):
    rows = lines([XYZ, *VALUES], delimiter).splitlines()
    for place, text in sorted(comments, reverse=True):
        rows.insert(place, mark + text)
    table = read("\n".join(rows))
    assert table.columns == XYZ
    assert_array_equal(table.values, VALUES)


def test_a_comment_can_be_named_as_the_header_or_not(read):
    assert read("# Time height speed\n" + SPACED, header_line=1).columns[0] == "Time"
    assert read("# x y z\n" + SPACED, no_header=True).columns == NUMBERED
    assert_array_equal(read("Upper River Gauges\n" + SPACED, no_header=True).values, VALUES)


@pytest.mark.parametrize(
    "content",
    [
        SPACED.replace("6.75", "6.75  # checked twice"),
        SPACED + "\nCopyright 2024 Town Water Works\n",
        FIRST.replace("4.5", "#9.5,9,9\n4.5"),
    ],
)
def test_remarks_among_and_below_the_rows(read, content):
    assert_array_equal(read(content).values, VALUES)


def test_any_top_can_be_skipped(read):
    top = '"4 rows; 3 columns\n4,3,2\n' * 150
    table = read(top + SPACED, skip=300)
    assert_array_equal(table.values, VALUES)
    assert table.lines[0] == 301
    with pytest.raises(TableError, match="--skip leaves no lines"):
        read(SPACED, skip=9)


def test_names_and_labels_that_begin_with_a_mark(read):
    table = read("#,x\n#7,1.5\n*b,2\nc,4\n%d,3\n")
    assert (table.label_name, table.labels) == ("#", ["#7", "*b", "c", "%d"])
    assert read("% fat,x\n1.5,2\n3,4\n").columns == ["% fat", "x"]
    with pytest.raises(TableError, match="'####' in row 2"):
        read("x,y\n1.5,2\n####,4\n3,5\n")


def test_a_hole_between_spaces_shifts_no_value_into_another_column(read):
    table = read("x y z\n" + SPACED.replace("  7  ", "     "))
    assert_array_equal(table.values, [VALUES[0], [np.nan] * 3, *VALUES[2:]])
    assert "Fewer than 3 fields on 1 line (3)" in table.notices[0]


@pytest.mark.parametrize(
    ("below", "line", "second"),
    [
        ("\nAnnual figures\n" + SECOND, 7, OTHER),
        ("Annual figures\n" + SECOND, 6, OTHER),
        ("Source: the gauge\n\nAnnual figures\n\n" + SECOND, 8, OTHER),
        ("\n2024 figures\n" + SECOND, 7, OTHER),
        ("\n# Annual figures\n" + SECOND, 7, OTHER),
        ("\nAnnual figures\n" + lines(OTHER), 7, OTHER),
        (",,\np,q,r\n" + lines(OTHER), 7, OTHER),
        ("z,x,y\n" + lines(OTHER), 6, OTHER),
        ("\np,q\n1,5\n2,3\n", 7, [[1, 5], [2, 3]]),
        ("\n1.5,5\n2.5,3\n7.5,4\n", 7, [[1.5, 5], [2.5, 3], [7.5, 4]]),
        ("\nsite,p,q,r\n" + lines([["a", *row] for row in OTHER * 30]), 7, OTHER * 30),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_second_table_is_named_and_can_be_chosen(read, below, line, second, delimiter):
    content = (FIRST + below).replace(",", delimiter)
    first = read(content)
    assert first.columns == XYZ
    assert_array_equal(first.values, VALUES)
    assert f"a second table starts at line {line} " in first.notices[0]
    assert_array_equal(read(content, table=2).values, second)


def test_three_tables(read):
    content = f"Monthly\n{FIRST}\nAnnual\n{SECOND}\nDaily\n{FIRST}"
    assert "line 8 ('Annual'), and more at 14" in read(content).notices[0]
    assert_array_equal(read(content, header_line=9).values, OTHER)
    assert read(content, table=3).lines.tolist() == [16, 17, 18, 19]
    with pytest.raises(TableError, match="only 3 tables"):
        read(content, table=4)


def test_a_second_table_whose_names_are_years(read):
    content = "land,2019,2020\na,7,2\nb,1,4\nc,5,3\n\nImports\nland,2019,2020\na,9,8\nb,6,1\n"
    assert read(content).values.tolist() == [[7, 2], [1, 4], [5, 3]]
    assert read(content, table=2).values.tolist() == [[9, 8], [6, 1]]


@pytest.mark.parametrize(
    "content",
    [
        FIRST + "\n" + SECOND,
        FIRST + "\n" + lines(OTHER),
        FIRST + "\n# after, the, pause\n" + lines(OTHER),
        f"Gauges\n{FIRST}\nGauges\n{SECOND}",
        f"# Monday\n{FIRST}# Tuesday\n{SECOND}",
        f"Setting,Value\nGain,5\nOffset,2\nRate,50\n\n{FIRST}{lines(OTHER)}",
        (FIRST + lines(OTHER)).replace("\n", "\n\n"),
    ],
)
def test_one_table_in_parts_stays_whole(read, content):
    table = read(content)
    assert_array_equal(table.values, VALUES + OTHER)
    assert "second table" not in " ".join(table.notices)


@pytest.mark.parametrize("row", ["ERR,ERR,ERR", "lost,lost,broken"])
def test_a_faulty_row_starts_no_table(read, row):
    with pytest.raises(TableError, match="in row 5"):
        read(f"{FIRST}{row}\n{lines(OTHER)}")
