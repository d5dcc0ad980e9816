import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov

# The names look like a position and a pattern. The shape is that of test_fit.py's table.
NAMES = ["3", "x*", "size, cm"]
OLD, NEW = np.random.default_rng(0).normal(size=(2, 512, 3)) * [1, 10, 100] + [0, 5, 1.7e9]
NEW[4, 1] += 200
NEW[9, 0] = np.nan
FRAME = pd.DataFrame(NEW, columns=NAMES).assign(name=[f"unit {i + 1}" for i in range(512)])


@pytest.fixture(autouse=True)
def saved(run):
    pd.DataFrame(OLD, columns=NAMES).to_csv("old.csv", index=False)
    FRAME.to_csv("new.csv", index=False)
    run("fit", "old.csv", "--save", "fit.jaxcov")


def test_new_rows_are_matched_by_name(run):
    FRAME.assign(x2=1, note="?").iloc[:, ::-1].to_csv("new.csv", index=False)
    flags = ["--json", "--out", "out", "--report", "report.html"]
    found = json.loads(run("score", "fit.jaxcov", "new.csv", *flags).stdout)
    assert (found["columns"], found["outliers"], found["unused_rows"]) == (NAMES, [5], [10])
    assert found["verdict"]["why"] == "It is far from the reference rows, chiefly in 'x*'."
    assert found["most_outlying"][0]["label"] == "unit 5"
    centred = NEW - OLD.mean(axis=0)
    expected = np.sum(centred @ np.linalg.inv(np.cov(OLD.T)) * centred, axis=1)
    assert_allclose(pd.read_csv("out/rows.csv").distance, expected, rtol=1e-3, atol=1e-3)
    assert [path.name for path in Path("out").iterdir()] == ["rows.csv"]
    page = Path("report.html").read_text("utf-8")
    assert "<h1>1 of 511 rows stands apart from the reference" in page
    assert "strongest direction" not in page


def test_a_single_row_is_scored(run):
    shown = run("score", "fit.jaxcov", "-", stdin=FRAME[4:5].to_csv(index=False)).stdout
    assert shown.startswith("1 of 1 row stands apart")


def test_a_fit_without_names_takes_the_columns_in_order(run):
    jaxcov.load("fit.jaxcov").with_columns(None).save("bare.jaxcov")
    result = run("score", "bare.jaxcov", "new.csv", "--json")
    assert json.loads(result.stdout)["outliers"] == [5]
    assert "have no names" in result.stderr
    FRAME.assign(more=NEW[:, 1]).to_csv("new.csv", index=False)
    assert "this table has 4" in run("score", "bare.jaxcov", "new.csv", code=1).stderr


def test_bad_input_is_named(run):
    FRAME.rename(columns={"3": "three"}).to_csv("renamed.csv", index=False)
    FRAME.assign(**{"x*": np.nan}).to_csv("empty.csv", index=False)
    Path("cut.jaxcov").write_bytes(Path("fit.jaxcov").read_bytes()[:-100])
    fit = jax.device_get(jaxcov.load("fit.jaxcov"))
    jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit).save("batch.jaxcov")
    failure = jaxcov.Status(np.int32(jaxcov.Status.NO_DATA))
    dataclasses.replace(fit, status=failure).save("failed.jaxcov")
    for args, message in {
        ("fit.jaxcov", "renamed.csv"): "made with '3', which this table lacks",
        ("fit.jaxcov", "empty.csv", "--header-line", "1"): "for missing values in 'x*'",
        ("absent.jaxcov", "new.csv"): "absent.jaxcov: cannot read the fit",
        ("cut.jaxcov", "new.csv"): "cut.jaxcov is damaged",
        ("new.csv", "fit.jaxcov"): "The fit comes first",
        ("batch.jaxcov", "new.csv"): "a batch of fits",
        ("failed.jaxcov", "new.csv"): "a fit that failed",
        ("fit.jaxcov", "new.csv", "--report", "fit.jaxcov"): "never overwritten",
    }.items():
        assert message in run("score", *args, code=1).stderr
