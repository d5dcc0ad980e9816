"""Tables that are not Gaussian, under the default options."""

import re

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxcov
from jaxcov import Status, attacks
from tests.samples import SHAPE, SOLVERS, attacked, gaussian, own_error, padded, solver_name

N, D = SHAPE
RNG = np.random.default_rng(0)
CLEAN = gaussian().astype(float)


def with_columns(*columns):
    block = np.column_stack(columns)
    return np.hstack([block, CLEAN[:, block.shape[1] :]])


TABLES = {
    "mild skew": (np.exp(0.4 * CLEAN), Status.NOT_GAUSSIAN),
    "one skewed column": (with_columns(RNG.exponential(size=N)), Status.NOT_GAUSSIAN),
    "Student": (CLEAN / np.sqrt(RNG.chisquare(6, (N, 1)) / 6), Status.NOT_GAUSSIAN),
    "Laplace": (RNG.laplace(size=SHAPE), Status.NOT_GAUSSIAN),
    "two groups": (CLEAN + 5 * (np.arange(N) < 600)[:, None] * (np.arange(D) < 3), Status.GROUPS),
    "equal groups": (with_columns(CLEAN[:, 0] + 9 * (np.arange(N) % 2)), Status.NOT_GAUSSIAN),
    "rare flag": (with_columns(np.arange(N) < 60), Status.NOT_GAUSSIAN),
    "nested flags": (with_columns(np.arange(N) < 200, np.arange(N) < 190), Status.NOT_GAUSSIAN),
    "one-hot": (
        with_columns(np.eye(4)[RNG.choice(4, N, p=[0.6, 0.3, 0.08, 0.02])]),
        Status.NOT_GAUSSIAN,
    ),
    "counts": (RNG.poisson(0.3, SHAPE).astype(float), Status.NOT_GAUSSIAN),
    "mostly zeros": (
        with_columns(np.exp(CLEAN[:, 0] / 2) * (np.arange(N) < 160)),
        Status.NOT_GAUSSIAN,
    ),
}
ALARMS = Status.TOO_MANY_OUTLIERS | Status.OUT_OF_STEPS
SKEWED = TABLES["mild skew"][0].astype(np.float32)


@pytest.mark.parametrize("name", TABLES)
def test_a_tables_own_shape_is_kept_and_named(name):
    x, finding = TABLES[name]
    fit = jaxcov.robust_covariance(x)
    np.testing.assert_allclose(np.diag(fit.covariance), x.var(0, ddof=1), rtol=0.05)
    assert fit.outliers.mean() <= 0.002
    assert (fit.model, fit.status.has(finding), fit.status.has(ALARMS)) == ("general", True, False)
    assert "raise eps" not in fit.status.message.lower()


@pytest.mark.parametrize("name", ["mild skew", "one skewed column", "Student", "rare flag"])
def test_the_papers_solver_gives_way_too(name):
    x = TABLES[name][0]
    fit = jaxcov.robust_covariance(x, solver=SOLVERS[1])
    assert fit.model == "general"
    assert own_error(fit.covariance, x) < 0.1
    assert not fit.trace.phase.any()


def test_a_column_of_uneven_levels_keeps_its_rare_ones():
    x = with_columns(np.repeat([9, 12, 14, 16, 17, 20], [15, 660, 715, 340, 165, 105]))
    assert own_error(jaxcov.robust_covariance(x).covariance, x) < 0.01


ATTACKS = {
    "far": attacks.far_cluster,
    "astronomic": lambda *given: attacks.far_cluster(*given, distance=1e25),
    "near cluster": lambda *given: attacks.far_cluster(*given, distance=9.0),
    "loose cluster": lambda *given: attacks.point_mass(*given, distance=6.0, spread=0.3),
    "scatter": lambda *given: attacks.inflate(*given, factor=30.0),
    "shell": attacks.shell,
    "ladder": attacks.ladder,
}
# These set nothing apart in a table that is not Gaussian.
GAPLESS = {
    "zeros": attacks.point_mass,
    "many": attacks.many_directions,
    "hidden": attacks.hidden_direction,
}


@pytest.mark.parametrize("table", ["mild skew", "Laplace", "two groups"])
@pytest.mark.parametrize("attack", ATTACKS)
def test_planted_rows_are_removed_and_rank_first(table, attack):
    x, bad = map(np.asarray, ATTACKS[attack](jax.random.key(0), TABLES[table][0], 0.1))
    fit = jaxcov.robust_covariance(x)
    # The ladder's lowest rung lies within these tables' own tails.
    assert own_error(fit.covariance, x[~bad]) <= (0.8 if attack == "ladder" else 0.2)
    assert not own_error(np.cov(x.T), x[~bad]) <= 0.25
    flagged, scores = np.asarray(fit.outliers), np.asarray(fit.outlier_scores(x))
    assert flagged[bad].mean() >= 0.8
    assert scores[flagged].min() > fit.score_cutoff > scores[~flagged].max()


