"""Whole numbers that name rows, and numbers that stand for no value."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.standard_normal(60).round(3)
SCATTERED = RANDOM.choice(np.arange(1000, 90000), 60, replace=False)
COUNTS = RANDOM.poisson(6, 60)
WITH_A_JUMP = np.r_[1:51, 9051:9061]


def beside_x(name, values):
    return f"{name},x\n" + "".join(f"{v},{x}\n" for v, x in zip(values, NORMAL, strict=False))


def short(value):
    return value if isinstance(value, str) else ""


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *[(name, SCATTERED) for name in ("ID", "user_id", "PassengerId", "userid", "Order No.")],
        ("subject_id", COUNTS),
        ("subject", np.sort(COUNTS)),
        ("sample", SCATTERED),
        ("zip", SCATTERED),
        ("date", 20240100 + np.arange(1, 29, 2)),
        ("Probe", WITH_A_JUMP),
        ("Probe", WITH_A_JUMP[::-1]),
        ("year", np.arange(1950, 2010)),
        ("tag", 10**18 + SCATTERED),
    ],
    ids=short,
)
def test_an_identifier_is_a_label_unless_asked_for(read, name, values):
    table = read(beside_x(name, values))
    assert (table.columns, table.label_name) == (["x"], name)
    assert table.labels == list(map(str, values))
    assert "--columns" in table.notices[0]
    assert_array_equal(read(beside_x(name, values), columns=[name]).values[:, 0], values * 1.0)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *[(name, SCATTERED) for name in ("price", "lipid", "price index", "Reynolds number", "NO")],
        ("income", np.sort(SCATTERED)),
        ("visits", np.sort(COUNTS)),
        ("number", COUNTS),
        ("number of cases", COUNTS),
        ("height", np.arange(58, 73)),
        ("rank", RANDOM.permutation(60) + 1),
        ("year", 1990 + COUNTS),
        ("ID", NORMAL + 25),
    ],
    ids=short,
)
def test_measurements_stay(read, name, values):
    assert_array_equal(read(beside_x(name, values)).values[:, 0], values)


@pytest.mark.parametrize(
    ("code", "values", "step"),
    [
        *[(code, NORMAL, 5) for code in ("-999", "-99.99", "9999", "99", "-32768", "1e+20")],
        ("-9999", NORMAL, 100),
        ("-999", np.where(np.arange(60) == 1, -5000, NORMAL), 5),
        ("-999", SCATTERED, 5),
        ("-999", COUNTS % 2, 5),
        ("-9.99", abs(NORMAL), 2),
        ("-200", SCATTERED, 5),
        ("-1", np.arange(60) % 31, 4),
    ],
    ids=short,
)
def test_a_code_for_no_value_is_named_with_the_flag_that_removes_it(
    read, codes, code, values, step
):
    coded = np.array(values, float)
    coded[::step] = float(code)
    table = read(beside_x("y", coded))
    assert_array_equal(table.values[:, 0], coded)
    assert codes(table) == [code]
    assert f"in 'y'. If it is one, pass --missing {code}." in table.notices[-1]
    mended = read(beside_x("y", coded), missing=codes(table))
    assert np.isnan(mended.values[::step, 0]).all()
    assert not codes(mended)


@pytest.mark.parametrize(
    "values",
    [
        [499, 999, 999, 1299, 799, 1999, 650],
        [9.99, 19.99, 99.99, 99.99, 149.5, 59],
        [99, 99, 98, 100, 100, 97],
        [-1, -1, -1, -1, 0, 1, 1],
        [-9, 3, 12, 0, 25, 18],
        [*NORMAL[:50], 412.5],
        [*NORMAL[:50], 1e6],
        [*abs(NORMAL[:30]), *[-0.278] * 30],
        [*NORMAL[:50], *[40] * 10],
    ],
)
def test_ordinary_values_and_outliers_are_no_codes(read, codes, values):
    assert codes(read(beside_x("y", values))) == []
