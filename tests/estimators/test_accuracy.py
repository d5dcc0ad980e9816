import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import jaxcov
from jaxcov import attacks, paper
from jaxcov._numerics.lanczos import lanczos
from tests.samples import (
    KEY,
    attacked,
    dense_top_eigenvalue,
    excess,
    gaussian,
    own_error,
    root_with,
)

pytestmark = pytest.mark.optimised

LARGE = (10_000, 32)
ATTACKS = {
    name: getattr(attacks, name)
    for name in ["far_cluster", "shell", "many_directions", "hidden_direction", "hard_instance"]
} | {
    "zeros": attacks.point_mass,
    "inflate": attacks.inflate,
    "ladder": attacks.ladder,
    "deflate": functools.partial(attacks.inflate, factor=0.6),
    "inner mass": functools.partial(attacks.point_mass, distance=2.0),
    "loose cluster": functools.partial(attacks.point_mass, distance=4.0, spread=0.7),
    "astronomic": functools.partial(attacks.far_cluster, distance=1e30),
}


@pytest.mark.parametrize("name", ATTACKS)
def test_the_excess_is_small_and_the_certificate_true(name):
    x, bad = attacked(ATTACKS[name], LARGE)
    fit = jaxcov.robust_covariance(x)
    assert excess(fit.covariance, x, bad) <= 0.25
    assert own_error(np.cov(x.T), x[~bad]) > 2 * own_error(fit.covariance, x[~bad])
    assert fit.status == jaxcov.Status.OK
    assert fit.weights[~bad].mean() > 0.97
    exact = dense_top_eigenvalue(x, fit.weights)
    assert 0.9 * exact <= fit.certificate.eigenvalue <= 1.001 * exact
    assert exact <= 1.1 * fit.certificate.threshold
    kept = np.asarray(fit.weights) > 0
    expected = np.cov(x[kept].T, aweights=np.asarray(fit.weights)[kept])
    np.testing.assert_allclose(fit.covariance, expected, atol=1e-4)


def test_the_attack_on_fourth_moments_stays_within_the_error_bound():
    x, bad = attacked(attacks.matched, LARGE)
    fit = jaxcov.robust_covariance(x)
    assert excess(fit.covariance, x, bad) <= 2
    assert own_error(fit.covariance, x[~bad]) <= fit.error_bound < 2


@pytest.mark.parametrize("eps", [0.01, 0.2, 0.45])
@pytest.mark.parametrize("seed", range(3))
def test_clean_rows_cost_nothing(eps, seed):
    root = root_with(np.geomspace(1, 100, 32))
    x = (gaussian(LARGE, seed) @ root).astype(np.float32)
    fit = jaxcov.robust_covariance(x, eps)
    estimates = np.stack([fit.covariance, np.cov(x.T)])
    ours, plain = jaxcov.metrics.multiplicative_error(estimates, root.T @ root)
    assert ours <= 1.02 * plain
    assert fit.outliers.mean() <= 0.005
    assert fit.certified


@pytest.mark.parametrize("name", ["shell", "hidden_direction", "ladder", "hard_instance"])
@pytest.mark.parametrize("mean", [0.0, 1e4])
def test_conditioning_and_the_mean_do_not_matter(name, mean):
    x, bad = attacked(ATTACKS[name], LARGE)
    root = root_with(np.geomspace(1, 1e4, 32))
    moved = (x @ root + mean).astype(np.float32)
    skewed = excess(jaxcov.robust_covariance(moved).covariance, moved, bad, truth=root.T @ root)
    assert skewed == pytest.approx(excess(jaxcov.robust_covariance(x).covariance, x, bad), abs=0.06)


@pytest.mark.parametrize("name", ["shell", "many_directions", "hidden_direction"])
def test_scores_rank_bad_rows_of_ordinary_length_first_in_new_rows_too(name):
    x, bad = attacked(ATTACKS[name], (20_000, 32))
    fit = jaxcov.robust_covariance(x[:10_000])
    for part in (slice(10_000), slice(10_000, None)):
        scores, labels = np.asarray(fit.outlier_scores(x[part])), bad[part]
        pairs = labels.sum() * (~labels).sum()
        assert mannwhitneyu(scores[labels], scores[~labels]).statistic / pairs >= 0.99
        assert fit.predict_outliers(x[part])[~labels].mean() < 0.005


