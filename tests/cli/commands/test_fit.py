import base64
import json
import os
import re
from html.parser import HTMLParser
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._cli.analysis.fitting import fit_table
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import read_table

# One shape throughout, so that the estimator compiles once.
X = np.random.default_rng(0).normal(size=(512, 3)) * [1, 2, 1000] + [0, 5, 1.7e9]
X[:20, 1] += 40
X[100, 0] = -90
X[200, 2] = np.nan
PLANTED = {*range(1, 21), 101}
FRAME = pd.DataFrame(X, pd.Index([f"unit {i + 1}" for i in range(512)], name="id"), ["a", "b", "t"])
HOSTILE = ["=1+1", "<script>[/bold]$\\x{$", "@\x1b[31m体重"]


@pytest.fixture(autouse=True)
def table(run):
    FRAME.to_csv("table.csv")


@pytest.fixture
def hostile():
    FRAME.set_axis(HOSTILE, axis=1).rename(index={"unit 101": "-<b>[red]"}).to_csv("table.csv")


def test_one_screen_shows_the_wrong_values(run):
    result = run("fit", "table.csv")
    lines = result.stdout.splitlines()
    assert (len(lines), max(map(len, lines)) <= 80) == (24, True)
    assert re.fullmatch(r"2\d of 512 rows stand apart \(4\.\d%\)\.", lines[0])
    assert re.match(r"Why +They are far from the rest, chiefly in 'b'", lines[1])
    assert re.fullmatch(r"101 +102 +unit 101 +a +-90\.0 +-?0(\.\d+)?", lines[5])
    for row, _, _, _, column, value, expected in map(str.split, lines[6:-1]):
        assert (column, float(value)) == ("b", X[int(row) - 1, 1])
        assert float(expected) == pytest.approx(5, abs=0.5)
    assert not re.search("eigenvalue|NONFINITE|bound", result.stdout)
    assert "'id' (text)" in result.stderr


def test_verbose_adds_the_status_and_the_scores(run):
    shown = run("fit", "table.csv", "--verbose", "--top", "3").stdout
    assert re.search(r"Status +NONFINITE_ROWS", shown)
    assert re.search(r"Certificate +holds: top eigenvalue [\d.]+, threshold", shown)
    assert re.search(r"Accuracy +no useful bound\n", shown)
    assert re.search(r"Score +Distance +Weight\n101 .*\n.*\n.*\n\nCovariance", shown)


@pytest.mark.parametrize("blank", [0.01, 0.8])
def test_a_blank_hides_no_wrong_value(run, blank):
    frame = FRAME.copy()
    frame.iloc[100 : 100 + int(512 * blank), 2] = np.nan
    frame.to_csv("table.csv")
    found = json.loads(run("fit", "table.csv", "--json").stdout)
    assert (found["unused_rows"], set(found["outliers"]) >= PLANTED) == ([], True)
    assert found["most_outlying"][0]["values"][0]["written"] == "-90.0"


def test_rows_that_are_not_judged_are_in_the_first_line(run):
    FRAME.assign(t=FRAME.t.mask(np.arange(512) >= 112)).to_csv("table.csv")
    shown = run("fit", "table.csv", "--incomplete", "drop").stdout
    assert re.match(r"(Use with care|Unreliable): .* 112 rows .*; 400 more were not judged", shown)
    assert (
        "--incomplete use" in run("fit", "table.csv", "--incomplete", "drop", "--eps", "0.3").stdout
    )


def test_the_next_step_names_a_column_that_only_flagged_rows_vary_in(run):
    FRAME.assign(a=0.0 + 5 * (np.arange(512) == 50)).to_csv("table.csv")
    assert "--exclude a." in run("fit", "table.csv", "--model", "gaussian").stdout


def test_flagged_rows_and_the_others_are_copied_as_they_were(run):
    text = Path("table.csv").read_text().replace("-90.0", "-9.00e1").replace(",t\n", ",reason\n")
    Path("table.csv").write_text(text)
    found = json.loads(
        run("fit", "table.csv", "--json", "--out", ".", "--fail-if-flagged", code=3).stdout
    )
    header, *lines = text.splitlines()
    others = [line for row, line in enumerate(lines, 1) if row not in found["outliers"]]
    assert Path("unflagged.csv").read_text().splitlines() == [header, *others]
    flagged = Path("flagged.csv").read_text().splitlines()
    assert flagged[0] == f"{header},row,line,reason (2)"
    assert flagged[1].startswith(f'{lines[100]},101,102,"a is -9.00e1, where about ')
    assert len(flagged) == 1 + len(found["outliers"])
    run("fit", "unflagged.csv", "--fail-if-flagged", code=0)


def test_related_columns_and_calendar_columns_are_named(run):
    frame = pd.DataFrame({"year": 2000 + np.arange(512) % 9, "Month": np.arange(512) % 12})
    frame.assign(total=frame.year + frame.Month).to_csv("table.csv", index=False)
    found = json.loads(run("fit", "table.csv", "--json").stdout)
    assert found["verdict"]["columns"] == "Combinations of one another: 'year', 'Month', 'total'."
    assert "Fitted as numbers: 'year', 'Month'." in found["notices"][-1]


