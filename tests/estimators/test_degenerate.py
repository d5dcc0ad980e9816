import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import Status, attacks
from tests.samples import SOLVERS, attacked, gaussian, padded, solver_name

CLEAN = gaussian().astype(float)
RNG = np.random.default_rng(0)
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=solver_name)


def with_column(values):
    return np.column_stack([values, CLEAN[:, 1:]])


def assert_close_in_each_columns_units(estimate, expected, tolerance):
    deviation = np.sqrt(np.diag(expected))
    units = np.outer(*[np.where(deviation > 0, deviation, 1)] * 2)
    np.testing.assert_allclose(np.asarray(estimate) / units, expected / units, atol=tolerance)


ORDINARY = {
    "integers": (np.round(CLEAN).astype(int), 8),
    "tiny": (1e-9 + 1e-12 * CLEAN, 8),
    "huge": (1e12 * CLEAN, 8),
    "near 1e12": (1e12 + CLEAN, 8),
    "mixed units": ((CLEAN * np.geomspace(1e-6, 1e6, 8)).astype(np.float32), 8),
    "timestamps": (with_column(1.7e9 + 30 * CLEAN[:, 0]), 8),
    "int64 timestamps": (with_column(1.7e9 + 30 * CLEAN[:, 0]).round().astype(np.int64), 8),
    "balanced 0/1": (with_column(RNG.random(2000) < 0.5), 8),
    "constant": (with_column(np.full(2000, 1e12)).astype(np.float32), 7),
    "sum": (with_column(CLEAN[:, 1:].sum(1)).astype(np.float32) + 100, 7),
}


@both_solvers
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_tables_give_the_sample_covariance(name, solver):
    x, rank = ORDINARY[name]
    fit = jaxcov.robust_covariance(x, solver=solver)
    assert_close_in_each_columns_units(fit.covariance, np.cov((x - x[0]).T), 0.01)
    assert fit.outliers.mean() <= 0.005
    assert fit.rank == rank
    flag = Status.NOT_GAUSSIAN if name == "balanced 0/1" else Status.OK
    assert fit.status == (flag if rank == 8 else Status.SINGULAR)
    assert fit.mahalanobis(x).mean() == pytest.approx(rank, rel=0.01)


@given(st.integers(0, 100), st.floats(0.5, 8))
def test_rounding_at_any_step_removes_next_to_nothing(seed, deviation):
    fit = jaxcov.robust_covariance(np.round(deviation * gaussian(seed=seed)))
    assert fit.weights.mean() > 0.995


@pytest.mark.parametrize(
    "shape", [(2000, 1), (60, 30), pytest.param((400, 150), marks=pytest.mark.slow)]
)
def test_extreme_shapes_give_the_sample_covariance(shape):
    for x in (gaussian(shape), gaussian(shape, 1), np.round(2 * gaussian(shape, 2))):
        fit = jaxcov.robust_covariance(x)
        assert fit.outliers.mean() <= 0.03
        assert_close_in_each_columns_units(fit.covariance, np.atleast_2d(np.cov(x.T)), 0.05)


