"""Text files as people save them give the clean file's table, or a message with the remedy."""

import codecs
import gzip
import lzma

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcov._cli.files.tables import TableError

CLEAN = (
    "site,größe,load,count\nØst,1.5,-20.25,3\nWest,2.5,1234.5,40\nSüd,0.125,7,500\nNord,4,8.5,6\n"
)
VALUES = [[1.5, -20.25, 3], [2.5, 1234.5, 40], [0.125, 7, 500], [4, 8.5, 6]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": "\n".join(f'"{line}"' for line in GERMAN.split()).replace(";", '","'),
    "excel's hint": "sep=;\n" + GERMAN,
    "title": "Loads by site\n\n" + CLEAN,
    "padded title": "Loads by site;;;\n;;;\n" + GERMAN,
    "title with a number": "Loads, 2024\n" + CLEAN,
    "export details": "Exported:,2024-01-02\nRows:,4\n" + CLEAN,
    "comments": f"# made by a logger, v2\n{HEADER}\n" + BODY.replace("Süd", "# pause, 2 min\nSüd"),
    "long comments": "".join(f"# step {i}, done\n" for i in range(300)) + CLEAN,
    "long preamble": "Operator: not known yet\n" * 60 + GERMAN,
    "descriptions": f"{HEADER}\nWhere,How tall,How much,How many\n{BODY}",
    "commented header": "# " + CLEAN,
    "group names": ",Size,Use,\n" + CLEAN,
    "rule": f"{HEADER}\n-,---,-,-\n{BODY}",
    "units": f"{HEADER}\n,m,kg,-\n{BODY}",
    "spaces around names": " site , größe,load\u00a0, count \n" + BODY,
    "empty rows": CLEAN.replace("\nWest", "\n\n  \n,,,\nWest") + ",,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("Süd", HEADER + "\nSüd"),
    "totals and a note": CLEAN + "Total,8.125,1229.75,549\nSource: the logger\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountant's minus": CLEAN.replace("-20.25", "(20.25)"),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_clean_table(read, content):
    table = read(content)
    assert_array_equal(table.values, VALUES)
    assert table.columns == ["größe", "load", "count"]
    assert (table.label_name, table.labels) == ("site", ["Øst", "West", "Süd", "Nord"])


@pytest.mark.parametrize(
    ("content", "columns", "values"),
    [
        ("1,2\n3,5\n8,4\n", ["column 1", "column 2"], [[1, 2], [3, 5], [8, 4]]),
        ("1,2,3\n4,5,6\n7,8,10\n", None, [[1, 2, 3], [4, 5, 6], [7, 8, 10]]),
        ("1,5;2,5\n3,5;4,25\n", None, [[1.5, 2.5], [3.5, 4.25]]),
        ("Title\n1.5,2\n3,4\n5,6\n", None, [[1.5, 2], [3, 4], [5, 6]]),
        ("1.5,\n3,4\n5,6\n", None, [[1.5, np.nan], [3, 4], [5, 6]]),
        ("Title\nNA,NA\n3,4\n5,7\n", None, [[np.nan, np.nan], [3, 4], [5, 7]]),
        ("a,1.5\nb,2\nc,3\n", ["column 2"], [[1.5], [2], [3]]),
        ("1.0,2.0,3.0\n4.5,1,2\n7,3,9.5\n", None, [[1, 2, 3], [4.5, 1, 2], [7, 3, 9.5]]),
        ("t,x\n10:15,1\n10:16,2\n10:17,\n", ["x"], [[1], [2], [np.nan]]),
        ("x\n1\n2\n", ["x"], [[1], [2]]),
        ("x\n1,5\n2,25\n3,5\n", ["x"], [[1.5], [2.25], [3.5]]),
        ("x,y\n1,5\n2,25\n", ["x", "y"], [[1, 5], [2, 25]]),
        ("Weight, kg\n1.5\n2.5\n", ["Weight, kg"], [[1.5], [2.5]]),
        ("Survey, 2024\nx,y\n1,5\n2,7\n4,1\n", ["x", "y"], [[1, 5], [2, 7], [4, 1]]),
        ("Na,K\n1,5\n2,7\n", ["Na", "K"], [[1, 5], [2, 7]]),
        ("0,1,2\n.5,7,2\n3,1,4\n", ["0", "1", "2"], [[0.5, 7, 2], [3, 1, 4]]),
        ("land,2019,2020\na,7,2\nb,1,4\n", ["2019", "2020"], [[7, 2], [1, 4]]),
        ("400nm,410nm\n7,2\n1,4\n", ["400nm", "410nm"], [[7, 2], [1, 4]]),
        (",x,y\n0,7,2\n1,1,4\n", ["x", "y"], [[7, 2], [1, 4]]),
        (",0,1\n0,7.5,2\n1,1,4.5\n2,3,9.5\n", ["0", "1"], [[7.5, 2], [1, 4.5], [3, 9.5]]),
        ('"x" "y"\n"1" 7 2\n"2" 1 4\n', ["x", "y"], [[7, 2], [1, 4]]),
        ("# x y\n7e0 2e0\n1e0 4e0\n", ["x", "y"], [[7, 2], [1, 4]]),
        ("x,x\n7,2\n1,4\n", ["x", "x (2)"], [[7, 2], [1, 4]]),
        ("id,x\n#1,2\n#2,4\n", ["x"], [[2], [4]]),
        ('p,q\n"$1,200.50",5%\n$3,7.5%\n', ["p", "q"], [[1200.5, 5], [3, 7.5]]),
        ("x;y\n1,234;0,5\n2,345;1\n", ["x", "y"], [[1.234, 0.5], [2.345, 1]]),
        ("x,y\n1.234,1\n2.345,2\n", ["x", "y"], [[1.234, 1], [2.345, 2]]),
    ],
)
def test_headers_and_delimiters(read, content, columns, values):
    table = read(content)
    assert_array_equal(table.values, values)
    assert table.columns == (columns or [f"column {j + 1}" for j in range(len(values[0]))])


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "null", "None", "?", "-", ".", "#DIV/0!"])
@pytest.mark.parametrize("old", ["1.5", "2.5"])
def test_missing_values_are_counted(read, word, old):
    table = read(CLEAN.replace(old, word))
    assert_array_equal(table.values, np.where(np.equal(VALUES, float(old)), np.nan, VALUES))
    assert any("1 in 'größe'" in notice for notice in table.notices)


