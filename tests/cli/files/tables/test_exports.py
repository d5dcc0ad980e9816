"""Headers of several lines, detection limits, and what other programs export."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcov._cli.files.tables import TableError

VALUES = [[1.5, 2, 30.25], [4.5, 7, 6.75], [0.5, 3, 9.5], [8.5, 1, 2.25]]
ROWS = [f"2024-01-0{i + 2}," + ",".join(map(str, row)) for i, row in enumerate(VALUES)]
UNDER_THE_NAMES = ["Ticker,AB,AB,AB", "Date,,,", ",mag,mag,mag", ",kg,m,", "-----,---,---,---"]
WITHOUT_VALUES = ["2024-01-01,,,", "2024-01-01,NA,,n/a"]


@given(
    st.lists(st.sampled_from(UNDER_THE_NAMES), max_size=3, unique=True),
    st.lists(st.sampled_from(WITHOUT_VALUES), max_size=2, unique=True),
    st.sampled_from([None, 1]),
)
def test_the_rows_start_under_the_whole_header(read, heading, empty, header_line):
    table = read("\n".join(["day,x,y,z", *heading, *empty, *ROWS]), header_line=header_line)
    assert table.columns == ["x", "y", "z"]
    assert_array_equal(table.values, [[np.nan] * 3] * len(empty) + VALUES)
    assert table.lines[0] == len(heading) + 2


@pytest.mark.parametrize(
    "heading",
    [
        ",x,y,z\nyear,2021,2022,2023\nday,,,",
        "TOA5,Field,CR1000,12345,Std.32,CPU:a,4321,Hourly\nday,x,y,z\nTS,V,Deg C,%\n,Min,Avg,Avg",
    ],
    ids=["numbers on a second level", "a logger"],
)
def test_numbers_within_a_header_are_no_row(read, heading):
    table = read("\n".join([heading, *ROWS]))
    assert table.columns == ["x", "y", "z"]
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("first", "rest"), [("Alfa 4C,,", "Audi"), ("Blank,<1,<2", "S3"), ("?,?,?", "Audi")]
)
def test_a_first_row_without_plain_numbers_is_a_row(read, first, rest):
    table = read(f"name,x,y\n{first}\n{rest},1.5,2\n{rest}a,2.5,7\n{rest}b,0,4", below_limit="half")
    assert table.lines.tolist() == [2, 3, 4, 5]


def test_names_from_a_comment_get_a_note(read):
    table = read("# day,x,y,z\n" + "\n".join(ROWS))
    assert table.columns == ["x", "y", "z"]
    assert any("comment on line 1 was taken as the columns' names" in n for n in table.notices)


LIMITS = "site;x;y\ns1;<0,5;< 2\ns2;1,5;3\ns3;>=100;4\ns4;2,5;5\ns5;3,5;≤1\ns6;0,75;6\n"


def test_a_detection_limit_is_named_and_dropping_it_is_not_advised(read):
    with pytest.raises(TableError, match=r"'<0,5' in row 1 .* detection limit") as error:
        read(LIMITS)
    assert "--below-limit" in str(error.value)
    assert "missing" not in str(error.value)


@pytest.mark.parametrize(("choice", "factor"), [("half", 0.5), ("limit", 1)])
def test_a_detection_limit_can_be_used(read, choice, factor):
    table = read(LIMITS, below_limit=choice)
    assert_array_equal(table.values[::2], [[0.5 * factor, 2 * factor], [100, 4], [3.5, factor]])
    assert "Read 2 cells of 'x' by the detection limit." in table.notices


def test_bands_stay_text_and_a_column_of_mostly_limits_is_named(read):
    text = "x,income,lead\n1.5,<=50K,<1\n2.5,>50K,<1\n0.5,<=50K,3\n4.5,>50K,<1\n"
    assert "'lead' (mostly beyond a detection limit" in "".join(read(text).notices)
    assert read(text, below_limit="half").columns == ["x", "lead"]


ARFF = """% Gauges
@RELATION river

