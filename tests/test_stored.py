"""What a release stored opens, and gives what it gave then. `stored/make.py` wrote the archives."""

import operator
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxcov
from jaxcov._status import FINDINGS, Finding, Status

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

RELEASES = {path.stem: zipfile.Path(path) for path in Path(__file__).parent.glob("stored/*.zip")}
CASES = sorted(
    (release, member.stem)
    for release, archive in RELEASES.items()
    for member in archive.iterdir()
    if member.suffix == ".pickle"
)

# Each pickle gets a process that has not imported jaxcov.
OPEN_EACH = """
import os, pickle, sys, jax, sklearn.covariance
for stored in pickle.load(sys.stdin.buffer):
    if not os.fork():
        assert "jaxcov" not in sys.modules
        owner = pickle.loads(stored)
        print(type(getattr(owner, "result_", owner)).__name__, flush=True)
        os._exit(0)
    os.wait()
"""


def member(release, name):
    return (RELEASES[release] / name).read_bytes()


def opened(release, case):
    return pickle.loads(member(release, f"{case}.pickle"))


def assert_same(fit, other):
    chex.assert_trees_all_equal(fit, other)
    chex.assert_trees_all_equal_dtypes(fit, other)
    assert (fit.columns, repr(fit)) == (other.columns, repr(other))


def assert_same_findings(codes, stored):
    """But for those that are gone, and for NOT_CERTIFIED as a detail of NOT_GAUSSIAN."""
    gone = FINDINGS & ~sum(Finding) | np.where(
        stored & Status.NOT_GAUSSIAN, Status.NOT_CERTIFIED, 0
    )
    np.testing.assert_array_equal(codes, stored & ~gone)


@pytest.mark.parametrize(("release", "case"), CASES)
def test_a_pickle_gives_the_answers_that_it_gave(release, case):
    owner = opened(release, case)
    with (RELEASES[release] / f"{case}.npz").open("rb") as file:
        answers = dict(np.load(file))
    rows = answers.pop("rows")
    assert len(answers) > 3
    fit = getattr(owner, "result_", owner)
    # Scores are restated in today's terms, but for the general model's.
    is_restated = np.any(np.asarray(getattr(fit, "model", "general")) != "general")
    for name, expected in answers.items():
        value = operator.attrgetter(name)(owner)
        value = np.asarray(value(rows) if callable(value) else value)
        if name == "status.code":
            assert_same_findings(value, expected)
        elif is_restated and name in ("outlier_scores", "score_samples"):
            cutoff = np.asarray(fit.score_cutoff)[..., None]
            sign = -1 if name == "score_samples" else 1
            np.testing.assert_array_equal(sign * value > cutoff, sign * expected > cutoff)
        elif is_restated and name == "direction_scores":
            np.testing.assert_allclose(np.abs(value), np.abs(expected), rtol=0.02, atol=0.02)
        elif is_restated and name == "offset_":
            assert value == pytest.approx(max(expected, -fit.score_cutoff))
        elif is_restated and name == "predict":
            assert set(value[expected == -1]) == {-1}
            assert set(value[answers["score_samples"] > -fit.score_cutoff]) == {1}
        elif expected.dtype.kind == "f":
            np.testing.assert_allclose(value, expected, rtol=1e-3, atol=1e-3, err_msg=name)
        else:
            np.testing.assert_array_equal(value, expected, err_msg=name)


@pytest.mark.parametrize(("release", "case"), CASES)
def test_files_and_pickles_old_and_new_hold_the_same_fit(release, case, tmp_path):
    owner = opened(release, case)
    fit = getattr(owner, "result_", owner)
    again = pickle.loads(pickle.dumps(owner))
    assert_same(getattr(again, "result_", again), fit)
    fit.save(tmp_path / "new")
    assert_same(jaxcov.load(tmp_path / "new"), fit)
    if (RELEASES[release] / f"{case}.jaxcov").exists():
        (tmp_path / "old").write_bytes(member(release, f"{case}.jaxcov"))
        assert_same(jaxcov.load(tmp_path / "old"), fit)


def test_the_archives_hold_every_model_and_all_that_one_can_find():
    fits = {case: opened(release, case) for release, case in CASES if release == "c479677"}
    models = [fits[case].model for case in ("gaussian", "elliptical", "groups", "few rows")]
    assert models == ["gaussian", "elliptical", "general", "few rows"]
    assert fits["forms and clusters"]._scorer.rejection.regions.used >= 3
    assert fits["groups"]._scorer.rejection.regions.used > 0
    assert fits["float64 refit"]._precise._offset.dtype == np.float64


def test_a_fit_of_the_first_release_gets_what_it_lacks():
    fits = [opened("c16f30e", case) for case in ("gaussian", "elliptical", "batch")]
    assert [np.asarray(fit.model).tolist() for fit in fits] == [
        "gaussian",
        "elliptical",
        ["gaussian", "gaussian"],
    ]
    assert "128 rows" in repr(fits[0])
    assert (fits[0].error_bound, np.isnan(fits[0].shrinkage)) == (np.inf, True)
    assert {leaf.shape[:1] for leaf in jax.tree.leaves(fits[2])} == {(2,)}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks a process for each pickle")
def test_a_pickle_opens_in_a_process_that_has_made_no_fit():
    kinds = {
        "mean": "MeanFit",
        "cells": "CellwiseFit",
        "RobustPCA": "PCAFit",
        "RobustOutlierDetector": "CovarianceFit",
    }
    pickles = [pickle.dumps(opened("c479677", case)) for case in kinds]
    pickles += [member("c479677", "components.pickle"), member("c16f30e", "primal-dual.pickle")]
    command = [sys.executable, "-c", OPEN_EACH]
    done = subprocess.run(command, input=pickle.dumps(pickles), capture_output=True)
    expected = [*kinds.values(), "PCAFit", "CovarianceFit"]
    assert done.stdout.decode().split() == expected, done.stderr.decode()
