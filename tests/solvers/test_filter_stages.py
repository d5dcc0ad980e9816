import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import attacks
from jaxcov._numerics.quantiles import both_tails
from jaxcov._operator.certificate import certify, gaussian_edge
from jaxcov._operator.whitening import column_scaling, fit_whitening, whiten
from jaxcov._solvers.filter.gaps import most_harm
from jaxcov._solvers.filter.ica import least_gaussian_direction
from jaxcov._solvers.filter.scores import POINTS, choose_scores, dense_points
from jaxcov._solvers.filter.tails import summarise
from jaxcov._solvers.problem import make_problem
from jaxcov._solvers.rejection import extended, score_by
from jaxcov._solvers.start import shortest_rows
from tests.samples import KEY, attacked, dense_top_eigenvalue, gaussian, optimised, root_with

ONES = jnp.ones(2000)


def frame_of(x, weights=ONES):
    problem = make_problem(jnp.asarray(x, jnp.float32), jnp.float32(0.1), KEY, centered=False)
    return fit_whitening(problem.x, weights, column_scaling(problem.columns), centered=False)[0]


@optimised
def pursuit(y, projector, top, noise):
    n, rank = jnp.float32(len(y)), jnp.trace(projector)
    return least_gaussian_direction(y, jnp.ones(len(y)) / n, n, projector, rank, top, noise)


@jax.jit
def harm_bound(x, columns, frame, points, size):
    scores = choose_scores(columns, 0 * columns.scale, frame, jnp.float32(8), jnp.eye(8), points)
    tails = both_tails(scores.histograms(extended(x, columns), ONES))
    return most_harm(summarise(tails, ONES.sum()), scores, size)


def test_the_start_drops_a_far_cluster_whatever_the_units():
    x, bad = attacked(attacks.far_cluster)
    x = (x * np.geomspace(1e-6, 1e6, 8)).astype(np.float32)
    np.testing.assert_array_equal(
        shortest_rows(make_problem(x, jnp.float32(0.1), KEY, centered=False), 0.1), ~bad
    )


@pytest.mark.parametrize(("smallest", "rank"), [(1, 8), (1e-8, 8), (0, 6)])
def test_the_whitening_is_exact_on_its_range(smallest, rank):
    x = (gaussian() @ root_with([1] * 6 + [smallest] * 2)).astype(np.float32)
    frame = frame_of(x)
    assert frame.rank == rank
    np.testing.assert_allclose(
        np.cov((whiten(x, frame) @ frame.projector).T, bias=True), frame.projector, atol=2e-3
    )


@pytest.mark.parametrize(("eps", "passes"), [(0.0, True), (0.1, False)])
def test_the_spectral_test_measures_the_dense_eigenvalue(eps, passes):
    x, _ = attacked(attacks.hidden_direction, eps=eps)
    frame = frame_of(x)
    ritz, threshold = certify(KEY, whiten(x, frame), ONES, frame, centered=False)
    assert ritz.values[0] == pytest.approx(dense_top_eigenvalue(x, ONES), rel=5e-3)
    assert (ritz.values[0] <= threshold) == passes


@pytest.mark.parametrize("shape", [(50, 5), (200, 2), (200, 8), (2000, 3), (2000, 8)])
def test_the_threshold_is_just_above_clean_rows(shape):
    values = [
        dense_top_eigenvalue(gaussian(shape, seed), np.ones(shape[0])) for seed in range(1000)
    ]
    threshold = gaussian_edge(*jnp.asarray(shape, jnp.float32), centered=False)
    assert np.quantile(values, 0.97) < threshold < 1.15 * max(values)


@pytest.mark.parametrize("distance", [0.0, 2.0, 9.0])
def test_a_planted_cluster_gets_a_dense_point(distance):
    x, bad = attacked(attacks.point_mass, eps=0.04, distance=distance, spread=0.02)
    points = jax.jit(dense_points)(np.c_[x, np.ones(len(x), "f4")], ONES, 8.0)
    assert np.linalg.norm(points - x[bad].mean(0), axis=1).min() < 0.2


