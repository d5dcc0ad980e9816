"""Where the default lies between the Gaussian model's answer and the general model's."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes

import jaxcov
from jaxcov import Status, attacks
from tests.corruptions import Corruption, excesses
from tests.samples import SHAPE, attacked, excess, gaussian, own_error, student

pytestmark = pytest.mark.optimised

N, D = SHAPE
LONG = (10_000, 8)
# The worst that tests/corruptions.py has found, for this loop and for earlier forms of it.
WORST = [
    (0.1, Corruption(0.34, 0.31, 0.67, 0.31, 0.16, 0.59, 0.95, 1.0, 0.92)),
    (0.1, Corruption(0.34, 0.33, 0.74, 0.29, 0.0, 0.56, 0.83, 1.0, 1.0)),
    (0.1, Corruption(0.52, 0.49, 0.71, 0.23, 0.37, 0.58, 0.28, 0.68, 0.89)),
    (0.2, Corruption(0.15, 0.59, 0.87, 0.0, 0.43, 0.8, 0.72, 0.4, 0.0)),
    (0.2, Corruption(0.51, 0.48, 0.5, 0.07, 0.3, 0.74, 1.0, 0.92, 0.89)),
    (0.03, Corruption(0.67, 0.01, 0.96, 0.45, 0.8, 0.12, 0.92, 0.0, 0.77)),
]
# What those add to the Gaussian model's excess, rounded up.
MOST_ADDED = {0.03: 3.0, 0.1: 4.5, 0.2: 7.5}


@pytest.mark.parametrize(("eps", "corruption"), WORST)
def test_the_worst_known_corruptions_cost_a_few_units_and_are_reported(eps, corruption):
    auto, named, status = excesses(corruption, LONG, eps)
    assert named < 1.5
    assert auto < named + MOST_ADDED[eps]
    assert status.has(Status.AMBIGUOUS)


@given(st.builds(Corruption, *[st.floats(0, 1)] * 9), st.sampled_from([0.03, 0.1, 0.2]))
def test_no_corruption_takes_the_default_far_from_the_gaussian_model(corruption, eps):
    auto, named, status = excesses(corruption, LONG, eps)
    assert auto < named + (MOST_ADDED[eps] if status.has(Status.AMBIGUOUS) else 1.5)


@pytest.mark.parametrize("attack", [attacks.smear, attacks.power_tail])
@pytest.mark.parametrize("choice", ["tail", "notch", "middle", "longest"])
def test_chosen_rows_do_not_talk_it_out_of_the_guarantee(attack, choice):
    x, bad = attacked(attack, LONG, replace=choice)
    auto, named = (jaxcov.robust_covariance(x, model=model) for model in ("auto", "gaussian"))
    found = excess(auto.covariance, x, bad)
    assert found < min(4, 0.75 * excess(np.cov(x.T), x, bad))
    assert found < excess(named.covariance, x, bad) + 1 or auto.status.has(Status.AMBIGUOUS)
    assert not named.status.has(Status.TOO_MANY_OUTLIERS)


@pytest.mark.parametrize("attack", [attacks.smear, attacks.shell, attacks.hidden_direction])
def test_a_plain_attack_is_not_ambiguous(attack):
    assert jaxcov.robust_covariance(attacked(attack, LONG)[0]).status == Status.OK


def test_an_ambiguous_status_says_by_how_much_and_how_to_choose(tmp_path):
    x = attacked(attacks.smear, LONG, replace="tail")[0]
    fit, thinned, unthinned = (
        jaxcov.robust_covariance(x, model=model) for model in ("auto", "gaussian", "general")
    )
    apart = jaxcov.metrics.multiplicative_error(unthinned.covariance, thinned.covariance)
    said = re.search(r"relative error of (\d+\.\d+)", fit.status.message)
    assert float(said[1]) == pytest.approx(float(apart), rel=0.1)
    assert 'model="gaussian"' in fit.status.message
    assert not fit.certified
    assert fit.status == sum(finding for finding in type(Status.OK) if fit.status.has(finding))
    kept = np.asarray(fit.weights)
    np.testing.assert_allclose(fit.covariance, np.cov(x.T, aweights=kept), atol=1e-4)
    fit.save(tmp_path / "fit")
    assert jaxcov.load(tmp_path / "fit").status.message == fit.status.message


@pytest.mark.parametrize(("freedom", "limit"), [(4, 0.1), (6, 0.1), (8, 0.3), (15, 0.3)])
def test_a_heavy_tail_is_left_alone_and_a_slight_one_loses_little(freedom, limit):
    x = student(freedom, SHAPE)
    auto, named = (jaxcov.robust_covariance(x, model=model) for model in ("auto", "gaussian"))
    assert own_error(auto.covariance, x) < min(limit, own_error(named.covariance, x))


def test_columns_with_slightly_heavy_tails_do_not_pass_for_an_attack_with_many_parts():
    tables = [np.random.default_rng(seed).standard_t(8, (10_000, 16)) for seed in range(3)]
    assert max(own_error(jaxcov.robust_covariance(x).covariance, x) for x in tables) < 0.1


@pytest.mark.parametrize("others", ["skewed", "heavy", "flags"])
def test_a_gross_value_is_flagged_whatever_the_other_columns_look_like(others):
    rng = np.random.default_rng(1)
    draw = {
        "skewed": lambda shape: rng.lognormal(size=shape),
        "heavy": lambda shape: rng.standard_t(2.5, shape),
        "flags": lambda shape: rng.random(shape) < 0.2,
    }[others]
    x, new = (np.c_[rng.standard_normal(N), draw((N, D - 1))] for _ in range(2))
    x[:3, 0] = [12, -12, 15]
    fit = jaxcov.robust_covariance(x)
    assert fit.outliers[:3].all()
    assert fit.predict_outliers(new).mean() < 0.01
    assert fit.predict_outliers(new + 10 * np.eye(D)[0]).mean() > 0.95


def test_a_price_with_an_extra_zero_is_gross_for_what_the_other_columns_predict():
    rng = np.random.default_rng(2)
    x, new = np.exp(0.6 * rng.standard_normal((2, N, 1)) + 0.12 * rng.standard_normal((2, N, D)))
    x[:5, 0] *= 10
    fit = jaxcov.robust_covariance(x)
    assert fit.outliers[:5].all()
    assert fit.outliers.mean() < 0.03
    assert fit.predict_outliers(new * (1 + 9 * np.eye(D)[0])).mean() > 0.9
    assert fit.predict_outliers(new).mean() < 0.03


def test_a_published_table_with_a_flag_is_not_thinned():
    x = load_diabetes(scaled=False).data
    for seed in range(3):
        fit = jaxcov.robust_covariance(x, key=jax.random.key(seed))
        assert not fit.status.has(Status.AMBIGUOUS)
        assert own_error(fit.covariance, x) < 0.01


@pytest.mark.slow
def test_a_batch_takes_each_tables_own_way():
    smeared = attacked(attacks.smear)[0]
    beside = np.column_stack([np.arange(N) % 3 == 0, smeared[:, 1:]])
    forged = attacked(attacks.smear, replace="tail")[0]
    tables = np.stack([smeared, beside, forged, np.exp(gaussian())]).astype(np.float32)
    fits = jax.jit(jax.vmap(jaxcov.robust_covariance))(tables)
    for number, x in enumerate(tables):
        single = jaxcov.robust_covariance(x)
        assert fits.status[number] == single.status
        np.testing.assert_allclose(fits.covariance[number], single.covariance, atol=0.02)