def test_new_rows_are_sorted_by_the_same_groups():
    x, bad = map(np.asarray, attacks.shell(jax.random.key(0), SKEWED, 0.08))
    fit = jaxcov.robust_covariance(padded(x[: N // 2]))
    predicted = np.asarray(fit.predict_outliers(x))[N // 2 :]
    assert predicted[bad[N // 2 :]].all()
    assert predicted[~bad[N // 2 :]].mean() < 0.005


@pytest.mark.parametrize("name", ["rare flag", "one-hot", "mostly zeros"])
def test_rare_values_do_not_outrank_real_outliers(name):
    x = TABLES[name][0].copy()
    x[-5:, -3:] += 5
    scores = np.asarray(jaxcov.robust_covariance(x).outlier_scores(x))
    assert set(np.argsort(-scores)[:8]) >= set(range(N - 5, N))


@pytest.mark.parametrize("x", [CLEAN, SKEWED, with_columns(CLEAN[:, 1:].sum(1))])
def test_scores_rise_along_a_ray_without_a_jump(x):
    ray = x.mean(0) + np.geomspace(3, 1e6, N)[:, None] * np.eye(D)[0]
    scores = np.asarray(jaxcov.robust_covariance(x).outlier_scores(ray))
    assert (np.diff(scores) > 0).all()
    assert (scores[1:] < 1.1 * scores[:-1] + 0.1).all()


@pytest.mark.parametrize("name", ["two groups", "Student", "mild skew"])
def test_no_key_changes_the_answer(name):
    fits = [jaxcov.robust_covariance(TABLES[name][0], key=jax.random.key(k)) for k in range(8)]
    assert np.ptp([fit.weights for fit in fits], axis=0).max() == 0


@pytest.mark.parametrize("model", ["auto", "gaussian"])
@pytest.mark.parametrize("name", ["lognormal", "Student", "two groups", "counts", "far"])
def test_following_the_advice_never_makes_the_answer_worse(name, model):
    x, bad = attacked(attacks.far_cluster, eps=0.3)
    if name != "far":
        x, bad = np.exp(CLEAN) if name == "lognormal" else TABLES[name][0], np.zeros(N, bool)
    options, errors = {"eps": 0.1, "model": model}, []
    for _ in range(5):
        fit = jaxcov.robust_covariance(x, **options)
        errors.append(own_error(fit.covariance, x[~bad]))
        if larger := re.search(r"eps=([\d.]+) removes", fit.status.message):
            # That advice is for rows that are bad, which a table's own group is not.
            options["eps"] = float(larger[1]) if bad.any() else options["eps"]
        elif named := re.search(r'model="(\w+)"', fit.status.message):
            options["model"] = named[1]
        elif "raise eps" in fit.status.message.lower():
            options["eps"] = min(2 * options["eps"], 0.45)
    assert errors[-1] <= (0.1 if name == "far" else errors[0] + 0.01)


@given(
    st.integers(0, 100), st.integers(3, 7), st.sampled_from([0.3, 1, 10, 100]), st.integers(100, N)
)
@example(0, 2, 0.3, N)
@example(1, 2, 0.3, 100).xfail(
    reason="in a short table, the totals that are a cent off are a group"
)
def test_a_total_rounded_to_cents_flags_nothing(seed, items, spread, rows):
    x = 1000 + spread * gaussian(seed=seed).astype(float)
    x[:, -1] = x[:, :items].sum(1)
    assert jaxcov.robust_covariance(padded(x[:rows].round(2))).outliers[:rows].mean() <= 0.01


@pytest.mark.parametrize("eps", [0.2, 0.45])
def test_a_large_eps_does_not_eat_a_skewed_table(eps):
    assert jaxcov.robust_covariance(np.exp(CLEAN), eps).outliers.mean() < 0.03


@pytest.mark.parametrize("solver", SOLVERS, ids=solver_name)
@pytest.mark.parametrize(
    "attack", [attacks.hidden_direction, attacks.hard_instance, attacks.ladder]
)
def test_gaussian_rows_get_the_gaussian_answer(attack, solver):
    x, _ = attacked(attack)
    auto, named = (
        jaxcov.robust_covariance(x, model=m, solver=solver) for m in ("auto", "gaussian")
    )
    assert (auto.model, auto.status) == ("gaussian", named.status)
    np.testing.assert_allclose(auto.weights, named.weights, atol=1e-3)


@pytest.mark.parametrize(
    "attack", [attacks.hidden_direction, attacks.many_directions, attacks.ladder]
)
def test_gaussian_scores_put_flagged_rows_first(attack):
    x, _ = attacked(attack)
    fit = jaxcov.robust_covariance(x)
    count = int(fit.outliers.sum())
    assert count > 50
    assert np.asarray(fit.outliers)[np.argsort(-fit.outlier_scores(x))[:count]].mean() > 0.95


def test_the_general_model_certifies_gaussian_rows_and_finds_nothing_to_name():
    fit = jaxcov.robust_covariance(attacked(attacks.far_cluster)[0], model="general")
    assert (fit.model, fit.outliers.sum(), fit.certified) == ("general", 200, True)
    assert fit.status == Status.OK


@given(
    st.sampled_from(list(TABLES)),
    st.sampled_from([*ATTACKS.values(), *GAPLESS.values()]),
    st.floats(0, 0.49),
    st.floats(0.01, 0.3),
)
def test_it_keeps_to_the_budget_and_returns_the_kept_rows_covariance(table, attack, eps, share):
    x = np.asarray(attack(jax.random.key(1), TABLES[table][0], share).x)
    fit = jaxcov.robust_covariance(x, eps, model="general")
    weights = np.asarray(fit.weights, float)
    assert weights.mean() >= 1 - min(2 * eps, 0.5) - 1e-5
    if not fit.status.has(Status.OVERFLOW):
        expected = np.cov(x[weights > 0].T, aweights=weights[weights > 0])
        np.testing.assert_allclose(np.diag(fit.covariance), np.diag(expected), rtol=1e-3)


@given(st.sampled_from(["shell", "far", "hidden"]), st.integers(0, 100))
def test_the_order_of_the_rows_and_the_units_do_not_matter(attack, seed):
    x = np.asarray((ATTACKS | GAPLESS)[attack](jax.random.key(seed), SKEWED, 0.1).x)
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(N), 10 ** rng.uniform(-5, 5, D)
    fit, moved = jaxcov.robust_covariance(x), jaxcov.robust_covariance((x[order] + 50.0) * units)
    assert np.sum(moved.outliers != fit.outliers[order]) <= 5


def test_a_tables_own_group_does_not_shield_long_rows_by_using_up_eps():
    x = np.random.default_rng(0).uniform(-1.7, 1.7, (2000, 8)).astype(np.float32)
    x[:272, 0] += 9
    directions = gaussian((60, 8)) * (np.arange(8) > 0)
    x[-60:] = 8 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    flagged = jaxcov.robust_covariance(x, model="general").outliers
    assert np.flatnonzero(flagged).tolist() == list(range(1940, 2000))


def test_a_few_rows_far_beyond_a_light_tail_are_removed():
    x = np.random.default_rng(0).uniform(-1.7, 1.7, (4000, 20))
    x[:3] *= 2.5
    assert np.flatnonzero(jaxcov.robust_covariance(x, model="general").outliers).tolist() == [
        0,
        1,
        2,
    ]


@pytest.mark.parametrize(("sides", "gain"), [([-1, 1], 5), ([1], 3)])
def test_a_tail_along_one_direction_is_cut_where_fourth_moments_end(sides, gain):
    rng = np.random.default_rng(0)
    x, direction = rng.laplace(size=(4000, 20)) / 2**0.5, rng.standard_normal(20)
    sizes = 60 * rng.random((400, 1)) ** 1.5 * rng.choice(sides, (400, 1))
    x[:400] += sizes * direction / np.linalg.norm(direction)
    fit = jaxcov.robust_covariance(x, model="general")
    assert own_error(fit.covariance, x[400:]) < own_error(np.cov(x.T), x[400:]) / gain


def test_gross_values_beyond_the_budget_go_grossest_first_and_are_reported():
    x = np.exp(CLEAN)
    x[:, 0] = CLEAN[:, 0]
    x[:16, 0] = np.geomspace(30, 9, 16)
    fit = jaxcov.robust_covariance(x, 0.002, model="general")
    count = int(fit.outliers.sum())
    assert 4 <= count <= 8
    assert fit.outliers[:count].all()
    assert fit.status.has(Status.TOO_MANY_OUTLIERS)
