"""Missing cells, wrong cells, sample weights and automatic shrinkage."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov import plots
from jaxcov._cli.analysis.settings import as_flag
from jaxcov._status import Finding, Status, explain
from jaxcov.plots._canvas import FLAGGED, KEPT

# The shape of test_fit.py's table, so that the two share their programs.
NOISE = np.random.default_rng(0).normal(size=(512, 4))
TRUTH = (NOISE[:, :1] + 0.1 * NOISE[:, 1:]).round(6)
TRUTH[7] = TRUTH[8] = 1
X = TRUTH.copy()
X[7, 1], X[8, 2] = -1, 3  # the first is ordinary for its column
X[10:110, 0] = np.nan
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
FRAME.insert(1, "kind", ["=x", "y"] * 256)
FRAME["depth"] = -np.arange(512) / 4


@pytest.fixture(autouse=True)
def table(run):
    FRAME.to_csv("table.csv", index=False)


def found(run, *flags):
    return json.loads(run("fit", "table.csv", "--json", "--exclude", "depth", *flags).stdout)


def test_wrong_cells_are_written_with_what_was_expected(run):
    result = found(run, "--cells", "--out", ".", "--report", "report.html", "--save", "fit")
    cells = pd.read_csv("cells.csv")
    assert cells.to_dict("records") == [
        {name: value for name, value in cell.items() if value is not None}
        for cell in result["cells"]
    ]
    worst = cells[:2].sort_values("row")
    assert worst[["row", "line", "column", "value"]].values.tolist() == [
        [8, 9, "b", -1],
        [9, 10, "c", 3],
    ]
    assert_allclose(worst.expected, 1, atol=0.05)
    assert 'alt="Cell map"' in Path("report.html").read_text("utf-8")

    cleaned = pd.read_csv("cleaned.csv")
    assert list(cleaned) == list(FRAME)
    assert cleaned.kind.tolist() == ["'=x", "y"] * 256
    assert_array_equal(cleaned.depth, FRAME.depth)
    values, replaced = cleaned[["a", "b", "c"]].to_numpy(), np.isnan(X)
    replaced[cells.row - 1, cells.column.map("abc".index)] = True
    assert_array_equal(values != X, replaced)
    assert_allclose(values, TRUTH, atol=0.6)

    run("score", "fit", "table.csv", "--out", "scored")
    for name in ("cells.csv", "cleaned.csv"):
        assert Path("scored", name).read_text() == Path(name).read_text()


def test_the_cell_map_colours_cells_by_their_sign(run):
    frame = FRAME[["a", "b", "c"]].set_axis(["a", "b", r"$\nonsense{$"], axis=1)
    fit = jaxcov.robust_covariance_cellwise(frame)
    ax = plots.cell_map(fit, frame, most_rows=2, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["7", "8"]
    colours = ax.collections[0].get_array()
    assert_allclose([colours[0, 1], colours[1, 2]], [to_rgb(KEPT), to_rgb(FLAGGED)])


def test_a_table_without_a_complete_row_is_fitted(run):
    holes = np.arange(512)[:, None] % 3 == np.arange(3)
    pd.DataFrame(np.where(holes, np.nan, TRUTH), columns=list("abc")).to_csv("holes.csv")
    assert "--incomplete use" in run("fit", "holes.csv", "--incomplete", "drop", code=1).stderr
    result = run("fit", "holes.csv", "--incomplete", "use", "--json", "--out", ".")
    assert "Not used" not in result.stderr
    assert_allclose(json.loads(result.stdout)["covariance"], np.cov(TRUTH.T), rtol=0.1)
    assert_allclose(pd.read_csv("cleaned.csv")[list("abc")], TRUTH, atol=0.6)


def test_columns_that_are_never_seen_together_are_named(run):
    FRAME.assign(b=FRAME.b.where(FRAME.a.isna())).to_csv("table.csv", index=False)
    error = run("fit", "table.csv", "--exclude", "depth", "--cells", code=1).stderr
    assert "columns 'a' and 'b' never have a value in the same row" in error


def test_weights_are_numpys(run):
    weights = np.arange(512.0)
    pd.DataFrame(TRUTH).add_prefix("x").assign(w=weights, depth=0).to_csv("table.csv", index=False)
    result = found(run, "--weights", "w", "--eps", "0")
    assert_allclose(result["covariance"], np.cov(TRUTH.T, aweights=weights), rtol=1e-4)
    assert (result["unused_rows"], result["outliers"]) == ([1], [])


def test_automatic_shrinkage_is_the_librarys(run):
    fit = jaxcov.robust_covariance(X, shrinkage="auto", incomplete="use")
    assert found(run, "--shrinkage", "auto")["shrinkage"] == pytest.approx(float(fit.shrinkage))


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--weights", "depth"], 1, "column 'depth' has '-0.25' in row 2 (line 3)"),
        (["--weights", "kind"], 1, "column 'kind' has '=x' in row 1"),
        (["--weights", "dept"], 1, "Did you mean 'depth'?"),
        (["--weights", "a,b"], 1, "takes one column"),
        (["--cells", "--incomplete", "drop"], 2, "contradicts"),
        (["--shrinkage", "some"], 2, "--shrinkage"),
    ],
)
def test_bad_flags_are_named(run, flags, code, message):
    assert message in run("fit", "table.csv", *flags, code=code).stderr


@pytest.mark.parametrize("finding", Finding, ids=lambda finding: finding.name)
def test_no_advice_is_left_in_python(finding):
    advice = explain(Status(np.int32(finding)), as_flag)
    assert '="' not in advice
    assert " eps" not in advice
