import functools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import Status, attacks
from jaxcov._estimators import additive
from tests.samples import SOLVERS, attacked, gaussian, root_with, solver_name

UNIT = 0.1 * np.log(10)
SPECTRA = {
    "identity": [1] * 8,
    "three subspaces": [1, 0.8, 0.2, 0.15, 0.03, 1e-3, 1e-5, 1e-8],
    "singular": [1, 1, 0.2, 0.01, 0, 0, 0, 0],
}
ATTACKS = [
    attacks.far_cluster,
    functools.partial(attacks.hidden_direction, radius=6.0),
    functools.partial(attacks.point_mass, distance=6.0, spread=0.3),
]
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=solver_name)


def additive_excess(fit, x, bad, root):
    estimates = np.stack([fit.covariance, np.cov(x[~bad].T)])
    ours, best = jaxcov.metrics.additive_error(estimates, root.T @ root)
    return ours - best


def plain_excess(x, bad, root):
    return additive_excess(SimpleNamespace(covariance=np.cov(x.T)), x, bad, root)


@both_solvers
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("inside_the_range", [True, False])
def test_the_additive_error_is_small_at_any_condition(solver, spectrum, attack, inside_the_range):
    root, (rows, bad) = root_with(SPECTRA[spectrum]), attacked(attack)
    x = (np.where(bad[:, None] & (not inside_the_range), rows, rows @ root) + 3).astype(np.float32)
    fit = jaxcov.robust_covariance_additive(x, solver=solver)
    assert additive_excess(fit, x, bad, root) <= 2 * UNIT < 3 * UNIT < plain_excess(x, bad, root)
    assert np.linalg.eigvalsh(fit.covariance)[0] > -1e-6
    assert np.isfinite(fit.mahalanobis(x)).all()
    assert fit.weights.mean() >= 0.8 - 1e-5


@both_solvers
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("attack", [attacks.shell, attacks.hard_instance])
def test_a_mild_attack_is_not_made_much_worse(solver, spectrum, attack):
    root, (rows, bad) = root_with(SPECTRA[spectrum]), attacked(attack)
    x = (rows @ root + 3).astype(np.float32)
    found = additive_excess(jaxcov.robust_covariance_additive(x, solver=solver), x, bad, root)
    assert found <= min(plain_excess(x, bad, root) + UNIT, 3 * UNIT)


@both_solvers
@pytest.mark.parametrize("distance", [0.0, 2.5])
def test_a_mild_attack_on_the_mean_is_not_made_worse(solver, distance):
    x, _ = attacked(attacks.point_mass, (4000, 50), distance=distance, spread=0.3)
    fit = jaxcov.robust_mean(x, solver=solver)
    assert np.linalg.norm(fit.location) <= np.linalg.norm(x.mean(0)) + 0.05
    assert fit.certified


@both_solvers
def test_its_work_does_not_grow_with_the_condition_number(solver):
    rows, _ = attacked(attacks.shell)
    tables = [(rows @ root_with(np.geomspace(1, 1 / k, 8))).astype(np.float32) for k in (1e2, 1e12)]
    mild, severe = (jaxcov.robust_covariance_additive(x, solver=solver) for x in tables)
    assert severe.products <= 1.25 * mild.products
    assert mild.certified
    assert severe.certified


@pytest.mark.parametrize(("good", "poisoned"), [(1e12, 1e12), (0, 1e12)])
def test_a_constant_column_does_not_drown_the_others(good, poisoned):
    x, bad = attacked(attacks.far_cluster)
    x[:, 0] = np.where(bad, poisoned, good)
    fit = jaxcov.robust_covariance_additive(x)
    np.testing.assert_allclose(fit.covariance[1:, 1:], np.cov(x[~bad, 1:].T), atol=0.02)
    assert fit.outliers[bad].all()
    assert fit.rank == 7


