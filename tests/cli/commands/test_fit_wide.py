import json

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov._estimators import verdicts


def write_planted(n=39, d=80, bad=3):
    """The bad rows share a direction, and are as long as the others.

    The components are then tested in 10 columns, a width that scikit-learn's checks compile too.
    """
    x = np.random.default_rng(2).standard_normal((n, d))
    x[:bad] = 0.5 * x[:bad] + 0.87
    pd.DataFrame(x).add_prefix("c").to_csv("table.csv", index=False)
    return x


def test_a_wide_table_is_screened_in_its_components_and_says_so(run):
    x = write_planted()
    found = json.loads(
        run("fit", "table.csv", "--json", "--out", "out", "--report", "r.html").stdout
    )
    assert found["outliers"] == [1, 2, 3]
    assert "80 columns for 39 rows" in found["verdict"]["wide"]
    assert (found["rank"], found["shrinkage"] > 0.5) == (80, True)
    np.testing.assert_allclose(found["location"], x[3:].mean(0), atol=1e-5)
    rows, axes = pd.read_csv("out/rows.csv"), pd.read_csv("out/components.csv", index_col=0)
    np.testing.assert_allclose(rows.poison, jaxcov.poison_scores(x, 0.1), atol=1e-3)
    largest = np.linalg.eigvalsh(np.cov(x[3:].T))[-1]
    assert axes.iloc[0, 0] == pytest.approx(largest, rel=0.01)
    np.testing.assert_allclose(axes.iloc[:, 1:], found["components"]["axes"])

    plain = json.loads(run("fit", "table.csv", "--json", "--no-wide").stdout)
    assert (plain["outliers"], plain["shrinkage"], plain["verdict"]["wide"]) == ([], 0, None)
    assert "rank must be from 1 to 39" in run("fit", "table.csv", "--rank", "40", code=1).stderr


def test_the_saved_fit_flags_what_the_components_did_and_new_rows_like_those(run):
    write_planted()
    run("fit", "table.csv", "--save", "fit")
    assert json.loads(run("score", "fit", "table.csv", "--json").stdout)["outliers"] == [1, 2, 3]
    new = np.random.default_rng(3).standard_normal((39, 80))
    new[:3] = 0.5 * new[:3] + 0.87
    assert np.flatnonzero(jaxcov.load("fit").predict_outliers(new)).tolist() == [0, 1, 2]


def test_where_few_rows_can_be_explained_they_are_those_that_are_listed(run, monkeypatch):
    monkeypatch.setattr(verdicts, "MOST_WORK", 0)
    write_planted()
    listed = json.loads(run("fit", "table.csv", "--json", "--top", "12").stdout)["most_outlying"]
    assert [bool(row["values"]) for row in listed] == [True] * 10 + [False] * 2


@pytest.mark.parametrize("flags", [["--rank", "2", "--no-wide"], ["--wide", "--cells"]])
def test_flags_that_contradict_each_other(run, flags):
    assert flags[-1] in run("fit", "table.csv", *flags, code=2).stderr
