"""The gap test, on tables whose own classes and tails compete with the planted rows."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import jaxcov
from jaxcov import attacks
from tests.samples import padded

DIGITS = PCA(16, svd_solver="full").fit_transform(load_digits().data).astype(np.float32)


def is_removed(rows, seed, share, distance, spread):
    x, bad = attacks.point_mass(jax.random.key(seed), rows, share, distance=distance, spread=spread)
    flagged = np.asarray(jaxcov.robust_covariance(x, model="general").outliers)
    return flagged[bad].mean() > 0.9 and flagged[~bad].mean() < 0.02


@pytest.mark.parametrize(("distance", "least"), [(6.0, 11), (8.0, 12)])
def test_a_compact_group_is_found_although_its_rows_are_short(distance, least):
    assert sum(is_removed(DIGITS, seed, 0.1, distance, 0.5) for seed in range(12)) >= least


def test_the_tail_on_the_other_side_does_not_hide_a_group():
    rng = np.random.default_rng(0)
    student = rng.standard_normal(DIGITS.shape) / np.sqrt(rng.chisquare(6, (len(DIGITS), 1)) / 6)
    assert sum(is_removed(student, seed, 0.03, 10.0, 1.0) for seed in range(12)) >= 10


def test_a_tables_own_classes_are_kept():
    for seed in range(12):
        x = padded(np.random.default_rng(seed).permutation(DIGITS)[:1650], len(DIGITS))
        assert jaxcov.robust_covariance(x, model="general").outliers[:1650].mean() < 0.01


def test_a_tables_own_groups_do_not_use_up_the_budget_before_one_of_twice_their_harm():
    for seed in range(10):
        x = np.random.default_rng(seed).standard_normal(DIGITS.shape).astype(np.float32)
        x[200:330, 0] += 7.5
        x[330:460, 1] += 7.5
        x[:170, 15] += 10
        assert jaxcov.robust_covariance(x, model="general").outliers[:170].mean() > 0.95