@pytest.mark.parametrize("rank", [8, 5])
@pytest.mark.parametrize("planted", [False, True])
def test_the_pursuit_finds_a_skewed_direction_only_if_there_is_one(planted, rank):
    x = gaussian()
    x[: 200 * planted, 0] = 2.5
    x[:, rank:] = 0
    frame = frame_of(x)
    direction, found = pursuit(whiten(x, frame), frame.projector, jnp.eye(8), gaussian((9, 33)))
    assert found == planted
    assert not planted or abs(direction[0]) > 0.95


@pytest.mark.parametrize("seed", range(4))
def test_the_pursuit_does_not_take_rows_that_it_has_lined_up_for_an_attack(seed):
    x = gaussian((1000, 100), seed)
    frame, noise = frame_of(x, ONES[:1000]), gaussian((101, 125))
    assert not pursuit(whiten(x, frame), frame.projector, jnp.eye(100), noise)[1]


def test_the_pursuit_finds_a_group_on_one_side_in_many_columns():
    for seed in range(10):
        x = gaussian((2000, 40), seed)
        x[:200, 0] = 4
        x = (x - x.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T.astype(np.float32)
        direction, found = pursuit(
            x, np.eye(40), gaussian((40, 40), seed), gaussian((41, 65), seed)
        )
        assert found
        assert abs(direction[0]) > 0.9


def test_the_pursuit_finds_most_attacks_that_keep_the_kurtosis():
    x = attacked(attacks.matched, (10_000, 12))[0]
    x = (x - x.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T.astype(np.float32)
    starts = [(gaussian((12, 12), seed), gaussian((13, 37), seed)) for seed in range(200)]
    found = [pursuit(x, np.eye(12), *start)[1] for start in starts]
    assert np.mean(found) > 0.78


@pytest.mark.parametrize("distance", [0, 4, 15, 1e4])
@pytest.mark.parametrize("size", [1, 10, 200])
def test_no_cut_does_more_harm_than_its_bound(size, distance):
    x = gaussian().copy()
    x[:size, 0] += distance
    columns, frame = make_problem(x, jnp.float32(0.1), KEY, centered=False).columns, frame_of(x)
    points = gaussian((POINTS, 8), 1)
    bound = harm_bound(x, columns, frame, points, jnp.float32(size))
    left = np.linalg.eigvalsh(np.cov(np.asarray(whiten(x, frame), float)[size:].T, bias=True))
    harm = np.expm1(np.linalg.norm(np.log(left)))
    assert harm <= bound
    assert size > 10 or distance > 4 or bound < 0.3


def test_every_scores_histogram_counts_the_rows_that_its_region_holds():
    x = np.float32(np.exp(0.4 * gaussian()) @ root_with(np.arange(1, 9)))
    columns = make_problem(x, jnp.float32(0.1), KEY, centered=False).columns
    rows, form = extended(x, columns), np.diag(np.linspace(-0.5, 0.6, 8, dtype="f4"))

    @jax.jit
    def both_ways(frame, points):
        scores = choose_scores(columns, 0 * columns.scale, frame, jnp.float32(8), form, points)
        tails = both_tails(scores.histograms(rows, ONES))
        borders, counted = tails.past(tails.quantiles(jnp.float32([300]))[0, ..., None])

        def held(tail, border):
            matrix, sign, border = scores.region(tail, border)
            return jnp.sum(sign * score_by(matrix, rows) > border)

        return counted.ravel(), jax.vmap(held)(jnp.arange(borders.size), borders.ravel())

    counted, held = both_ways(frame_of(x), gaussian((POINTS, 8), 1))
    assert counted.min() > 200
    np.testing.assert_allclose(held, counted, atol=1)
