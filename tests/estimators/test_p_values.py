"""A chosen rate of false alarms among good new rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcov
from jaxcov import attacks
from jaxcov._numerics.distributions import p_value_of, score_at, tabulate
from jaxcov.sklearn import RobustOutlierDetector
from tests.samples import KEY, SHAPE, gaussian, slow
from tests.test_stored import opened

N, D = SHAPE
LAWS = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 0.7, shape),
    "Student": lambda rng, shape: (
        rng.standard_normal(shape) / np.sqrt(rng.chisquare(5, (shape[0], 1)) / 5)
    ),
    "a flag": lambda rng, shape: np.c_[
        rng.random(shape[0]) < 0.3, rng.standard_normal((shape[0], shape[1] - 1))
    ],
}


def ratios(estimate, law="Gaussian", shape=SHAPE, spoil=lambda x: x, fits=4):
    """The share of new rows that is flagged, over the 1% and the 5% that were asked for."""
    rng, p_values = np.random.default_rng(0), []
    for _ in range(fits):
        fit = estimate(spoil(LAWS[law](rng, shape)))
        p_values += [fit.p_values(LAWS[law](rng, (N, shape[1]))) for _ in range(2)]
    return [np.mean(np.array(p_values) <= rate) / rate for rate in (0.01, 0.05)]


def assert_calibrated(found):
    assert 0.6 < found[0] < 1.6, found
    assert 0.75 < found[1] < 1.3, found


# Beside a flag, rows that leave no gap are kept.
@pytest.mark.parametrize(
    ("law", "attack"),
    [(law, attack) for law in LAWS for attack in (None, attacks.shell)]
    + [(law, attacks.hidden_direction) for law in LAWS if law != "a flag"],
)
def test_the_rate_holds_for_any_shape_and_under_attack(law, attack):
    def spoil(x):
        first = int(law == "a flag")  # which stays one
        return x if attack is None else np.c_[x[:, :first], attack(KEY, x[:, first:], 0.1).x]

    assert_calibrated(ratios(jaxcov.robust_covariance, law, spoil=spoil))


@pytest.mark.parametrize("model", ["gaussian", slow("general")])
def test_the_rate_holds_where_fitted_rows_score_far_lower_than_new_ones(model):
    found = ratios(lambda x: jaxcov.robust_covariance(x, model=model), shape=(120, 25), fits=16)
    assert_calibrated(found)


@pytest.mark.slow
def test_the_rate_holds_for_the_elliptical_model():
    assert_calibrated(ratios(lambda x: jaxcov.robust_covariance(x, model="elliptical"), "Student"))


@pytest.mark.parametrize("shape", [SHAPE, slow((120, D))])
def test_the_rate_holds_after_holes(shape):
    rng = np.random.default_rng(1)

    def spoil(x):
        # With the same missing cells and key, all the fits would share one draw, and average
        # nothing.
        return np.where(rng.random(shape) < 0.25, np.nan, x)

    def use(x):
        return jaxcov.robust_covariance(x, incomplete="use")

    assert_calibrated(ratios(use, shape=shape, spoil=spoil, fits=4 if shape == SHAPE else 24))


@pytest.mark.parametrize("rank", [3, slow(20)])
@pytest.mark.parametrize("decay", [0, 0.5])
def test_components_hold_their_rate_and_both_cutoffs(rank, decay):
    rng, scales, shares = np.random.default_rng(0), np.arange(1, 53) ** -float(decay), []
    for _ in range(8):
        fit = jaxcov.robust_pca(scales * rng.standard_normal((500, 52)), rank)
        new = scales * rng.standard_normal((N, 52))
        beyond = (
            fit.distance_within(new) > fit.within_cutoff,
            fit.distance_from(new) > fit.from_cutoff,
        )
        shares.append(np.mean([*beyond, fit.predict_outliers(new, false_alarm_rate=0.025)], 1))
    assert_allclose(np.mean(shares, 0), 0.025, rtol=0.5)
    assert fit.predict_outliers(new).mean() < 0.005 < 0.99 < fit.predict_outliers(3 * new).mean()


def test_gaussian_p_values_are_those_of_hotellings_law():
    fit, new = jaxcov.robust_covariance(gaussian()), 1.2 * gaussian(seed=1)
    statistic = np.asarray(fit.mahalanobis(new)) * N * (N - D) / (D * (N + 1) * (N - 1))
    exact = stats.f.sf(statistic, D, N - D)
    assert_allclose(np.asarray(fit.p_values(new))[exact > 1e-5], exact[exact > 1e-5], rtol=0.06)


@pytest.fixture(scope="module", params=["Gaussian", "lognormal"])
def fit(request):
    x = LAWS[request.param](np.random.default_rng(0), SHAPE)
    return jaxcov.robust_covariance(np.asarray(attacks.shell(KEY, x, 0.1).x))


def test_p_values_rank_as_scores_do_however_far_out(fit):
    new = (np.geomspace(0.1, 1e6, N)[:, None] * gaussian(seed=1)).astype(np.float32)
    new[0, 0] = np.nan
    scores, p = np.asarray(fit.outlier_scores(new)), np.asarray(fit.p_values(new))
    assert np.isnan(p[0])
    assert (np.diff(p[1:][np.argsort(scores[1:])]) <= 0).all()
    assert 0 < p[1:].min() < 1e-9
    assert_array_equal(fit.predict_outliers(new, false_alarm_rate=0.05), ~(p > 0.05))


def test_they_survive_storing_jit_and_vmap(fit, tmp_path):
    new = np.abs(gaussian(seed=1))
    fit.save(tmp_path / "fit")
    for back in jaxcov.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert_array_equal(back.p_values(new), fit.p_values(new))

    def judge(fit, rate):
        return fit.p_values(new), fit.predict_outliers(new, false_alarm_rate=rate)

    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), fit)
    p, alarms = jax.jit(jax.vmap(judge))(batch, jnp.array([0.01, 0.5, -1]))
    assert_allclose(p[1], fit.p_values(new), rtol=2e-3)
    assert_array_equal(alarms, [p[0] <= 0.01, p[1] <= 0.5, np.ones(N, bool)])


@pytest.mark.parametrize("rate", [0, 1, -0.1, 5, np.nan])
def test_a_rate_out_of_range_is_named(fit, rate):
    with pytest.raises(ValueError, match="false_alarm_rate must be between 0 and 1"):
        fit.predict_outliers(gaussian(), false_alarm_rate=rate)


def test_a_rate_beyond_the_rows_is_called_an_extrapolation(fit):
    with pytest.warns(UserWarning, match="extrapolation"):
        fit.predict_outliers(gaussian(), false_alarm_rate=1e-5)


def test_an_earlier_releases_fit_gives_them_or_asks_for_a_refit():
    for release in "c16f30e", "c479677":
        fit = opened(release, "gaussian")
        new = np.random.default_rng(0).multivariate_normal(
            fit.precise_location(), fit.covariance, N
        )
        assert 0.02 < np.mean(fit.p_values(new) <= 0.05) < 0.08
    for case in "groups", "components":
        fit = opened("c479677", case)
        with pytest.raises(ValueError, match="Fit the rows again"):
            fit.p_values(np.asarray(fit.location)[None])


@given(st.integers(0, 1000), st.floats(1e-12, 0.9))
def test_the_cutoff_for_a_rate_has_that_p_value(seed, rate):
    scores = np.random.default_rng(seed).gumbel(size=500).astype(np.float32)
    table = tabulate(scores, np.ones(500, np.float32))
    assert_allclose(p_value_of(table, score_at(table, rate)), rate, rtol=1e-3)


def test_a_score_that_many_rows_share_is_no_alarm():
    scores = np.repeat(np.float32([0, 1]), [400, 100])
    table = tabulate(scores, np.ones(500, np.float32))
    assert p_value_of(table, scores[-1]) > 0.15


def test_the_detector_takes_a_rate():
    x, new = np.exp(gaussian() / 2), np.exp(gaussian(seed=1) / 2)
    detector = RobustOutlierDetector(false_alarm_rate=0.05).fit(x)
    expected = detector.result_.predict_outliers(new, false_alarm_rate=0.05)
    assert_array_equal(detector.predict(new) == -1, expected)
    with pytest.raises(ValueError, match="contamination or false_alarm_rate"):
        RobustOutlierDetector(false_alarm_rate=0.05, contamination=0.1).fit(x)
