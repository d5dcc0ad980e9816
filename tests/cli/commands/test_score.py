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
    assert (found["columns"], found["outliers"], found["unused_rows"]) == (NAMES, [5], [])
    assert found["verdict"]["why"] == "It is far from the reference rows, chiefly in 'x*'."
    assert found["most_outlying"][0]["label"] == "unit 5"
    centred = NEW - OLD.mean(axis=0)
    expected = np.sum(centred @ np.linalg.inv(np.cov(OLD.T)) * centred, axis=1)
    assert_allclose(
        pd.read_csv("out/rows.csv").distance.mask(np.isnan(expected)),
        expected,
        rtol=1e-3,
        atol=1e-3,
    )
    assert {path.stem for path in Path("out").iterdir()} == {"rows", "flagged", "unflagged"}
    page = Path("report.html").read_text("utf-8")
    assert "<h1>1 of 512 rows stands apart from the reference" in page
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
    FRAME.assign(**dict.fromkeys(NAMES, np.nan)).to_csv("empty.csv", index=False)
    Path("cut.jaxcov").write_bytes(Path("fit.jaxcov").read_bytes()[:-100])
    fit = jax.device_get(jaxcov.load("fit.jaxcov"))
    jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit).save("batch.jaxcov")
    failure = jaxcov.Status(np.int32(jaxcov.Status.NO_DATA))
    dataclasses.replace(fit, status=failure).save("failed.jaxcov")
    for args, message in {
        ("fit.jaxcov", "renamed.csv"): "made with '3', which this table lacks",
        (
            "fit.jaxcov",
            "empty.csv",
            "--header-line",
            "1",
            "--delimiter",
            ",",
        ): "no row can be scored",
        ("absent.jaxcov", "new.csv"): "absent.jaxcov: cannot read the fit",
        ("cut.jaxcov", "new.csv"): "cut.jaxcov is damaged",
        ("new.csv", "fit.jaxcov"): "The fit comes first",
        ("batch.jaxcov", "new.csv"): "a batch of fits",
        ("failed.jaxcov", "new.csv"): "a fit that failed",
        ("fit.jaxcov", "new.csv", "--report", "fit.jaxcov"): "never overwritten",
    }.items():
        assert message in run("score", *args, code=1).stderr


def test_a_rate_says_what_chance_would_give(run):
    flags = ["score", "fit.jaxcov", "new.csv", "--false-alarm-rate"]
    found = json.loads(run(*flags, "0.1", "--json").stdout)
    assert 35 < len(found["outliers"]) < 70
    assert "chance alone would flag about 51.2" in found["verdict"]["chance"]
    assert "extrapolation" in run(*flags, "0.0001").stderr
    assert "--false-alarm-rate" in run(*flags, "5", code=2).stderr


def test_a_shift_of_the_whole_batch_is_said(run):
    assert "Shift" not in run("score", "fit.jaxcov", "new.csv").stdout
    FRAME.assign(**{"x*": FRAME["x*"] - 15}).to_csv("new.csv", index=False)
    assert "batch has shifted: 'x*' is down by 1" in run("score", "fit.jaxcov", "new.csv").stdout


def test_two_columns_that_part_are_blamed_even_after_shrinking(run):
    x = np.random.default_rng(1).normal(size=(2, 512, 3))
    x[..., 1] = x[..., 0] + 0.01 * x[..., 1]
    x[1, :20, 1] += 0.5
    x[1, 20:, 1] = np.nan
    for name, rows in zip(("old.csv", "new.csv"), x, strict=True):
        pd.DataFrame(rows, columns=list("abc")).to_csv(name, index=False)
    run("fit", "old.csv", "--shrinkage", "0.5", "--save", "fit.jaxcov")
    found = json.loads(run("score", "fit.jaxcov", "new.csv", "--json").stdout)
    assert found["outliers"] == list(range(1, 21))
    for row in found["most_outlying"]:
        assert {row["values"][0]["column"], row["values"][0]["or_column"]} == {"a", "b"}
    assert "ordinary" not in found["verdict"]["why"]


@pytest.mark.parametrize("flags", [[], ["--cells"]])
@pytest.mark.parametrize("attack", [jaxcov.attacks.hidden_direction, jaxcov.attacks.smear])
def test_fit_and_score_agree_on_one_file(run, attack, flags):
    x = np.array(attack(jax.random.key(0), OLD - OLD.mean(0), 0.1).x)
    x[::40, 0] += 8
    np.save("old.npy", x)
    fitted = json.loads(run("fit", "old.npy", *flags, "--json", "--save", "fit.jaxcov").stdout)
    scored = json.loads(run("score", "fit.jaxcov", "old.npy", "--json").stdout)
    assert len(set(fitted["outliers"]) ^ set(scored["outliers"])) <= 2
    assert fitted["outliers"] or fitted["cells"]
