"""The verdict under any status, put on one real fit."""

import dataclasses
import functools
import operator
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov
from jaxcov import Status
from jaxcov._cli.analysis.fitting import score_rows
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import Table
from jaxcov._cli.rendering.formatting import percent
from jaxcov._cli.rendering.verdict import verdict_on
from jaxcov._status import FAILED, Finding, ambiguity

X = np.random.default_rng(0).normal(size=(512, 3))
X[:10, 1] += 30
STATUSES = st.sets(st.sampled_from(list(~FAILED))).map(
    lambda findings: functools.reduce(operator.or_, findings, Finding.OK)
)


@functools.cache
def analysis():
    table = Table(
        values=X, columns=list("abc"), lines=None, label_name=None, labels=None, notices=[]
    )
    options = Settings(eps=0.1, solver="filter", seed=None)
    return score_rows("table", table, jaxcov.robust_covariance(X), settings=options)


def verdict(status, **options):
    found = analysis()
    fit = dataclasses.replace(found.fit, status=Status(np.int32(status)))
    options = dataclasses.replace(found.settings, **options)
    return verdict_on(dataclasses.replace(found, fit=fit, settings=options))


@settings(max_examples=200)
@given(STATUSES, st.sampled_from([0, 0.01, 0.3, 0.49]), st.sampled_from(["auto", "gaussian"]))
def test_the_verdict_is_plain_and_no_failure_looks_sound(status, eps, model):
    found = verdict(status, eps=eps, model=model)
    assert "512 rows" in found.headline
    assert found.trust
    assert not re.search(r'[A-Z]{3}|="|eigenvalue', " ".join(found.lines.values()))
    assert sum(text.lower().count("run again") for text in found.lines.values()) <= 1
    if status & (Status.TOO_MANY_OUTLIERS | Status.OVERFLOW | Status.OUT_OF_STEPS):
        assert found.headline.startswith("Unreliable: ")
    if status & (Status.TOO_FEW_ROWS | Status.GROUPS):
        assert found.level != "sound"
    for larger in re.findall(r"--eps ([\d.]*\d)", found.next_step or ""):
        assert status & Status.TOO_MANY_OUTLIERS
        assert model == "auto"
        assert eps < float(larger) < 0.5


def test_an_ambiguous_fit_is_a_doubt_with_a_size_and_a_way_to_choose():
    found = verdict(int(Status.NOT_GAUSSIAN | Status.AMBIGUOUS) | int(ambiguity(np.float32(0.5))))
    assert found.level == "caution"
    assert "by up to 50%" in found.trust
    assert "--model general" in found.next_step


def test_rows_that_are_not_gaussian_are_no_failure():
    found = verdict(Status.NOT_GAUSSIAN)
    assert (found.level, found.headline) == ("sound", "10 of 512 rows stand apart (2%).")
    assert "follows no bell curve, which is common" in found.trust
    assert found.next_step is None


@pytest.mark.parametrize(
    ("status", "options", "step"),
    [
        (Status.TOO_MANY_OUTLIERS, {"model": "gaussian"}, "--model auto"),
        (Status.OUT_OF_STEPS, {"solver": "primal-dual"}, "--solver filter"),
    ],
)
def test_the_next_step_fits_the_cause(status, options, step):
    assert step in verdict(status, **options).next_step


def test_rows_of_ordinary_length_are_not_called_far():
    flagged = analysis().outliers | (analysis().distances < np.sort(analysis().distances)[4])
    why = verdict_on(dataclasses.replace(analysis(), outliers=flagged)).why
    assert why.startswith("10 are far from the rest, chiefly in 'b'. 4 are ordinary in each value")


def test_shares_are_not_rounded_to_none_or_all():
    shares = [0, 1e-4, 0.1, 0.9999, 1]
    assert list(map(percent, shares)) == ["0%", "under 0.1%", "10%", "over 99.9%", "100%"]