def test_lines_count_everything_in_the_file(read):
    table = read('Title\n\nnote,x\n"two\nlines",1\n\nb,2\nc,3\n')
    assert table.lines.tolist() == [4, 7, 8]
    assert table.labels[0] == "two\nlines"


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (SAME["title"], "above the data (1): 'Loads by site'"),
        (SAME["totals and a note"], "2 lines below the data (6, 7)"),
        (SAME["cp1252"], "--encoding"),
        (CLEAN, "'site' (text)"),
        (BODY, "No header was found"),
        (CLEAN + "Mitte,1\n", "Fewer than 4 fields on 1 line (6)"),
        ("d,x\n2024-01-02,1\n2024-01-03,2\n", "'d' (dates or times)"),
        ("e,x\n,1\n,2\n", "'e' (empty)"),
        ("x\n1 kg\n2 kg\n", "without its unit 'kg'"),
        ("age,x\n" + "".join(f"{i},{i % 3}\n" for i in range(18, 30)), "'age' counts the rows"),
    ],
)
def test_nothing_is_dropped_in_silence(read, content, notice):
    assert notice in " ".join(read(content).notices)


@pytest.mark.parametrize(
    ("content", "message", "flag", "values"),
    [
        ("x;y\n1.234;5\n2.345;6\n", "row 1.*--decimal", {"decimal": ","}, [[1234, 5], [2345, 6]]),
        ('x,y\n"1,234",5\n7,6\n', "'1,234'.*--decimal", {"decimal": "."}, [[1234, 5], [7, 6]]),
        (
            "1,2,3\n9,2,5\n3,8,1\n",
            "--no-header",
            {"no_header": True},
            [[1, 2, 3], [9, 2, 5], [3, 8, 1]],
        ),
        ("1,2,3\n9,2,5\n3,8,1\n", "--header-line 1", {"header_line": 1}, [[9, 2, 5], [3, 8, 1]]),
        ("Title\nx\n1\n2\n3\n", "--header-line", {"header_line": 2}, [[1], [2], [3]]),
        (
            "x\n1\n\n2\nlost\n3\n",
            r"'lost' in row 3 \(line 5\)",
            {"missing": ["LOST"]},
            [[1], [2], [np.nan], [3]],
        ),
        ("x,y\nlost,1\n2,3\n4,5\n", "'x' has 'lost' in row 1", {"exclude": ["x"]}, [[1], [3], [5]]),
        (
            "x\n1\n2\n3\nlost\n",
            "'lost' in row 4",
            {"text_as_missing": True},
            [[1], [2], [3], [np.nan]],
        ),
        ("x\n1 kg\n2 g\n3 kg\n", "'2 g'.* in 'kg'", {"missing": ["2 g"]}, [[1], [np.nan], [3]]),
        ("x:y\n1:2\n3:4\n", "--delimiter", {"delimiter": ":"}, [[1, 2], [3, 4]]),
    ],
)
def test_the_message_names_the_flag_that_settles_it(read, content, message, flag, values):
    with pytest.raises(TableError, match=message):
        read(content)
    assert_array_equal(read(content, **flag).values, values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (" \n\n", {}, "is empty"),
        ("x,y\n", {}, "no rows of data"),
        ("x,y\n1,2\n", {}, "at least 2 complete rows"),
        ("x,y\n1,\n,2\n3,\n", {}, "2 in 'y'"),
        ("x,y\na,b\nc,d\n", {}, r"'x', 'y' \(text\)"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", {}, "line 3 has 3 fields"),
        ('s,x\na,1\nb,2\n"c,3\nd,4\ne,5\n', {}, "line 4 opens a quote"),
        ('s,x\na,1\n"b,2\nc,3\n"d",4\ne,5\n', {}, "line 3 opens a quote"),
        ('{"x": [1, 2]}', {}, "JSON"),
        (bytes(range(256)) * 4, {}, "not a text table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, r"\.xls"),
        (SAME["gzip"][:30], {}, "cut short"),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"delimiter": "ab"}, "one character"),
        (CLEAN, {"header_line": 9}, "beyond the end"),
        (CLEAN, {"sheet": "1"}, "not an xlsx"),
        (CLEAN, {"columns": ["laod"]}, "Did you mean 'load'"),
        (CLEAN, {"columns": ["site"]}, "'site' holds no numbers"),
        (CLEAN, {"exclude": ["*"]}, "no column of numbers"),
        (CLEAN, {"label": "1-2"}, "one column"),
        (CLEAN, {"max_memory": 1000}, "limit is 0.001 MB.*--max-memory"),
        (("7," * 300 + "7\n") * 3, {"max_memory": 1e6}, "301 columns"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(TableError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"columns": ["count,load"]}, ["count", "load"]),
        ({"columns": ["COUNT", "2"]}, ["count", "größe"]),
        ({"columns": ["2-4"], "exclude": ["l*"]}, ["größe", "count"]),
        ({"label": "count"}, ["größe", "load"]),
    ],
)
def test_choosing_columns(read, options, columns):
    assert read(CLEAN, **options).columns == columns


def test_a_code_for_missing_matches_by_value(read):
    assert_array_equal(read("x\n1\n-999.0\n2\n", missing=["-999"]).values, [[1], [np.nan], [2]])


def test_a_file_in_two_encodings_keeps_its_numbers_and_says_why_names_may_not(read):
    table = read(CLEAN.encode().replace("ü".encode(), b"\xfc"))
    assert table.values.tolist() == VALUES
    assert "not UTF-8" in " ".join(table.notices)


def test_a_given_encoding_gives_the_names(read):
    assert read("вес\n1\n2\n".encode("cp1251"), encoding="cp1251").columns == ["вес"]


def test_a_column_beside_those_of_a_saved_fit_labels_the_rows(read):
    table = read(CLEAN, reference=["count", "load"])
    assert (table.columns, table.label_name, table.notices) == (["count", "load"], "site", [])
