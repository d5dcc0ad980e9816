import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from jaxcov._numerics import matrices
from jaxcov._numerics.lanczos import MARGIN, lanczos
from jaxcov._numerics.simplex import project_capped, spend_budget
from jaxcov._operator.oracle import taylor_exponential
from tests.samples import gaussian, root_with

SEEDS = st.integers(0, 1000)


def with_spectrum(values, seed=0):
    root = root_with(values, seed)
    return jnp.asarray(root.T @ root, jnp.float32)


@jax.jit
def top_pair(values, start, **options):
    ritz = lanczos(lambda v: values * v, start, steps=30, **options)
    return ritz.values[0], ritz.vectors[0], ritz.steps


@pytest.mark.parametrize(("spike", "steps"), [(1.0, 1), (5.0, 2)])
def test_lanczos_survives_breakdown(spike, steps):
    value, vector, taken = top_pair(jnp.ones(500).at[0].set(spike), gaussian(500))
    assert (value, taken) == (pytest.approx(spike, rel=1e-5), steps)
    assert jnp.linalg.norm(vector) == pytest.approx(1, rel=1e-5)


@given(SEEDS)
def test_the_start_is_projected_on_every_spike_or_only_on_the_top_one(seed):
    spectrum, start = jnp.linspace(1, 2, 500).at[:3].set([9.0, 8.0, 7.0]), gaussian(500, seed)
    start[:3] += 3 * np.sign(start[:3])
    ritz = lanczos(lambda v: spectrum * v, jnp.asarray(start), steps=16)
    for joins, count in (True, 3), (False, 1):
        part = start * (np.arange(500) < count)
        np.testing.assert_allclose(
            ritz.projection(4, joins), part / np.linalg.norm(part), atol=1e-3
        )


def test_lanczos_of_zero_is_zero():
    assert top_pair(jnp.zeros(500), gaussian(500))[0] == 0


@given(SEEDS)
def test_lanczos_stops_early_only_when_no_spike_can_hide(seed):
    bulk, start = jnp.linspace(1, 3, 500), gaussian(500, seed)
    mass = 0.9 * start[0] ** 2 / (start @ start)
    options = {"threshold": 3.1, "residual": 0.02, "hidden_mass": mass}
    assert top_pair(bulk, start, **options)[2] < 30
    assert top_pair(bulk.at[0].set(3.1 * MARGIN), start, **options)[0] > 3.1


def test_taylor_error_falls_with_the_degree():
    matrix, v = with_spectrum(np.linspace(0, 4, 12)), gaussian(12)
    exact = expm(np.asarray(matrix, float)) @ v
    errors = []
    for degree in (4, 8, 12, 20):
        direction, log_scale = taylor_exponential(
            lambda v: matrix @ v, jnp.asarray(v), degree=degree
        )
        errors.append(np.linalg.norm(direction * np.exp(log_scale) - exact) / np.linalg.norm(exact))
    assert (np.diff(np.log(errors)) < -2).all()
    assert errors[-1] < 1e-5


def test_taylor_does_not_overflow_float32():
    direction, log_scale = taylor_exponential(lambda v: 200 * v, jnp.ones(3), degree=400)
    assert (direction[0], log_scale) == (1, pytest.approx(200, rel=1e-5))


EIGENPAIRS = jax.jit(matrices.eigenpairs)


@pytest.mark.parametrize("d", [65, 127])
@given(SEEDS, st.integers(0, 65), st.sampled_from([0, 1e-3, 1]))
def test_block_jacobi_finds_lapacks_eigenpairs(d, seed, spikes, noise):
    matrix = -with_spectrum(np.arange(d) < spikes, seed)
    matrix += noise * with_spectrum(np.linspace(0, 1, d), seed + 1)
    axes, values = map(np.asarray, EIGENPAIRS(matrix))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=5e-4)
    np.testing.assert_allclose(axes * values @ axes.T, matrix, atol=2e-4)
    np.testing.assert_allclose(axes.T @ axes, np.eye(d), atol=2e-5)


def test_a_large_matrix_has_an_inverse_root_too():
    d = matrices.LARGEST_BY_PRODUCTS + 1
    matrix = with_spectrum(np.geomspace(0.01, 1, d), 0)
    root = jax.jit(matrices.inverse_root)(matrix)
    np.testing.assert_allclose(root.T @ matrix @ root, np.eye(d), atol=1e-4)


@given(SEEDS)
def test_small_matrix_functions_match_lapack(seed):
    matrix = with_spectrum(np.linspace(0.5, 1, 11), seed)
    factor = jnp.linalg.cholesky(matrix)
    np.testing.assert_allclose(
        jax.jit(matrices.invert_lower)(factor) @ factor, np.eye(11), atol=1e-5
    )
    root, inverse = jax.jit(matrices.square_roots)(matrix)
    np.testing.assert_allclose(root @ root, matrix, atol=1e-5)
    np.testing.assert_allclose(root @ inverse, np.eye(11), atol=1e-5)
    shares = np.linspace(0, 1, 12)
    projector = jax.jit(matrices.nearest_projector)(with_spectrum(shares, seed))
    np.testing.assert_allclose(projector, with_spectrum(shares > 0.5, seed), atol=1e-4)


@given(SEEDS, st.floats(10, 39))
def test_the_capped_projection_rescales_all_that_it_does_not_cap(seed, mass):
    log_weights, usable = 3 * gaussian(50, seed), (np.arange(50) < 40).astype(np.float32)
    projected = np.asarray(project_capped(log_weights, usable, np.float32(mass)))[:40]
    assert np.exp(projected).sum() == pytest.approx(mass, rel=1e-4)
    shift = (projected - log_weights[:40]).max()
    np.testing.assert_allclose(projected, np.minimum(log_weights[:40] + shift, 0), atol=1e-4)


@pytest.mark.parametrize(
    ("budget", "expected"), [(9, [0, 0, 0, 0, 1]), (2, [1, 0.5, 0.5, 0, 1]), (0, [1, 1, 1, 1, 1])]
)
def test_the_budget_goes_to_the_strongest_evidence_and_ties_share(budget, expected):
    wanted, evidence = jnp.array([0.0, 0, 0, 0, 1]), jnp.array([1.0, 2, 2, 3, 9])
    assert spend_budget(wanted, evidence, jnp.ones(5), jnp.float32(budget)).tolist() == expected
