import re

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcov
from jaxcov import attacks, paper
from tests.samples import (
    KEY,
    SHAPE,
    SOLVERS,
    attacked,
    dense_outer_products,
    excess,
    gaussian,
    own_error,
    root_with,
)

SOLVER = SOLVERS[1]
N, MASS = 60, 48.0


def interior_point_optimum(z):
    """The least t with Σ wᵢzᵢzᵢᵀ ⪯ t·I, over weights in [0, 1/MASS] that sum to 1."""
    i, j = np.tril_indices(z.shape[1])
    packed = (z[:, i] * z[:, j] * np.where(i == j, 1, np.sqrt(2))).T
    # Clarabel keeps bounds − matrix @ (w, t) in the cones.
    on_weights = np.vstack([np.ones(N), -np.eye(N), np.eye(N), packed])
    on_t = np.r_[np.zeros(2 * N + 1), -1.0 * (i == j)]
    bounds = np.r_[1, np.zeros(N), np.full(N, 1 / MASS), np.zeros(len(i))]
    cones = [
        clarabel.ZeroConeT(1),
        clarabel.NonnegativeConeT(2 * N),
        clarabel.PSDTriangleConeT(z.shape[1]),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix = sparse.csc_matrix(np.c_[on_weights, on_t])
    quadratic, linear = sparse.csc_matrix((N + 1, N + 1)), np.eye(N + 1)[-1]
    solution = clarabel.DefaultSolver(quadratic, linear, matrix, bounds, cones, settings).solve()
    assert solution.status == clarabel.SolverStatus.Solved
    return solution.obj_val


GENEROUS = paper.Budget(degree=40, sketch=32, max_steps=400)
DEFAULT = paper.Budget(SOLVER.degree, SOLVER.sketch, SOLVER.max_steps)


def solve(points, budget=GENEROUS):
    return paper.solve_sdp(KEY, points, jnp.ones(N), jnp.float32(MASS), budget, tolerance=0.04)


solve_vectors = jax.jit(lambda rows: solve(paper.vectors(rows)))
solve_by_default = jax.jit(lambda rows: solve(paper.vectors(rows), DEFAULT))
solve_outer = jax.jit(lambda rows: solve(paper.outer_products(rows).around(jnp.eye(3))))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tensor", [False, True])
def test_both_sdp_solutions_are_feasible_and_near_the_optimum(tensor, seed):
    rows = gaussian((N, 2 if tensor else 5), seed)
    rows[:5, 0] += 3 * seed
    z = dense_outer_products(rows) - np.eye(3).ravel() if tensor else rows.astype(float)
    solution = (solve_outer if tensor else solve_vectors)(rows)
    weights, factor = (
        np.asarray(solution.weights),
        np.asarray(solution.factor).reshape(-1, len(z.T)),
    )
    assert weights.sum() == pytest.approx(1, abs=1e-5)
    assert 0 <= weights.min() <= weights.max() <= 1.00001 / MASS
    assert np.sum(factor**2) == pytest.approx(1, abs=1e-4)

    primal = np.linalg.eigvalsh((z.T * weights) @ z)[-1]
    scores = ((z @ factor.T) ** 2).sum(1)
    dual = np.sort(scores)[: int(MASS)].mean()
    optimum = interior_point_optimum(z)
    assert 0.95 * optimum <= dual <= 1.0001 * optimum <= 1.0002 * primal <= 1.05 * optimum
    assert solution.gap == pytest.approx(1 - dual / primal, abs=1e-3)

    rho = 1 / optimum
    packing = np.asarray(paper.packing_form(solution, rho))
    assert max(np.linalg.eigvalsh(rho * (z.T * packing) @ z)[-1], MASS * packing.max()) <= 1.001
    scale, diagonal = paper.covering_form(solution, rho, MASS)
    assert (rho * scale * scores + MASS * diagonal).min() >= 0.999
    assert 0.95 <= packing.sum() <= 1.001 * (scale + diagonal.sum()) <= 1.05


@jax.jit
def run_win_win(rows, guess):
    ones, budget = jnp.ones(len(rows)), paper.Budget(12, 6, 48)
    sizes = {"good": 0.9 * ones.sum(), "mass": 0.8 * ones.sum()}
    points = paper.vectors(rows)
    return paper.win_win(KEY, points, ones, guess, lambda _: 1.4, budget, tolerance=0.05, **sizes)


@pytest.mark.parametrize("distance", [-1000.0, 10.0, 1000.0])
def test_the_dual_step_brings_a_far_guess_in(distance):
    x, _ = attacked(attacks.far_cluster, distance=5.0)
    outcome = run_win_win(x, jnp.full(8, distance))
    assert outcome.dual_steps >= 1
    assert jnp.linalg.norm(outcome.guess) < 1.2
    assert outcome.objective <= outcome.threshold
    assert jnp.linalg.norm(outcome.mean) < 0.5


# In 8 dimensions the shell is so short that its fourth moments are nearly a Gaussian's.
@pytest.mark.parametrize(
    ("attack", "shape"),
    [
        (attacks.far_cluster, SHAPE),
        (attacks.ladder, SHAPE),
        (attacks.hidden_direction, SHAPE),
        pytest.param(attacks.shell, (10_000, 16), marks=pytest.mark.slow),
    ],
)
def test_the_bound_stays_above_the_truth_and_shrinks(attack, shape):
    root = root_with(np.geomspace(1, 1e4, shape[1]))
    x, bad = attacked(attack, shape)
    x = (x @ root + 5).astype(np.float32)
    fit = jaxcov.robust_covariance(x, solver=SOLVER)
    ran = np.asarray(fit.trace.phase) > 0
    whitened = np.linalg.inv(root).T @ np.asarray(fit.trace.bound)[ran] @ np.linalg.inv(root)
    values = np.linalg.eigvalsh(whitened)
    assert values.min() >= 1
    assert (np.diff(values[:, -1]) < 0.05).all()
    assert values[-1, -1] < min(1.7, 0.7 * values[0, -1])
    assert set(np.asarray(fit.trace.phase)[ran]) == {1, 2}
    assert (fit.trace.objective <= fit.trace.threshold).all()
    assert fit.certified
    assert excess(fit.covariance, x, bad, truth=root.T @ root) < 0.5


@pytest.mark.parametrize("seed", range(5))
def test_a_primal_that_meets_its_threshold_ends_certified(seed):
    x, bad = attacked(attacks.shell, (10_000, 16), seed=seed)
    fit = jaxcov.robust_covariance(x, solver=SOLVER)
    assert fit.status == jaxcov.Status.OK
    assert excess(fit.covariance, x, bad) < 0.5


def test_clean_rows_keep_their_weight_where_the_threshold_is_tight():
    fit = jaxcov.robust_covariance(gaussian((10_000, 16)), solver=SOLVER)
    assert fit.weights.mean() > 0.995
    assert fit.certified


def test_the_start_is_a_bound_when_the_adversary_takes_the_longest_rows():
    x = gaussian()[:, :1] + 0.01 * gaussian(seed=1)
    x[np.argsort(-np.abs(x[:, 0]))[:200]] = 0.01 * gaussian((200, 8), 2)
    assert jaxcov.robust_covariance(x, solver=SOLVER).trace.bound[0, 0, 0] >= 1


def test_running_out_of_steps_is_reported():
    x, _ = attacked(attacks.many_directions, (2000, 30), eps=0.2)
    fit = jaxcov.robust_mean(
        3 * x, 0.2, sigma=2.45, solver=jaxcov.PrimalDual(max_steps=1, degree=1, sketch=1)
    )
    assert fit.status.has(jaxcov.Status.OUT_OF_STEPS)
    assert not fit.certified


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_array_is_as_large_as_the_outer_products(solver):
    n, d = 5000, 40
    estimate = jax.jit(lambda x: jaxcov.robust_covariance(x, model="gaussian", solver=solver))
    text = estimate.lower(jax.ShapeDtypeStruct((n, d), jnp.float32)).as_text()
    shapes = set(re.findall(r"tensor<([\dx]+)xf32>", text))
    largest = max(np.prod([int(size) for size in shape.split("x")]) for shape in shapes)
    assert n * d <= largest <= 3 * n * d  # the outer products would take 20 times the table


@pytest.mark.slow
def test_good_weights_reveal_the_bad_rows_of_the_hard_instance():
    x, bad = attacked(attacks.hard_instance, (10_000, 32), strength=8.0)
    fit = jaxcov.robust_covariance(x, model="gaussian", solver=SOLVER)
    assert excess(fit.covariance, x, bad) < excess(np.cov(x.T), x, bad) / 2
    suspects = np.asarray(paper.suspect_rows(fit.weights))
    assert suspects.sum() <= 2 * bad.sum()
    assert (suspects & bad).sum() >= bad.sum() / 2
    assert not paper.suspect_rows(np.ones(2000)).any()


@pytest.mark.slow
@pytest.mark.parametrize("attack", [attacks.hard_instance, attacks.point_mass, attacks.inflate])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_no_worse_than_no_defence_where_it_can_only_shave_good_rows(attack, seed):
    x, bad = attacked(attack, (10_000, 8), seed=seed)
    fit = jaxcov.robust_covariance(x, model="gaussian", solver=SOLVER)
    assert excess(fit.covariance, x, bad) <= excess(np.cov(x.T), x, bad) + 0.05


def test_the_dual_moves_a_covariances_guess_that_short_rows_have_inflated():
    rows, bad = gaussian((10_000, 16)), np.arange(10_000) < 1000
    # The bad rows are short, so the start keeps them, yet they hold nearly all of 15 variances.
    x = np.where(bad[:, None], 0.1 * rows, rows[:, :1] + 0.01 * rows)
    fit = jaxcov.robust_covariance(x, model="gaussian", solver=SOLVER)
    assert fit.trace.dual_steps.sum() >= 1
    assert own_error(fit.covariance, x[~bad]) < 0.1 < 10 < own_error(np.cov(x.T), x[~bad])


@pytest.mark.parametrize("seed", range(3))
def test_the_default_budget_comes_near_the_optimum(seed):
    rows = gaussian((N, 5), seed)
    rows[:5, 0] += 3 * seed
    solution, optimum = solve_by_default(rows), interior_point_optimum(rows.astype(float))
    assert (
        0.8 * optimum
        <= solution.dual
        <= 1.0001 * optimum
        <= 1.0002 * solution.primal
        <= 1.15 * optimum
    )
    assert np.linalg.eigvalsh(rows.T @ rows / N)[-1] > 1.3 * optimum