def test_a_tight_cluster_is_removed_although_heavy_tails_want_the_whole_budget():
    x = gaussian(LARGE) / np.sqrt(np.random.default_rng(1).chisquare(4, (10_000, 1)) / 4)
    x, bad = attacks.point_mass(KEY, x, 0.05, distance=4.0, spread=0.05)
    fit = jaxcov.robust_covariance(x, model="gaussian")
    assert fit.weights[bad].mean() <= 0.1
    assert fit.weights.mean() >= 0.8 - 1e-5
    assert 'model="general"' in fit.status.message


@pytest.mark.parametrize("name", ["far_cluster", "shell", "hidden_direction"])
def test_a_pilot_sample_loses_nothing_when_the_bad_rows_come_first(name):
    x, bad = attacked(ATTACKS[name], (70_000, 6))
    order = np.argsort(~bad)
    fit = jaxcov.robust_covariance(x[order])
    assert excess(fit.covariance, x, bad) <= 0.25
    assert fit.certificate.eigenvalue <= 1.001 * dense_top_eigenvalue(x[order], fit.weights)


def test_both_sides_of_an_axis_are_thinned_in_one_round_and_new_rows_rejected_on_both():
    x, bad = attacked(attacks.hidden_direction, LARGE)
    fit = jaxcov.robust_covariance(x)
    first, second = fit._scorer.rejection.regions.matrices[:2]
    np.testing.assert_array_equal(first, second)
    assert fit.predict_outliers(x[bad]).mean() > 0.99
    np.testing.assert_array_equal(fit.predict_outliers(x), fit.outliers)


def test_an_attack_with_many_parts_takes_few_rounds():
    fits = [
        jaxcov.robust_covariance(attacked(attacks.many_directions, LARGE, seed=seed)[0])
        for seed in range(4)
    ]
    assert [fit.status.name for fit in fits] == ["OK"] * 4
    assert np.mean([fit._scorer.rejection.regions.used for fit in fits]) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2500, 256), (5000, 512)])
def test_clean_rows_are_left_alone_with_ten_to_a_column(shape):
    assert all(jaxcov.robust_covariance(gaussian(shape, s)).weights.min() == 1 for s in range(6))


@pytest.mark.slow
def test_an_attack_with_many_parts_in_a_long_table_is_undone_or_reported():
    for seed in range(3):
        x, bad = attacked(attacks.many_directions, (70_000, 64), eps=0.05, seed=seed)
        auto, named = (jaxcov.robust_covariance(x, 0.05, model=m) for m in ("auto", "gaussian"))
        assert named.status == jaxcov.Status.OK
        assert excess(named.covariance, x, bad, 0.05) <= 0.05
        assert auto.weights[~bad].mean() > 0.98
        is_reported = auto.status.has(jaxcov.Status.AMBIGUOUS)
        assert excess(auto.covariance, x, bad, 0.05) <= (0.6 if is_reported else 0.05)


@pytest.mark.parametrize(("shape", "copies"), [((1_000_001, 24), 1), ((200_001, 64), 1)])
@pytest.mark.slow
def test_reading_in_blocks_saves_copies_of_the_table(shape, copies):
    x, bad = attacked(attacks.hidden_direction, shape)
    program = jax.jit(lambda x: jaxcov.robust_covariance(x, model="gaussian")).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < (copies + 0.75) * x.nbytes
    fit = program(x)
    assert excess(fit.covariance, x, bad) <= 0.25
    assert fit.certified
    whole = paper.outer_products(fit.whiten(x)).covariance(fit.weights)
    top = lanczos(whole, jnp.asarray(gaussian((shape[1] + 1,) * 2)), steps=16).values[0]
    assert 0.95 * top <= fit.certificate.eigenvalue <= 1.005 * top


@pytest.mark.parametrize("eps", [0.2, 0.3, 0.4])
@pytest.mark.parametrize("radius", [3.0, 4.0])
def test_one_direction_is_held_at_large_eps(eps, radius):
    x, bad = attacked(attacks.hidden_direction, (10_000, 16), eps, radius=radius)
    assert excess(jaxcov.robust_covariance(x, eps).covariance, x, bad, eps) <= 0.6
    assert excess(np.cov(x.T), x, bad, eps) > 4


@pytest.mark.slow
def test_more_starts_reach_the_attack_on_fourth_moments():
    for seed in range(3):
        x, bad = attacked(attacks.matched, (10_000, 16), seed=seed)
        fit = jaxcov.robust_covariance(x, solver=jaxcov.Filter(starts=512))
        assert excess(fit.covariance, x, bad) <= 0.5 < 1.5 < excess(np.cov(x.T), x, bad)


