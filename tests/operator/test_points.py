import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxcov
from jaxcov import paper
from jaxcov._numerics import blocks
from jaxcov._operator.points import moments_without, unit_form, whitened_covariance
from jaxcov._operator.whitening import with_constant
from tests.samples import KEY, dense_outer_products, gaussian, optimised, root_with

ROWS = gaussian((301, 3))
WEIGHTS = np.random.default_rng(1).random(301).astype(np.float32)
UNROLL = np.roll(np.eye(3, dtype=np.float32), -1, 1)

LAYOUTS = {
    "whole": lambda rows: rows,
    "blocks": lambda rows: blocks.Blocks(rows / 2, jax.tree_util.Partial(jnp.multiply, 2)),
    "product": lambda rows: blocks.Blocks(jnp.roll(rows, 1, 1), matrix=UNROLL),
    "stored": lambda rows: LAYOUTS["product"](rows).stored(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_operator_matches_the_dense_one(monkeypatch, layout):
    monkeypatch.setattr(blocks, "BLOCK", 100)
    z, form = dense_outer_products(ROWS), gaussian((4, 4))
    rows = LAYOUTS[layout](jnp.asarray(ROWS))
    values = blocks.quadratic_values(rows, jnp.eye(3), form[0, :3])
    np.testing.assert_allclose(values, (ROWS**2).sum(1) + ROWS @ form[0, :3], atol=1e-4)
    projected = paper.outer_products(rows).project(form)
    np.testing.assert_allclose(projected, z @ form.ravel(), atol=1e-4)
    summed = blocks.sum_over_rows(
        lambda rows, weights: paper.outer_products(rows).accumulate(weights), rows, WEIGHTS
    )
    np.testing.assert_allclose(summed.ravel(), WEIGHTS @ z, atol=1e-3)


@pytest.mark.parametrize(("least", "height"), [(0, 31), (400, 101), (903, 301)])
def test_a_function_that_is_dear_to_prepare_gets_larger_blocks(monkeypatch, least, height):
    monkeypatch.setattr(blocks, "BLOCK", 100)
    heights = blocks.map_rows(lambda rows: rows[:, 0] * 0 + len(rows), jnp.asarray(ROWS), least)
    np.testing.assert_array_equal(heights, height)


def test_the_covariance_matches_the_dense_one():
    z, form = dense_outer_products(ROWS), gaussian((4, 4))
    points = paper.outer_products(jnp.asarray(ROWS))
    expected = np.cov(z.T, aweights=WEIGHTS, bias=True) @ form.ravel()
    np.testing.assert_allclose(points.covariance(WEIGHTS)(form).ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("layout", [jnp.asarray, blocks.Blocks])
def test_one_pass_gives_the_covariance_plus_the_square_of_the_means_error(
    monkeypatch, layout, centered
):
    monkeypatch.setattr(blocks, "BLOCK", 100)
    form, error = (unit_form(noise, centered=centered) for noise in gaussian((2, 4, 4)))
    points, rows = paper.outer_products(jnp.asarray(ROWS), centered=centered), with_constant(ROWS)
    mean = points.mean(WEIGHTS) + error
    found = whitened_covariance(layout(rows), WEIGHTS / WEIGHTS.sum(), mean, centered=centered)(
        form
    )
    expected = points.covariance(WEIGHTS)(form) + jnp.sum(error * form) * error
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("lost", [0, 1, 16, 17, 150])
def test_the_rows_that_a_cut_takes_give_the_moments_of_the_rest(monkeypatch, lost, centered):
    monkeypatch.setattr(blocks, "FEW_ROWS", 16)
    rows, is_kept = with_constant(ROWS), jnp.arange(301)[::-1] >= lost
    mean = (WEIGHTS * rows.T) @ rows / WEIGHTS.sum()
    found = moments_without(blocks.Blocks(rows), WEIGHTS, is_kept, mean, centered=centered)
    shares = WEIGHTS * is_kept / (WEIGHTS @ is_kept)
    centre = shares @ ROWS * (not centered)
    np.testing.assert_allclose(found[0], centre, atol=1e-5)
    np.testing.assert_allclose(found[1], shares * (ROWS - centre).T @ (ROWS - centre), atol=1e-5)


@given(st.integers(0, 1000), st.booleans())
def test_the_adjoint_is_one(seed, centered):
    form, change, guess = gaussian((3, 4, 4), seed)
    points = paper.outer_products(jnp.asarray(ROWS), centered=centered, change=change).around(guess)
    scores = gaussian(301, seed + 1)
    size = np.linalg.norm(points.project(form)) * np.linalg.norm(scores)
    difference = points.project(form) @ scores - jnp.sum(form * points.accumulate(scores))
    assert abs(difference) < 1e-5 * size


@pytest.mark.parametrize("variances", [[1, 1, 1], [1, 0.5, 0.1], [1.1, 1, 0.9]])
def test_the_outer_products_covariance_follows_the_rows(variances):
    """cov(Z) ⪯ 2I if Σ ⪯ I, and ‖cov(Z) − 2I‖ ≤ 6τ on symmetric matrices if ‖Σ − I‖ ≤ τ."""
    rows = jnp.asarray(gaussian((200_000, 3)) @ root_with(variances), jnp.float32)
    apply = paper.outer_products(rows, centered=True).covariance(jnp.ones(len(rows)))
    values = np.linalg.eigvalsh(jax.jacfwd(apply)(jnp.eye(4)).reshape(16, 16))[-6:]
    assert values[-1] == pytest.approx(2 * max(variances) ** 2, rel=0.05)
    assert np.abs(values - 2).max() <= 6 * np.abs(np.subtract(variances, 1)).max() + 0.1


def oracle_errors(degree, sketch):
    z = dense_outer_products(ROWS)
    guess = np.average(z, 0, WEIGHTS)
    z = z - guess
    exponential = expm(2.0 * (z.T * WEIGHTS) @ z / WEIGHTS.sum())
    # The sketch lives where the points vary: 9 of the 16 dimensions. On the rest exp(Ψ) is I.
    exact = np.einsum("ni,ij,nj->n", z, exponential, z) / (np.trace(exponential) - 7)
    points = paper.outer_products(jnp.asarray(ROWS)).around(jnp.asarray(guess.reshape(4, 4)))

    def run(key):
        return paper.exponential_oracle(key, points, WEIGHTS, 2.0, degree=degree, sketch=sketch)

    scores, factor = optimised(jax.vmap(run))(jax.random.split(KEY, 8))
    np.testing.assert_allclose(jnp.sum(factor**2, (1, 2, 3)), 1, rtol=1e-5)
    from_factor = ((z @ factor[0].reshape(sketch, -1).T) ** 2).sum(1)
    np.testing.assert_allclose(scores[0], from_factor, rtol=1e-3)
    return np.abs(scores / exact - 1)


def oracle_error(degree, sketch):
    return np.sqrt(np.mean(oracle_errors(degree, sketch) ** 2))


def test_the_default_oracle_is_rough_and_the_lemmas_is_within_its_error():
    default, exact = jaxcov.PrimalDual(), jaxcov.PrimalDual.from_lemma(0.3, ROWS.shape)
    assert 0.3 < oracle_error(default.degree, default.sketch) < 0.7
    assert oracle_errors(exact.degree, exact.sketch).max() < 0.3
    with pytest.raises(ValueError, match="error"):
        jaxcov.PrimalDual.from_lemma(0, ROWS.shape)


@pytest.mark.slow
def test_the_oracles_error_falls_with_the_root_of_the_sketch():
    errors = [oracle_error(20, sketch) for sketch in (16, 256, 4096)]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.4)
    assert errors[-1] < 0.03


@pytest.mark.slow
def test_the_oracles_error_falls_with_the_degree():
    errors = [oracle_error(degree, 4096) for degree in (1, 3, 8)]
    assert errors[0] > 1.5 * errors[1] > 3 * errors[2]