DEGENERATE = {
    "zeros": (0 * CLEAN, 0, Status.SINGULAR, 0),
    "two rows": (CLEAN[RNG.integers(2, size=2000)], 1, Status.SINGULAR, 0),
    "five rows": (CLEAN[RNG.integers(5, size=2000)], 4, Status.SINGULAR, 0),
    "mostly one row": (
        np.vstack([np.ones((1200, 8)), CLEAN[:800]]),
        8,
        Status.TOO_MANY_OUTLIERS,
        0.2,
    ),
    "rare ones": (with_column(np.arange(2000) < 100), 7, Status.SINGULAR, 0.05),
    "one usable row": (padded(CLEAN[:1]), 0, Status.TOO_FEW_ROWS, 1999 / 2000),
    "five usable rows": (padded(CLEAN[:5]), 4, Status.TOO_FEW_ROWS, 1995 / 2000),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_tables_are_explained(name):
    x, rank, finding, removed = DEGENERATE[name]
    fit = jaxcov.robust_covariance(x, model="gaussian")
    assert np.isfinite(fit.covariance).all()
    assert np.isfinite(fit.precision).all()
    assert (fit.rank, fit.status.has(finding)) == (rank, True)
    assert 1 - fit.weights.mean() == pytest.approx(removed, abs=1e-3)


@pytest.mark.parametrize("name", DEGENERATE)
def test_the_papers_solver_stays_finite_on_them(name):
    fit = jaxcov.robust_covariance(DEGENERATE[name][0], model="gaussian", solver=SOLVERS[1])
    assert np.isfinite(fit.covariance).all()
    assert fit.status.has(DEGENERATE[name][2])


@pytest.mark.parametrize("name", DEGENERATE)
def test_the_default_keeps_every_row_of_them(name):
    x = DEGENERATE[name][0]
    fit = jaxcov.robust_covariance(x)
    np.testing.assert_array_equal(fit.weights, np.isfinite(x).all(1))
    assert np.isfinite(fit.precision).all()
    assert np.isfinite(fit.outlier_scores(x)[0])


def test_a_row_off_a_singular_range_is_an_outlier():
    x = with_column(CLEAN[:, 1:].sum(1))
    fit = jaxcov.robust_covariance(x)
    moved = x + 1e-3 * np.eye(8)[0]
    assert (fit.mahalanobis(moved) > 1e6).all()
    assert fit.predict_outliers(moved).all()
    np.testing.assert_allclose(fit.mahalanobis(100 * x), 1e4 * fit.mahalanobis(x), rtol=0.3)
    np.testing.assert_allclose(fit.precision, np.linalg.pinv(np.cov(x.T), 1e-8), atol=1e-4)


@both_solvers
def test_rows_that_are_not_finite_are_ignored_and_use_no_budget(solver):
    x, bad = attacked(attacks.far_cluster, (1000, 8))
    x = padded(x)
    x[1000:1500] = [np.inf] + [0] * 7
    fit = jaxcov.robust_covariance(x, solver=solver)
    np.testing.assert_allclose(fit.covariance, np.cov(x[:1000][~bad].T), atol=1e-4)
    assert (fit.nonfinite_rows, fit.weights[1000:].max()) == (1000, 0)
    assert fit.status == Status.NONFINITE_ROWS
    assert np.isnan(fit.mahalanobis(x)[1000:]).all()


@both_solvers
def test_no_usable_row_gives_nan_and_says_so(solver):
    fit = jaxcov.robust_covariance(np.nan * CLEAN, solver=solver)
    assert fit.status == Status.NO_DATA
    assert np.isnan(fit.covariance).all()
    assert not fit.certified


@both_solvers
def test_more_corruption_than_eps_is_reported(solver):
    fit = jaxcov.robust_covariance(attacked(attacks.far_cluster, eps=0.25)[0], 0.05, solver=solver)
    assert fit.status.has(Status.TOO_MANY_OUTLIERS)
    assert not fit.certified
    assert fit.weights.mean() >= 0.9 - 1e-5


@both_solvers
def test_eps_zero_is_the_sample_covariance(solver):
    x, _ = attacked(attacks.ladder)
    fit = jaxcov.robust_covariance(x, 0, solver=solver)
    assert_close_in_each_columns_units(fit.covariance, np.cov(x.T), 1e-5)
    assert (fit.weights == 1).all()


@pytest.mark.parametrize("scale", [1e25, 1e-25])
def test_a_variance_that_float32_cannot_hold_is_reported(scale):
    fit = jaxcov.robust_covariance(scale * CLEAN)
    assert fit.status == Status.OVERFLOW
    assert not fit.certified


def test_shrinkage_gives_a_wide_table_full_rank():
    x = gaussian((30, 60))
    x[:3] += 3
    kept = np.cov(x[3:].T)
    fit = jaxcov.robust_covariance(x, 0.2, shrinkage=0.25)
    assert np.flatnonzero(fit.outliers).tolist() == [0, 1, 2]
    assert (fit.rank, fit.status) == (60, Status.TOO_FEW_ROWS)
    np.testing.assert_allclose(
        fit.covariance, 0.75 * kept + 0.25 * np.diag(np.diag(kept)), atol=1e-4
    )
    np.testing.assert_allclose(fit.precision @ fit.covariance, np.eye(60), atol=1e-3)
    plain = jaxcov.robust_covariance(x, 0.2)
    assert (plain.rank, plain.status) == (26, Status.TOO_FEW_ROWS | Status.SINGULAR)


ATTACKS = st.sampled_from([attacks.far_cluster, attacks.shell, attacks.hidden_direction])


@given(ATTACKS, st.integers(0, 100))
def test_the_order_of_the_rows_does_not_matter(attack, seed):
    x, _ = attacked(attack, seed=seed)
    order = np.random.default_rng(seed).permutation(len(x))
    fit, shuffled = jaxcov.robust_covariance(x), jaxcov.robust_covariance(x[order])
    np.testing.assert_allclose(shuffled.weights, fit.weights[order], atol=1e-2)
    np.testing.assert_allclose(shuffled.covariance, fit.covariance, atol=1e-4)


@given(ATTACKS, st.integers(0, 100), st.floats(-1e6, 1e6))
def test_shifting_and_rescaling_columns_moves_the_estimate_along(attack, seed, shift):
    x, _ = attacked(attack, seed=seed)
    scale = 10 ** np.random.default_rng(seed).uniform(-6, 6, 8)
    fit, moved = (
        jaxcov.robust_covariance(x),
        jaxcov.robust_covariance((x.astype(float) + shift) * scale),
    )
    np.testing.assert_allclose(moved.covariance / np.outer(scale, scale), fit.covariance, atol=5e-3)
    np.testing.assert_allclose(moved.precise_location() / scale - shift, fit.location, atol=5e-3)
