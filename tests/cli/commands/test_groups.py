"""--by, in the shape of test_fit.py's table."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._runtime import programs

RNG = np.random.default_rng(0)
KINDS = np.repeat(["elm", "=oak", "yew", "ash"], [300, 140, 69, 3])
CENTRES = {"elm": [0, 0, 0], "=oak": [30, 0, 0], "yew": [0, 30, 0], "ash": [0, 0, 0]}
FRAME = pd.DataFrame(RNG.normal(size=(512, 3)) + [CENTRES[k] for k in KINDS], columns=list("abc"))
FRAME["tree kind"] = KINDS
FRAME.loc[310, "tree kind"] = "elm"


@pytest.fixture(autouse=True)
def table(run):
    FRAME.to_csv("table.csv", index=False)


def test_the_next_step_names_the_column_and_finds_the_mislabelled_row(run):
    first = json.loads(run("fit", "table.csv", "--json").stdout)
    flags = shlex.split(first["verdict"]["next_step"].split("with ")[1].split(",")[0])
    assert (flags, 311 in first["outliers"]) == (["--by", "tree kind"], False)
    found = json.loads(run("fit", "table.csv", "--json", *flags, "--out", ".").stdout)
    assert (found["outliers"], found["unused_rows"]) == ([311], [510, 511, 512])
    assert found["verdict"]["headline"].endswith("3 more were not judged.")
    assert "'ash' is too small" in found["verdict"]["left_out"]
    own = FRAME[FRAME["tree kind"] == "yew"][list("abc")]
    assert_allclose(found["groups"]["yew"]["covariance"], own.cov(), atol=1e-4)
    locations = pd.read_csv("location.csv", index_col="tree kind")
    assert_allclose(locations.loc["'=oak"], CENTRES["=oak"], atol=0.3)
    assert pd.read_csv("flagged.csv").reason[0].startswith("a is ")


def test_two_spellings_of_an_accent_are_one_group(run):
    kinds = np.where(np.arange(512) % 2, "ch\u00eane", "che\u0302ne")
    FRAME.assign(**{"tree kind": kinds}).to_csv("table.csv", index=False)
    found = json.loads(run("fit", "table.csv", "--by", "tree kind", "--json").stdout)
    assert list(found["groups"]) == ["ch\u00eane"]


def test_a_column_that_explains_nothing_is_not_suggested(run):
    FRAME.assign(**{"tree kind": RNG.permutation(KINDS)}).to_csv("table.csv", index=False)
    assert "--by" not in run("fit", "table.csv").stdout


def test_groups_are_saved_and_scored_and_a_new_one_is_named(run):
    run("fit", "table.csv", "--by", "tree kind", "--save", "fit.jaxcov")
    assert sorted(jaxcov.load("fit.jaxcov")) == ["=oak", "elm", "yew"]
    new = FRAME.assign(c=FRAME.c + 2.0 * (KINDS == "yew")).rename(columns=str.upper)
    new.to_csv("new.csv", index=False)
    found = json.loads(run("score", "fit.jaxcov", "new.csv", "--json", "--report", "r.html").stdout)
    assert 311 in found["outliers"]
    assert "'ash' is new" in found["verdict"]["left_out"]
    assert found["verdict"]["shift"].startswith("All of 'yew' has shifted: 'C' is up by")
    assert "<h2>Groups</h2>" in Path("r.html").read_text("utf-8")
    warned = run("score", "fit.jaxcov", "new.csv", "--false-alarm-rate", "0.0001").stderr
    assert warned.count("extrapolation") == 1


def test_groups_of_other_sizes_compile_nothing_more(run):
    run("fit", "table.csv", "--by", "tree kind")
    known = set(programs._store._programs)
    FRAME.assign(**{"tree kind": KINDS + np.repeat(["", "1", "2"], [440, 20, 52])}).to_csv(
        "table.csv"
    )
    run("fit", "table.csv", "--by", "tree kind")
    shapes = {key[2][0] for key in set(programs._store._programs) - known if key[2]}
    assert shapes <= {(512, 3)}


@pytest.mark.parametrize(
    ("column", "message"),
    [("kind", "--by: there is no column 'kind'"), ("a", "none of the 512 groups of 'a'")],
)
def test_a_column_that_names_no_groups_is_an_error(run, column, message):
    assert message in run("fit", "table.csv", "--by", column, code=1).stderr