def test_json_is_the_librarys_fit(run):
    found = json.loads(run("fit", "table.csv", "--json", "--eps", "0.2").stdout)
    fit = jaxcov.robust_covariance(X, 0.2)
    assert_allclose(found["covariance"], fit.covariance, rtol=1e-4)
    assert_allclose(found["location"], fit.precise_location(), rtol=0, atol=1e-3)
    first = found["most_outlying"][0]
    assert first["distance"] == pytest.approx(float(fit.mahalanobis(X)[first["row"] - 1]), rel=1e-4)
    assert set(found["outliers"]) >= PLANTED
    assert len(found["outliers"]) <= len(PLANTED) + 5
    assert (found["columns"], found["incomplete_rows"]) == (["a", "b", "t"], [201])


@pytest.mark.parametrize("attack", [jaxcov.attacks.smear, jaxcov.attacks.ladder])
def test_the_command_flags_the_fits_own_outliers(run, attack):
    rows = np.exp(0.3 * np.random.default_rng(0).normal(size=X.shape))
    x = np.asarray(attack(jax.random.key(0), rows, 0.08).x, float)
    pd.DataFrame(x, columns=["a", "b", "t"]).to_csv("table.csv", index=False)
    found = json.loads(run("fit", "table.csv", "--json").stdout)["outliers"]
    assert found
    assert found == (1 + np.flatnonzero(jaxcov.robust_covariance(x).outliers)).tolist()


def test_a_group_that_was_kept_is_in_the_first_line_and_the_advice_removes_it(run):
    FRAME.assign(a=FRAME.a.clip(-4), b=FRAME.b.mask(np.arange(512) < 128, -999)).to_csv("table.csv")
    found = json.loads(run("fit", "table.csv", "--json").stdout)
    shown = " ".join(run("fit", "table.csv").stdout.split())
    assert found["outliers"] == []
    assert "a group of the 512 rows is separate, but too large to be flagged" in shown
    eps = re.search(r"again with --eps ([\d.]+\d)", shown)[1]
    again = json.loads(run("fit", "table.csv", "--eps", eps, "--json").stdout)
    assert again["outliers"] == list(range(1, 129))


def test_the_reports_fit_measures_rows_in_the_tables_units():
    table = read_table("table.csv")
    analysis = fit_table("table.csv", table, Settings(eps=0.1, solver="filter", seed=None))
    whole = ~analysis.incomplete
    distances = analysis.fit.mahalanobis(table.values)
    assert_allclose(distances[whole], analysis.distances[whole], rtol=1e-4, atol=1e-5)


def assert_close(covariance, expected):
    """In units of the columns' deviations, since a correlation near zero has few digits."""
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(covariance / units, expected / units, atol=1e-5)


def test_units_beyond_float32s_range(run):
    units = np.array([2.0**-90, 1, 2.0**70])
    np.save("scaled.npy", X * units)
    plain, scaled = (
        json.loads(run("fit", name, "--json").stdout) for name in ("table.csv", "scaled.npy")
    )
    assert_close(scaled["covariance"] / np.outer(units, units), plain["covariance"])


def test_the_terminal_says_when_the_components_overflow(run):
    FRAME.assign(t=X[:, 2] * 2.0**70).to_csv("table.csv")
    result = run("fit", "table.csv", "--rank", "2", "--json")
    found = json.loads(result.stdout)
    assert "too large or too small for principal components" in found["notices"][-1]
    assert result.stderr.splitlines() == [f"Note: {notice}" for notice in found["notices"]]
    assert "components" not in found


def test_the_readers_notes_precede_an_error_of_the_fit(run):
    error = run("fit", "table.csv", "--rank", "4", code=1).stderr
    assert re.search(r"Note: .*'id' \(text\).*Error: rank must be from 1 to 3", error, re.S)


def test_the_covariance_keeps_a_direction_that_needs_float64(run):
    start, duration = 1e5 * np.random.default_rng(1).normal(size=512), X[:, 0].clip(-3) / 50
    np.save("times.npy", np.column_stack([start, start + duration, X[:, 1]]))
    covariance = np.array(json.loads(run("fit", "times.npy", "--json").stdout)["covariance"])
    assert np.array([1, -1, 0]) @ covariance @ [1, -1, 0] == pytest.approx(duration.var(), rel=0.2)


def test_every_format_gives_one_result(run):
    np.save("table.npy", X)
    FRAME.to_parquet("table.parquet")
    FRAME.to_excel("table.xlsx")
    FRAME.to_csv("table.tsv", sep="\t", decimal=",", encoding="utf-16")
    expected = json.loads(run("fit", "table.csv", "--json").stdout)
    for name in ("table.npy", "table.parquet", "table.xlsx", "table.tsv"):
        for source, stdin in ((name, None), ("-", Path(name).read_bytes())):
            found = json.loads(run("fit", source, "--json", stdin=stdin).stdout)
            assert_close(found["covariance"], expected["covariance"])
            assert found["outliers"] == expected["outliers"]