@pytest.mark.parametrize("attack", [attacks.matched, attacks.hidden_direction, attacks.shell])
def test_redundant_columns_blunt_no_search(attack):
    for seed in range(3):
        x, bad = attacked(attack, (10_000, 6), seed=seed)
        fit = jaxcov.robust_covariance(
            np.hstack([x, x, x[:, :3] - x[:, 3:], np.ones_like(x[:, :1])])
        )
        assert fit.rank == 6
        assert excess(fit.covariance[:6, :6], x, bad) <= 0.25
        assert fit.weights[~bad].mean() > 0.97
        assert fit.products < 1.5 * jaxcov.robust_covariance(x).products


@pytest.mark.slow
def test_a_pilot_sample_of_padding_alone_is_survived():
    x = np.full((70_000, 6), np.nan, np.float32)
    x[:30] = 100 + gaussian((30, 6))
    np.testing.assert_allclose(jaxcov.robust_covariance(x).covariance, np.cov(x[:30].T), atol=1e-3)


def test_far_rows_cost_the_good_rows_next_to_nothing():
    lost = []
    for seed in range(40):
        x, bad = attacked(attacks.far_cluster, seed=seed)
        lost.append(np.sum(1 - jaxcov.robust_covariance(x).weights[~bad]))
    assert np.mean(lost) < 1.5


def test_a_known_mean_is_used():
    x, bad = attacked(attacks.shell)
    fit = jaxcov.robust_covariance(x, assume_centered=True)
    assert not fit.location.any()
    np.testing.assert_allclose(fit.covariance, x[~bad].T @ x[~bad] / (~bad).sum(), atol=0.02)
    plain = jaxcov.robust_covariance(x + 1, 0.0, assume_centered=True)
    np.testing.assert_allclose(plain.covariance, (x + 1).T @ (x + 1) / len(x), atol=1e-4)


def tyler(x):
    shape = np.eye(x.shape[1])
    for _ in range(30):
        shape = (x.T / np.einsum("ni,ij,nj->n", x, np.linalg.inv(shape), x)) @ x
        shape /= np.trace(shape)
    return shape


@pytest.mark.parametrize(
    "name", ["far_cluster", "shell", "many_directions", "hidden_direction", "zeros"]
)
@pytest.mark.parametrize("freedom", [2.5, 5])
def test_the_elliptical_model_matches_tyler_on_the_good_rows(name, freedom):
    x, bad = attacked(ATTACKS[name], LARGE)
    x[~bad] /= np.sqrt(np.random.default_rng(1).chisquare(freedom, ((~bad).sum(), 1)) / freedom)
    fit = jaxcov.robust_covariance(x, model="elliptical")
    ours, best = jaxcov.metrics.shape_error(np.stack([fit.covariance, tyler(x[~bad])]), np.eye(32))
    assert ours <= 1.15 * best < jaxcov.metrics.shape_error(np.cov(x.T), np.eye(32))


def test_the_elliptical_scale_is_right_for_gaussian_rows():
    x = 3 * gaussian(LARGE) + 7
    x[0] = 1e6
    fit = jaxcov.robust_covariance(x, model="elliptical")
    np.testing.assert_allclose(fit.covariance, np.cov(x[1:].T), atol=0.09)
    np.testing.assert_allclose(fit.location, x[1:].mean(0), atol=0.02)
    assert np.flatnonzero(fit.predict_outliers(x)).tolist() == [0]
    assert fit.outliers[0]


@pytest.mark.slow
def test_the_learning_adversary_learns_and_is_held():
    clean = gaussian((10_000, 24))
    results = [
        attacks.learned(KEY, clean, 0.1, starts=2, steps=25),
        attacks.inflate(KEY, clean, 0.1),
    ]
    found, fixed = (
        excess(jaxcov.robust_covariance(x).covariance, *jax.device_get((x, bad)))
        for x, bad in results
    )
    assert fixed + 0.5 < found <= 2.5
    x, bad = jax.device_get(results[0])
    fit = jaxcov.robust_covariance(x)
    assert own_error(fit.covariance, x[~bad]) <= fit.error_bound < np.inf
    np.testing.assert_array_equal(results[0].x[~results[0].bad], clean[~results[0].bad])
