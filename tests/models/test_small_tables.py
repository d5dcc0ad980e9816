import functools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcov
from jaxcov import Status, attacks
from tests.samples import SOLVERS, attacked, excess, gaussian, padded, slow

D = 25


@pytest.mark.parametrize("model", ["auto", "general"])
@pytest.mark.parametrize("n", [20, 28, 29, 30, 31, 35, 50, 79, 80, 120])
def test_gross_rows_go_at_every_length_and_no_others(n, model):
    x = gaussian((n, D), n)
    x[:2] += 10 * np.sign(gaussian((2, D)))
    fit = jaxcov.robust_covariance(x, model=model)
    assert fit.outliers[:2].all()
    assert fit.outliers[2:].sum() <= (n == 31)  # with d + 4 rows left, the fences can err
    assert set(np.argsort(-np.asarray(fit.outlier_scores(x)))[:2]) == {0, 1}
    assert (fit.model == "few rows") == (n <= D + 4)


@pytest.mark.parametrize("n", [20, 60, 120])
def test_clean_tables_are_seldom_flagged(n):
    fits = [jaxcov.robust_covariance(gaussian((n, 4), seed)) for seed in range(60)]
    assert np.mean([np.mean(np.asarray(fit.outliers)) for fit in fits]) <= 0.01


def test_the_tails_of_a_short_skewed_table_are_seldom_taken_for_a_group():
    tables = np.random.default_rng(0).exponential(size=(40, 60, 4))
    assert (
        np.mean([np.mean(np.asarray(jaxcov.robust_covariance(x).outliers)) for x in tables]) < 0.04
    )


def test_a_hidden_direction_is_found_in_most_tiny_tables():
    cases = [attacked(attacks.hidden_direction, (60, 4), seed=seed) for seed in range(40)]
    ours = [excess(jaxcov.robust_covariance(x).covariance, x, bad) for x, bad in cases]
    assert np.median(ours) < 0.5 < 3 < np.median([excess(np.cov(x.T), x, bad) for x, bad in cases])


@pytest.mark.parametrize("seed", range(5))
def test_a_cluster_that_masks_itself_is_removed_or_else_reported(seed):
    # It is off along the axis of least variance, so in no column does it stand out.
    x = gaussian((40, 4), seed)
    x[:10, 0] += 14
    x = 0.05 * x + gaussian((40, 1), seed + 9)
    fit = jaxcov.robust_covariance(x, 0.25)
    assert fit.outliers[:10].all()
    assert fit.outliers[10:].mean() <= 0.11
    assert set(np.argsort(-np.asarray(fit.outlier_scores(x)))[:10]) == set(range(10))
    for model in ("auto", "gaussian"):
        understated = jaxcov.robust_covariance(x, 0.05, model=model)
        assert understated.status.has(Status.GROUPS | Status.TOO_MANY_OUTLIERS)
        assert not understated.certified


ESTIMATORS = {
    "auto": jaxcov.robust_covariance,
    "general": functools.partial(jaxcov.robust_covariance, model="general"),
    "elliptical": functools.partial(jaxcov.robust_covariance, model="elliptical"),
    "centred and shrunk": functools.partial(
        jaxcov.robust_covariance, assume_centered=True, shrinkage=0.2
    ),
    "primal-dual": functools.partial(jaxcov.robust_covariance, solver=SOLVERS[1]),
    "additive": jaxcov.robust_covariance_additive,
    "crude": jaxcov.robust_covariance_crude,
    "mean": jaxcov.robust_mean,
    "holes": functools.partial(jaxcov.robust_covariance, incomplete="use"),
    "cells": jaxcov.robust_covariance_cellwise,
}
QUICK = ("auto", "general", "mean")


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in ESTIMATORS])
@given(n=st.integers(2, 128), seed=st.integers(0, 100), eps=st.sampled_from([0.05, 0.1, 0.3]))
@example(n=12, seed=0, eps=0.1)
@example(n=13, seed=0, eps=0.1)
def test_rows_of_nan_change_no_rule(name, n, seed, eps):
    x = gaussian((n, 8), seed)
    x[: n // 12] += 20
    plain, longer = ESTIMATORS[name](x, eps), ESTIMATORS[name](padded(x), eps)
    assert int(longer.status) == int(plain.status) | Status.NONFINITE_ROWS
    assert getattr(longer, "model", None) == getattr(plain, "model", None)
    np.testing.assert_allclose(np.asarray(longer.weights)[:n], plain.weights, atol=0.02)


def test_the_rows_that_a_large_eps_leaves_are_not_taken_for_heavy_tailed():
    for seed in range(40):
        x = gaussian((38, 4), seed)
        x[:15] += 20
        fit = jaxcov.robust_covariance(x, 0.45)
        assert (fit.model, fit.outliers[:15].all()) == ("gaussian", True)


@pytest.mark.slow
def test_a_few_gross_rows_do_not_make_the_others_non_gaussian():
    tables = [attacked(attacks.far_cluster, (30, 3), seed=seed) for seed in range(20)]
    fits = [jaxcov.robust_covariance(x) for x, _ in tables]
    assert all(
        np.asarray(fit.outliers)[bad].all() for fit, (_, bad) in zip(fits, tables, strict=True)
    )
    assert sum(fit.status == Status.OK and fit.model == "gaussian" for fit in fits) >= 15