@pytest.mark.parametrize(
    "args",
    [
        ["wide.csv", "--exclude", "p", "q"],
        ["wide.csv", "--exclude=p", "q", "--top", "2"],
        ["--exclude", "p", "wide.csv", "--label", "q"],
        ["wide.csv", "--columns", "a,b", "--columns", "t"],
    ],
)
def test_choosing_columns(run, args):
    FRAME.assign(p=1, q=2).to_csv("wide.csv")
    assert json.loads(run("fit", *args, "--json").stdout)["columns"] == ["a", "b", "t"]


def test_out_writes_named_tables(run):
    found = json.loads(run("fit", "table.csv", "--json", "--out", "new/results").stdout)
    covariance = pd.read_csv("new/results/covariance.csv", index_col=0)
    assert list(covariance.index) == list(covariance.columns) == ["a", "b", "t"]
    assert_allclose(covariance, found["covariance"])
    assert_allclose(
        pd.read_csv("new/results/location.csv").loc[0, ["a", "b", "t"]], found["location"]
    )
    rows = pd.read_csv("new/results/rows.csv", index_col="row")
    assert rows.index[rows.outlier == 1].tolist() == found["outliers"]
    assert rows.loc[101, ["line", "label", "weight", "top_column"]].tolist() == [
        102,
        "unit 101",
        0,
        "a",
    ]
    assert rows.loc[201, ["weight", "outlier", "incomplete"]].tolist() == [0, 0, 1]
    assert rows.distance.notna().all()


@pytest.mark.usefixtures("hostile")
def test_users_text_stays_text(run):
    shown = run("fit", "table.csv", "--out", ".").stdout
    assert "[/bold]" in shown
    assert "-<b>[red]" in shown
    assert "\x1b" not in shown
    assert list(pd.read_csv("location.csv")) == ["'=1+1", HOSTILE[1], "'" + HOSTILE[2]]
    assert pd.read_csv("rows.csv").label[100] == "'-<b>[red]"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.usefixtures("hostile")
def test_report_is_one_page_with_plots_and_flagged_rows(run):
    run("fit", "table.csv", "--report", "report.html")
    page = Page("report.html")
    images = [base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links]
    assert len(set(images)) == len(images) >= 5
    assert "rows stand apart" in page.texts[page.texts.index("Why") - 3]
    assert all(image.startswith(b"\x89PNG") for image in images)
    assert "script" not in page.tags
    assert {HOSTILE[1], "-<b>[red]", *(f"unit {row}" for row in range(1, 21))} <= set(page.texts)


@pytest.mark.parametrize("link", [os.rename, os.link, os.symlink])
@pytest.mark.parametrize("destination", [["--out", "."], ["--report", "rows.csv"]])
def test_the_input_is_never_overwritten(run, link, destination):
    before = Path("table.csv").read_bytes()
    link("table.csv", "rows.csv")
    source = "rows.csv" if link is os.rename else "table.csv"
    assert "never overwritten" in run("fit", source, *destination, code=1).stderr
    assert Path(source).read_bytes() == before
    assert not Path("covariance.csv").exists()


@pytest.mark.parametrize(
    ("args", "code", "message"),
    [
        (["absent.csv"], 1, "absent.csv: there is no such file"),
        (["-"], 1, "standard input: the file is empty"),
        (["table.csv", "--eps", "0.5"], 2, "--eps"),
        (["table.csv", "--eps", "nan"], 2, "not a number"),
        (["table.csv", "--exclude", "z"], 1, "no column 'z'"),
        (["table.csv", "--out", "table.csv"], 1, "is a file, not a folder"),
        (["table.csv", "--report", "."], 1, "it is a folder"),
        (["table.csv", "--out", ".", "--report", "rows.csv"], 1, "also writes"),
        (["table.csv", "--no-header", "--header-line", "1"], 2, "contradict"),
        (["table.csv", "--max-memory", "0.0001"], 1, "limit is 0.1 MB"),
    ],
)
def test_bad_input_gets_one_message(run, args, code, message):
    result = run("fit", *args, code=code)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("Error")) == ("", 1)


def test_advice_names_the_flags(run):
    found = json.loads(run("fit", "table.csv", "--eps", "0.005", "--json").stdout)
    assert "If those rows are bad, --eps" in found["message"]
    assert found["verdict"]["headline"].startswith("Use with care: ")
    (advised,) = re.findall(r"again with --eps ([\d.]*\d)", found["verdict"]["next_step"])
    found = json.loads(run("fit", "table.csv", "--eps", advised, "--json").stdout)
    assert (found["verdict"]["level"], found["verdict"]["next_step"]) == ("sound", None)
    assert set(found["outliers"]) >= PLANTED
