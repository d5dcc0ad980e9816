import bz2
import io
import os
import tarfile
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from jaxcov._cli.files.tables import TableError, read_table

VALUES = np.array([[1.234, -2], [3.5, 4], [5.25, 9]])
ROWS = [["x", "y"], *VALUES.tolist()]


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def npy(array):
    return saved(lambda file: np.save(file, array))


def parquet(**columns):
    return saved(lambda file: pyarrow.parquet.write_table(pa.table(columns), file))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize(
    "array",
    [VALUES, VALUES.astype(">f4"), np.asfortranarray(VALUES), VALUES.astype("i1"), VALUES[:, 0]],
)
def test_npy(read, array):
    table = read(npy(array))
    assert_array_equal(table.values, array.reshape(3, -1))
    assert table.lines is None


def test_npy_with_fields(read):
    table = read(npy(np.array([(b"a", 1.5), (b"b", 2)], [("id", "S1"), ("x", "f8")])))
    assert (table.columns, table.labels, table.values.tolist()) == (["x"], ["a", "b"], [[1.5], [2]])


def test_parquet_types(read):
    content = parquet(
        id=[2**60 + 1, 2**60 + 2, 2**60 + 3],
        day=[date(2024, 1, day) for day in (1, 2, 3)],
        x=[1.5, 2.5, 3.5],
        count=[1, None, 3],
        price=[Decimal("1.234"), Decimal("2.000"), Decimal("3.500")],
        as_text=pa.array(["1.5", "2", "2"]).dictionary_encode(),
        flag=[True, False, True],
        nested=[[1], [2], []],
        __index_level_0__=[7, 3, 5],
    )
    table = read(content, label="id")
    assert table.columns == ["x", "count", "price", "as_text"]
    assert_array_equal(table.values, [[1.5, 1, 1.234, 1.5], [2.5, np.nan, 2, 2], [3.5, 3, 3.5, 2]])
    assert table.labels[0] == str(2**60 + 1)
    assert "'day' (dates or times); 'flag', 'nested' (text)" in table.notices[0]


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(20, 0)], ids=str)
def test_long_labels_keep_their_digits_beside_a_null(read, kind):
    ids = [2**53 + 1, None, 2**62 + 3]
    table = read(parquet(tag=pa.array(ids, kind), x=[1.5, 2.5, 4]))
    assert (table.columns, table.labels) == (["x"], [str(ids[0]), "", str(ids[2])])


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_every_level(read, level):
    assert read(bz2.compress(b"x\n1\n5\n", level)).values.tolist() == [[1], [5]]


def test_a_name_may_begin_like_a_compressed_file(read):
    assert read("BZh9,x\n1,2\n5,3\n").columns == ["BZh9", "x"]


def test_an_archive_of_one_file_is_read_as_that_file(read):
    def zipped(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("data/table.csv", "x\n1\n5\n")
            archive.writestr("__MACOSX/data/._table.csv", "attributes")

    assert read(saved(zipped)).values.tolist() == [[1], [5]]
    assert_array_equal(read(saved(lambda file: np.savez(file, VALUES))).values, VALUES)
    with pytest.raises(TableError, match="tar archive"):
        read(tarfile.TarInfo("table.csv").tobuf() + b"x\n1\n5\n" * 1000)


def test_a_code_stored_as_float32_is_named_as_it_was_typed(read, codes):
    content = npy(np.array([1.5, -99.99, 2.5, 4, 3], np.float32))
    assert codes(read(content)) == ["-99.99"]
    assert_array_equal(read(content, missing=["-99.99"]).values[:, 0], [1.5, np.nan, 2.5, 4, 3])


def test_two_tables_in_one_sheet(read):
    content = workbook(Data=[*ROWS, [], ["Controls"], ["p", "q", "r"], [1, 2, 4], [3, 9, 5]])
    first = read(content)
    assert_array_equal(first.values, VALUES)
    assert "second table starts at line 6" in first.notices[0]
    for choice in ({"table": 2}, {"skip": 5}):
        assert read(content, **choice).values.tolist() == [[1, 2, 4], [3, 9, 5]]
        with pytest.raises(TableError, match="one table"):
            read(npy(VALUES), **choice)


def test_workbook_with_a_title_an_offset_and_notes(read):
    rows = [["Report"], [], [None, " day ", "x", "y"]]
    rows += [[None, datetime(2024, 1, day), *row] for day, row in enumerate(ROWS[1:], 1)]
    table = read(workbook(Notes=[["Read me"], ["Version", 2]], Data=rows))
    assert_array_equal(table.values, VALUES)
    assert (table.columns, table.lines.tolist()) == (["x", "y"], [4, 5, 6])
    assert table.labels[0] == "2024-01-01"
    assert "Read the sheet 'Data'" in table.notices[0]


def test_a_stored_number_is_not_reread_with_the_decimal_mark_of_text(read):
    table = read(workbook(Data=[["x", "y"], [1.234, -2], ["3,5", 4], ["5,25", "9"]]))
    assert_array_equal(table.values, VALUES)


def test_two_tables_need_a_choice(read):
    content = workbook(First=ROWS, Second=[ROWS[0], *(2 * VALUES).tolist()])
    with pytest.raises(TableError, match=r"'First', 'Second'.*--sheet"):
        read(content)
    assert_array_equal(read(content, sheet="second").values, 2 * VALUES)
    assert_array_equal(read(content, sheet="1").values, VALUES)
    with pytest.raises(TableError, match="no sheet 'Third'"):
        read(content, sheet="Third")


def test_formulas_without_values_are_reported(read):
    table = read(workbook(Data=[*ROWS, [1, "=A2+1"]]))
    assert "formulas have no saved value" in table.notices[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros((0, 2))), "empty"),
        (npy(VALUES * 1j), "complex"),
        (npy(VALUES.astype(object)), "Python objects"),
        (npy(VALUES)[:-8], "damaged"),
        (
            npy(VALUES).replace(b"(3, 2), }" + b" " * 13, b"(3" + b"0" * 13 + b", 2), }"),
            "too large",
        ),
        (saved(lambda file: np.savez(file, VALUES, VALUES)), "npz.*'arr_0.npy', 'arr_1.npy'"),
        (parquet(x=[1.0, 2.0])[:-9], "Parquet file is damaged"),
        (parquet(x=pa.array([], pa.float64())), "no rows"),
        (workbook(Data=ROWS)[:500], "xlsx file is damaged"),
        (workbook(Data=[]), "'Data' is empty"),
        (workbook(Data=[*ROWS, ["lost", 1]]), r"'lost' in row 4 \(line 5\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(TableError, match=r"absent\.csv: there is no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(TableError, match="folder"):
        read_table(tmp_path)
    os.symlink(tmp_path / "loop", tmp_path / "loop")
    with pytest.raises(TableError, match="cannot read it"):
        read_table(tmp_path / "loop")
