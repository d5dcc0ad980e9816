"""Which rows the default calls outliers: gross values, groups, and what eps has to do with it."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import Status, attacks
from jaxcov._solvers.rejection import extended
from jaxcov.sklearn import RobustCovariance, RobustOutlierDetector
from tests.samples import SHAPE, attacked, gaussian, own_error, student

N, D = SHAPE
CLEAN = gaussian().astype(float)
SKEWED = np.exp(0.4 * CLEAN)


def named_eps(fit):
    return float(re.search(r"eps=([\d.]+) removes them", fit.status.message)[1])


@pytest.mark.parametrize(("ones", "wrong"), [(0.02, 60), (0.05, 180), (0.5, 1)])
def test_a_code_in_a_column_of_flags_goes_and_the_rare_value_stays(ones, wrong):
    x = CLEAN.copy()
    x[:, -1] = np.random.default_rng(0).random(N) < ones
    x[:wrong, -1] = 999
    fit = jaxcov.robust_covariance(x)
    assert np.flatnonzero(fit.outliers).tolist() == list(range(wrong))
    assert own_error(fit.covariance, x[wrong:]) < 0.01


@given(st.floats(3, 300), st.sampled_from([1, 20, 190]), st.booleans())
def test_values_of_any_size_leave_no_trace(exponent, wrong, is_skewed):
    x = (SKEWED if is_skewed else CLEAN).copy()
    x[:wrong, 2] = -(10**exponent)
    fit = jaxcov.robust_covariance(x)
    assert fit.outliers[:wrong].all()
    assert own_error(fit.covariance, x[wrong:]) < 0.1


def test_gross_values_go_although_they_are_a_little_more_than_eps():
    x = SKEWED.copy()
    x[:260, 0] = -999
    fit = jaxcov.robust_covariance(x)
    assert own_error(fit.covariance, x[260:]) < 0.1


def test_the_tails_of_lognormal_columns_are_not_cut():
    for seed in range(20):
        assert jaxcov.robust_covariance(np.exp(gaussian(seed=seed))).outliers.sum() <= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_ramp_in_heavy_tailed_rows_is_cut(seed):
    x, rng = student(5, seed=seed), np.random.default_rng(seed)
    x[:190] += rng.uniform(0, 35, (190, 1)) * np.full(D, D**-0.5)
    assert own_error(np.cov(x.T), x[190:]) > 15
    assert own_error(jaxcov.robust_covariance(x).covariance, x[190:]) < 1


@pytest.mark.parametrize("x", [CLEAN, SKEWED], ids=["gaussian", "skewed"])
@pytest.mark.parametrize("size", [300, 500, 800])
def test_a_group_larger_than_eps_stays_and_the_eps_that_is_named_removes_it(x, size):
    x = x + 12 * x.std() * (np.arange(N) < size)[:, None] * np.eye(D)[0]
    fit = jaxcov.robust_covariance(x)
    assert fit.status.has(Status.GROUPS)
    assert own_error(fit.covariance, x) < 0.1
    assert size / N <= named_eps(fit) <= 1.1 * size / N + 0.01
    again = jaxcov.robust_covariance(x, named_eps(fit))
    assert again.outliers[:size].all()
    assert own_error(again.covariance, x[size:]) < 0.2


def test_the_eps_that_is_named_for_a_gross_group_leaves_nothing_to_report():
    x = CLEAN + 40 * (np.arange(N) < 500)[:, None]
    again = jaxcov.robust_covariance(x, named_eps(jaxcov.robust_covariance(x)))
    assert np.flatnonzero(again.outliers).tolist() == list(range(500))
    assert again.status == Status.OK


@given(st.integers(0, 100), st.sampled_from([30, 60, 100, N]), st.booleans())
def test_a_larger_eps_keeps_the_outliers_of_a_smaller_one(seed, rows, is_skewed):
    x = np.random.default_rng(seed).permutation(SKEWED if is_skewed else CLEAN)[:rows]
    x[: rows // 20, 0] += 15
    x[-(rows // 6) :, 1] -= 20 * x[:, 1].std()
    earlier, bad = (
        np.zeros(rows, bool),
        (np.arange(rows) + rows // 6) % rows < rows // 6 + rows // 20,
    )
    for eps in (0.05, 0.15, 0.25, 0.35, 0.45):
        found = np.asarray(jaxcov.robust_covariance(x, eps).outliers)
        assert found[earlier].all()
        earlier = found & bad
    assert earlier[bad].all()


@pytest.mark.parametrize("rows", [CLEAN, SKEWED, student(6)], ids=["gaussian", "skewed", "heavy"])
@pytest.mark.parametrize(
    "attack", [attacks.far_cluster, attacks.hidden_direction, attacks.smear, attacks.ladder]
)
def test_the_fit_its_predictions_and_scikit_learn_flag_the_same_rows(rows, attack):
    x = np.asarray(attack(jax.random.key(0), rows, 0.08).x)
    fit = jaxcov.robust_covariance(x)
    np.testing.assert_array_equal(fit.predict_outliers(x), fit.outliers)
    np.testing.assert_array_equal(fit.outlier_scores(x) > fit.score_cutoff, fit.outliers)
    np.testing.assert_array_equal(RobustOutlierDetector().fit_predict(x) == -1, fit.outliers)
    np.testing.assert_array_equal(~RobustCovariance().fit(x).support_, fit.outliers)


@given(
    st.integers(0, 100), st.sampled_from([0.6, 0.8, 0.9, 0.97]), st.integers(1, 3), st.booleans()
)
def test_a_column_that_is_mostly_zero_keeps_its_other_values(seed, zeros, count, is_lognormal):
    rng, x = np.random.default_rng(seed), CLEAN.copy()
    values = rng.lognormal(3, 0.8, (N, count)) if is_lognormal else rng.exponential(8, (N, count))
    x[:, :count] = values.round(1) * (rng.random((N, count)) > zeros)
    assert jaxcov.robust_covariance(x).outliers.mean() < 0.005


@pytest.mark.parametrize("value", [50, 5e6])
def test_the_one_value_that_differs_from_a_constant_is_an_outlier(value):
    x = CLEAN.copy()
    x[:, 0], x[7, 0] = 5, value
    assert np.flatnonzero(jaxcov.robust_covariance(x).outliers).tolist() == [7]


def test_a_table_that_is_read_in_blocks_has_the_same_fences(monkeypatch):
    """Its pass over the rows is skipped unless the histograms hold a row near a fence."""
    monkeypatch.setattr("jaxcov._numerics.blocks.BLOCK", 4096)
    x, flagged = gaussian((N, 13)).copy(), []  # a shape that no other test compiles
    for value in [*np.arange(5, 8, 0.1), -12]:
        x[7, 3] = value
        fit = jaxcov.robust_covariance(x, model="general")
        flagged.append(bool(fit.outliers[7]))
        rows = extended(x, fit._scorer.rejection)
        assert not np.any((fit._scorer.rejection.fences.overshoot(rows) > 1) & ~fit.outliers)
    assert (flagged[0], flagged[-2], flagged[-1]) == (False, True, True)


def test_a_hole_does_not_push_a_good_row_past_a_fence():
    x = CLEAN.copy()
    x[:, 0] += 300 * (np.arange(N) % 3 == 0)
    x[:200, 1:5] = np.nan
    x[0, 5] = 30
    assert np.flatnonzero(jaxcov.robust_covariance(x, incomplete="use").outliers).tolist() == [0]


def test_a_row_that_was_only_downweighted_is_no_outlier():
    x, _ = attacked(attacks.point_mass, distance=2.0, spread=0.5)
    fit = jaxcov.robust_covariance(x, model="gaussian")
    weights = np.asarray(fit.weights)
    assert np.sum((weights > 0) & (weights < 0.5)) > 20
    np.testing.assert_array_equal(fit.outliers, weights == 0)


def test_a_reading_that_is_odd_only_for_its_hour_ranks_high():
    rng, hour = np.random.default_rng(0), np.arange(N) % 24
    light = np.maximum(400 * np.sin(np.pi * (hour - 6) / 12), 0) * rng.uniform(0.5, 1, N)
    x = np.c_[hour, light + rng.random(N), rng.poisson(0.3 + 12 * (hour > 6)), np.zeros((N, D - 3))]
    nights = 24 * np.arange(5, 80, 15) + 3
    x[nights, 1:3] = np.c_[np.linspace(200, 400, 5), [15, 9, 18, 12, 16]]
    fit = jaxcov.robust_covariance(x)
    by_score, by_distance = (
        np.argsort(np.argsort(-np.asarray(measure(x))))[nights].max()
        for measure in (fit.outlier_scores, fit.mahalanobis)
    )
    assert by_score < 0.05 * N
    assert by_distance > 0.15 * N