def test_all_three_subspaces_are_found_and_their_blocks_tile_the_matrix():
    root = root_with(SPECTRA["three subspaces"])
    truth, eps, none = jnp.asarray(root.T @ root, jnp.float32), jnp.float32(0.1), jnp.zeros(8)
    found = additive.split(additive.Subspaces(jnp.eye(8), none, none), truth, 0, 1.0, eps)
    rest = found.basis * (1 - found.first)
    found = additive.split(found, rest.T @ truth @ rest, 1, 1.0, eps)
    assert [found.first.sum(), found.second.sum(), found.third.sum()] == [2, 2, 4]

    estimates = jnp.stack(
        [found.basis @ jnp.full((8, 8), k) @ found.basis.T for k in (1.0, 2.0, 3.0)]
    )
    padding = 100 * jnp.eye(8)
    blocks = (
        found.basis.T
        @ (additive.combine(found, truth, estimates + padding) - padding)
        @ found.basis
    )
    which = np.asarray(found.second + 2 * found.third, int)
    expected = np.array([[2, 2, 3], [2, 1, 1], [3, 1, 1]])[which][:, which]
    np.testing.assert_allclose(blocks, expected, atol=1e-3)


def test_the_crude_estimator_runs_the_first_phase_and_returns_an_estimate():
    root, (rows, bad) = root_with(SPECTRA["singular"]), attacked(ATTACKS[2])
    x = (rows @ root).astype(np.float32)
    fit = jaxcov.robust_covariance_crude(x, solver=SOLVERS[1])
    assert additive_excess(fit, x, bad, root) <= np.sqrt(0.1) < plain_excess(x, bad, root) / 2
    assert set(fit.trace.phase.tolist()) == {0, 1}
    assert (fit.rank, fit.status) == (4, Status.SINGULAR)


@both_solvers
@pytest.mark.parametrize("options", [{}, {"sigma": 3.0}, {"sigma": 3.0, "tau": 0.05}], ids=str)
@pytest.mark.parametrize("distance", [4.0, 5.0, 7.0, 1e10])
def test_the_mean_is_as_good_as_the_good_rows(solver, options, distance):
    x, bad = attacked(attacks.point_mass, (4000, 50), distance=distance, spread=0.3)
    fit = jaxcov.robust_mean(3 * x + 100, solver=solver, **options)
    error = np.linalg.norm(fit.location - 100) / 3
    assert error <= np.linalg.norm(x[~bad].mean(0)) + 0.2 < np.linalg.norm(x.mean(0, float))
    assert fit.certified
    exact = np.linalg.eigvalsh(9 * np.cov(x.T, aweights=np.asarray(fit.weights), bias=True))[-1]
    assert fit.certificate.eigenvalue == pytest.approx(exact, rel=0.05)


@both_solvers
def test_a_clean_mean_is_the_sample_mean_and_a_false_sigma_is_reported(solver):
    x = gaussian((4000, 50))
    x[0] = np.nan
    fit = jaxcov.robust_mean(x, sigma=1.0, solver=solver)
    np.testing.assert_allclose(fit.location, x[1:].mean(0), atol=1e-6)
    assert fit.status == Status.NONFINITE_ROWS
    fit = jaxcov.robust_mean(x, sigma=0.3, solver=solver)
    assert fit.status.has(Status.TOO_MANY_OUTLIERS)
    assert fit.weights.sum() >= 0.8 * 3999 - 0.1
    np.testing.assert_array_equal(jaxcov.robust_mean(0 * x + 2, solver=solver).location, 2)


@both_solvers
@pytest.mark.parametrize("seed", range(4))
def test_clean_singular_rows_keep_their_weight(solver, seed):
    x = gaussian(seed=seed)
    x[:, 0], x[:, 1] = 2.0, x[:, 2]
    assert jaxcov.robust_covariance_additive(x, 0.2, solver=solver).weights.mean() > 0.99


@pytest.mark.parametrize("spectrum", ["identity", "three subspaces"])
def test_clean_rows_are_ok_even_if_a_subspace_is_empty(spectrum):
    x = (gaussian() @ root_with(SPECTRA[spectrum])).astype(np.float32)
    assert not jaxcov.robust_covariance_additive(x).status.has(Status.TOO_MANY_OUTLIERS)
