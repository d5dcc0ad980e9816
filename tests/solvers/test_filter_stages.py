import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import attacks
from jaxcov._numerics.whitening import column_frame, whiten
from jaxcov._operator.certificate import certify, gaussian_edge
from jaxcov._operator.frames import fit_frame
from jaxcov._solvers import nulls
from jaxcov._solvers.filter.clusters import densest_points
from jaxcov._solvers.filter.ica import least_gaussian_form
from jaxcov._solvers.problem import pose
from jaxcov._solvers.start import shortest_rows
from jaxcov._solvers.tail import tail_test
from tests.samples import KEY, attacked, dense_top_eigenvalue, gaussian, optimised, root_with

ONES = jnp.ones(2000)
SHAPE = nulls.Geometry(jnp.eye(8), jnp.float32(8), jnp.zeros((8, 8)))


def frame_of(x, weights=ONES):
    problem = pose(jnp.asarray(x, jnp.float32), jnp.float32(0.1), KEY, centered=False)
    return fit_frame(problem.x, weights, column_frame(problem.columns), centered=False)[0]


@jax.jit
def form_factors(rows, form):
    scores, null = nulls.form_scores(rows, form, ONES.sum(), SHAPE)
    return tail_test(scores, ONES, null, ONES.sum()).factor


def test_the_start_drops_a_far_cluster_whatever_the_units():
    x, bad = attacked(attacks.far_cluster)
    x = (x * np.geomspace(1e-6, 1e6, 8)).astype(np.float32)
    np.testing.assert_array_equal(
        shortest_rows(pose(x, jnp.float32(0.1), KEY, centered=False), 0.1), ~bad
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


@pytest.mark.parametrize(
    "eigenvalues", [[1, 0, 0, 0], [1, -1, 0, 0], [1, 1, 1, 1], [-1, 0.1, 0, 0]]
)
def test_the_tail_test_spares_good_rows(eigenvalues):
    form = jnp.diag(jnp.array(eigenvalues + [0.0] * 5))
    removed = [2000 - form_factors(gaussian(seed=seed), form).sum() for seed in range(10)]
    assert np.mean(removed) < 1


def test_the_tail_test_leaves_a_bin_what_it_should_hold_and_far_rows_nothing():
    rows = gaussian()
    rows[:150, 0], rows[150:160, 0] = 3.0, 1e4
    factors = form_factors(rows, jnp.zeros((9, 9)).at[0, 0].set(1))
    assert 0 < factors[:150].mean() < 0.15
    assert not factors[150:160].any()
    assert factors[160:].mean() > 0.98


def test_the_densest_point_is_a_planted_cluster():
    x, bad = attacked(attacks.point_mass, eps=0.03, distance=2.0, spread=0.02)
    centre, _ = densest_points(gaussian((9, 8)), jnp.eye(8), x, (x**2).sum(1), ONES, 1)
    assert np.linalg.norm(centre - x[bad].mean(0)) < 0.1


@pytest.mark.parametrize("rank", [8, 5])
@pytest.mark.parametrize("planted", [False, True])
def test_the_pursuit_finds_a_skewed_direction_only_if_there_is_one(planted, rank):
    x = gaussian()
    x[: 200 * planted, 0] = 2.5
    x[:, rank:] = 0
    frame = frame_of(x)
    form, found = least_gaussian_form(
        whiten(x, frame), ONES, frame.projector, jnp.eye(9), gaussian((9, 33))
    )
    assert found == planted
    assert not planted or abs(form[-1, 0]) * 2**0.5 > 0.95


def test_the_pursuit_finds_a_group_on_one_side_in_many_columns():
    ones, identity = np.ones(2000, np.float32), np.eye(40, dtype=np.float32)
    for seed in range(10):
        x = gaussian((2000, 40), seed)
        x[:200, 0] = 4
        x = (x - x.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T.astype(np.float32)
        starts = gaussian((41, 41), seed), gaussian((41, 65), seed)
        form, found = least_gaussian_form(x, ones, identity, *starts)
        assert found
        assert abs(form[-1, 0]) * 2**0.5 > 0.9


def test_the_pursuit_finds_most_attacks_that_keep_the_kurtosis():
    x = attacked(attacks.matched, (10_000, 12))[0]
    x = (x - x.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T))).T.astype(np.float32)
    ones, identity = np.ones(len(x), np.float32), np.eye(12, dtype=np.float32)
    starts = [(gaussian((13, 13), seed), gaussian((13, 37), seed)) for seed in range(200)]
    search = optimised(least_gaussian_form)
    found = [search(x, ones, identity, *start)[1] for start in starts]
    assert np.mean(found) > 0.78