@attribute 'flow rate' numeric
@ATTRIBUTE depth REAL
@attribute kind{'a, b',c}
@data
1.5,2,'a, b'
% a remark
?,3.5,c
4.5,1,c
"""


def test_arff(read):
    table = read(ARFF)
    assert table.columns == ["flow rate", "depth"]
    assert_array_equal(table.values, [[1.5, 2], [np.nan, 3.5], [4.5, 1]])
    assert table.lines.tolist() == [8, 10, 11]
    tabs = "@relation r\n@attribute a real\n@attribute b real\n@data\n1.5\t2 % first\n3\t4.5\n"
    assert (read(tabs).columns, read(tabs).values.tolist()) == (["a", "b"], [[1.5, 2], [3, 4.5]])
    with pytest.raises(TableError, match="ARFF file has sparse rows"):
        read(ARFF + "{0 1.5}\n")


def arff(attributes, rows):
    return "@relation r\n" + "".join(f"@attribute {a}\n" for a in attributes) + f"@data\n{rows}"


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (r"'O\'Brien'", "O'Brien"),
        ('"O\'Brien"', "O'Brien"),
        ("O'Brien", "O'Brien"),
        ("'O’Brien'", "O’Brien"),
        ("'a \"b\", c'", 'a "b", c'),
        (r'"a \"b\""', 'a "b"'),
        (r"'C:\\new\\'", "C:\\new\\"),
        (r"C:\new", r"C:\new"),
        (r"'5 \% or 6 % off'", "5 % or 6 % off"),
        (r"'two\nlines\tlong'", "two\nlines\tlong"),
    ],
)
@pytest.mark.parametrize("delimiter", [",", ", "])
def test_arff_keeps_text_as_it_was_meant(read, written, text, delimiter):
    rows = f"1.5{delimiter}{written} % it's a remark\n2.5{delimiter}b\n4{delimiter}c\n"
    table = read(arff([r"'Ann\'s x' real", "who string"], rows))
    assert (table.columns, table.labels) == (["Ann's x"], [text, "b", "c"])
    assert (table.values.tolist(), table.lines.tolist()) == ([[1.5], [2.5], [4]], [5, 6, 7])


@pytest.mark.parametrize("kind", ["{1,2,3}", "{'1', '2', '3'}", "string", "DATE 'd'"])
def test_arff_fits_only_what_it_declares_numeric_unless_asked(read, kind):
    content = arff(["x NUMERIC", f"grade {kind}", "n integer"], "1.5,1,7\n2.5,3,2\n4,1,5\n")
    table = read(content)
    assert table.columns == ["x", "n"]
    assert "'grade' (text or categories, as the file declares" in table.notices[0]
    assert read(content, columns=["grade"]).values.tolist() == [[1], [3], [1]]


@pytest.mark.parametrize("tickers", [["AAPL", "MSFT"], ["7203.T", "^GSPC", "BRK-B", "F", "GE"]])
@pytest.mark.parametrize("by_ticker", [False, True])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_second_line_of_the_header_tells_repeated_names_apart(read, tickers, by_ticker, kind):
    levels = {"Price": ["Close", "High", "Low"], "Ticker": tickers}
    order = sorted(levels, reverse=by_ticker)
    columns = pd.MultiIndex.from_product([levels[name] for name in order], names=order)
    values = np.random.default_rng(0).uniform(10, 90, (6, len(columns))).round(2)
    frame = pd.DataFrame(values, pd.date_range("2024-01-02", periods=6, name="Date"), columns)
    (frame.to_csv if kind == "csv" else frame.to_excel)(file := io.BytesIO())
    table = read(file.getvalue())
    assert table.columns == [" ".join(pair) for pair in columns]
    assert_array_equal(table.values, values)
    assert "Skipped 1 line above the data (3): 'Date'." in table.notices


@pytest.mark.parametrize(
    "heading", ["day,x,x,z\n,kg,kg,m", "day,x,x,z\n---,--,---,-", "Loads\nday,x,x,z"]
)
def test_a_line_that_does_not_tell_names_apart_is_not_joined(read, heading):
    assert read("\n".join([heading, *ROWS])).columns == ["x", "x (2)", "z"]


@pytest.mark.parametrize(
    ("first", "values"),
    [
        ("<0.5,<1,7", [0.5, 1, 7]),
        ("<1,< 2,<3", [1, 2, 3]),
        (">=100,≤1,NA", [100, 1, np.nan]),
        ("<5,<2,0", [5, 2, 0]),
    ],
)
@pytest.mark.parametrize("label", ["", "a,"])
def test_a_first_row_of_limits_is_no_header(read, first, values, label):
    content = "".join(f"{label}{row}\n" for row in [first, *(row[11:] for row in ROWS)])
    with pytest.raises(TableError, match=r"in row 1 .* detection limit.*--header-line"):
        read(content)
    assert_array_equal(read(content, below_limit="limit").values, [values, *VALUES])


def test_limits_beside_a_word_are_names_unless_the_rows_have_limits_too(read):
    assert read("\n".join(["day,<18,18-64,>64", *ROWS])).columns == ["<18", "18-64", ">64"]
    assert read("\n".join(["day,<18,<65,>=65", *ROWS])).columns == ["<18", "<65", ">=65"]
    content = "<0.5,ND,<1\n" + "1.5,2,3\n<0.5,7,4\n2.5,1,9\n" * 2
    table = read(content, below_limit="limit", text_as_missing=True)
    assert_array_equal(table.values[:2], [[0.5, np.nan, 1], [1.5, 2, 3]])


def test_a_row_of_limits_starts_no_second_table(read):
    content = "\n".join(["x,y,z", *(row[11:] for row in ROWS), "<1,<2,<4", "1,5,2", "3,2,8"])
    assert read(content, below_limit="limit").values.tolist()[4] == [1, 2, 4]
