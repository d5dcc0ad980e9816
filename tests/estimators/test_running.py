"""Rows that come in batches."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import serialization
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov import Status, attacks
from jaxcov.sklearn import RobustCovariance, RobustOutlierDetector
from tests.samples import KEY, SHAPE, attacked, gaussian, own_error

N, D = SHAPE
RUNNING = jaxcov.running_covariance(0.12, capacity=N)
EMPTY = RUNNING.init(D, KEY)


@functools.partial(jax.jit, static_argnums=0)
def through(running, state, batches):
    return jax.lax.scan(lambda state, batch: (running.update(state, batch), None), state, batches)[
        0
    ]


def fed(batches, running=RUNNING, state=EMPTY):
    return functools.reduce(running.update, batches, state)


@pytest.mark.parametrize("order", ["first", "last", "bursts", "one slot"])
@pytest.mark.parametrize("attack", [attacks.shell, attacks.far_cluster])
def test_the_defence_holds_in_any_order(attack, order):
    x, bad = attacked(attack, (20_000, D))
    places = np.arange(len(x))
    ranks = {"first": places, "last": -places, "bursts": places % 3000, "one slot": places % N}
    stream = np.empty_like(x)
    stream[np.argsort(ranks[order], kind="stable")] = x[np.argsort(~bad, kind="stable")]
    fit = RUNNING.fit(through(RUNNING, EMPTY, stream.reshape(-1, 500, D)))
    assert own_error(fit.covariance, x[~bad]) < 0.3 < 0.6 < own_error(np.cov(x.T), x[~bad])


@given(st.lists(st.integers(0, N), max_size=4).map(sorted), st.integers(0, 4))
def test_until_it_is_full_no_row_is_lost_however_it_is_fed_or_merged(cuts, ours):
    x = attacked(attacks.shell)[0]
    batches = [np.vstack([np.full((1, D), np.nan, "f4"), part]) for part in np.split(x, cuts)]
    state = RUNNING.merge(fed(batches[:ours]), fed(batches[ours:]))
    assert_array_equal(state.rows, x)
    assert_allclose(
        RUNNING.fit(state).covariance, jaxcov.robust_covariance(x).covariance, atol=1e-4
    )


@given(st.integers(N, 6 * N), st.floats(0, 0.9), st.integers(0, 100), st.booleans())
def test_any_stretch_has_its_share_of_the_weight(rows, start, seed, merged):
    marks = np.zeros((rows, D), np.float32)
    marks[int(start * rows) : int((start + 0.1) * rows)] = 1
    state, other = (RUNNING.init(D, jax.random.key(seed + k)) for k in (0, 1))
    halves = np.split(marks, [rows // 3])
    if merged:
        state = RUNNING.merge(RUNNING.update(state, halves[0]), RUNNING.update(other, halves[1]))
    else:
        state = fed(halves, state=state)
    assert state.mass.sum() == rows
    assert np.average(state.rows[:, 0], weights=state.mass) == pytest.approx(0.1, abs=0.025)


def test_a_halflife_discounts_as_sample_weights_would():
    running = jaxcov.running_covariance(0.0, capacity=N, halflife=1500)
    x = gaussian((10_000, D)) * np.linspace(1, 4, 10_000, dtype="f4")[:, None]
    fit = running.fit(through(running, EMPTY, x.reshape(-1, 500, D)))
    expected = np.cov(x.T, aweights=0.5 ** (np.arange(10_000)[::-1] / 1500))
    assert np.trace(fit.covariance) == pytest.approx(np.trace(expected), rel=0.04)
    assert np.trace(expected) > 1.5 * np.trace(np.cov(x.T))


def test_states_of_a_batch_of_streams_merge():
    states = jax.vmap(lambda key, x: RUNNING.update(RUNNING.init(D, key), x))(
        jax.random.split(KEY), gaussian().reshape(2, -1, D)
    )
    halves = [jax.tree.map(lambda leaf, k=k: np.asarray(leaf[k]), states) for k in (0, 1)]
    assert_array_equal(jax.jit(RUNNING.merge)(*halves).rows, gaussian())
    with pytest.raises(ValueError, match="batch of states"):
        RUNNING.fit(states)


def test_sample_weights_and_holes_count_as_in_a_table():
    x, weights = gaussian().copy(), np.linspace(0, 3, N)
    x[::5, 0] = np.nan
    running = jaxcov.running_covariance(0.0, capacity=N, incomplete="use")
    expected = jaxcov.robust_covariance(x, 0.0, incomplete="use", sample_weight=weights)
    fit = running.fit(running.update(EMPTY, x, weights))
    assert_allclose(fit.covariance, expected.covariance, atol=1e-4)


def test_timestamps_need_float64_and_say_so():
    x = gaussian().astype(float) + 1.7e9
    with pytest.warns(UserWarning, match="dtype=float"):
        RUNNING.update(EMPTY, x)
    fit = RUNNING.fit(RUNNING.update(RUNNING.init(D, KEY, dtype=float), x))
    assert own_error(fit.covariance, x) < 1e-3


def test_a_stream_matches_columns_by_name():
    frame = pd.DataFrame(gaussian() * np.arange(1, D + 1, dtype="f4")).add_prefix("c")
    turned = frame[1000:].iloc[:, ::-1]
    state = pickle.loads(pickle.dumps(jax.device_get(RUNNING.update(EMPTY, frame[:1000]))))
    fit = RUNNING.fit(RUNNING.update(state, turned))
    assert fit.columns == tuple(frame)
    assert own_error(fit.covariance, frame.to_numpy()) < 1e-3
    assert RUNNING.fit(RUNNING.merge(EMPTY, state)).columns == tuple(frame)
    with pytest.raises(ValueError, match="different columns"):
        RUNNING.merge(state, RUNNING.update(EMPTY, turned))


def test_a_checkpoint_does_not_depend_on_the_names():
    named = RUNNING.update(EMPTY, pd.DataFrame(gaussian()).add_prefix("c"))
    restored = serialization.from_bytes(EMPTY, serialization.to_bytes(named))
    assert_array_equal(restored.rows, gaussian())


def test_the_default_capacity_follows_d_and_eps_under_a_cap():
    def capacity(d, eps, **options):
        running = jaxcov.running_covariance(eps, **options)
        return jax.eval_shape(lambda: running.init(d, KEY)).rows.shape[0]

    assert [capacity(2, 0.1), capacity(16, 0.1), capacity(16, 0.05)] == [2**13, 2**16, 2**18]
    assert [capacity(64, 0.1), capacity(4, 0), capacity(64, 0.1, halflife=10)] == [
        2**18,
        2**22,
        2**13,
    ]


def test_an_update_in_a_scan_copies_no_state():
    running = jaxcov.running_covariance(0.1, capacity=1 << 16)
    state = jax.eval_shape(lambda: running.init(D, KEY))
    scan = jax.jit(functools.partial(through, running), donate_argnums=0)
    program = scan.lower(state, jnp.zeros((4, 500, D))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1 << 17


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RUNNING.update(EMPTY, np.ones((5, 3))), ValueError, r"\(rows, 8\)"),
        (lambda: RUNNING.update(np.ones((5, D)), EMPTY), TypeError, "state must come from init"),
        (lambda: RUNNING.merge(EMPTY, RUNNING.init(3)), ValueError, "one capacity, width"),
        (lambda: RUNNING.fit(fed([np.full((5, D), np.nan)])), ValueError, "state is empty"),
        (lambda: RUNNING.update(EMPTY, gaussian()[:2], [1, -1]), ValueError, "sample_weight"),
        (lambda: jaxcov.running_covariance(0.6), ValueError, "eps"),
        (lambda: jaxcov.running_covariance(0.1, halflife=0), ValueError, "halflife"),
        (lambda: jaxcov.running_covariance(0.1, capacity=0.5), ValueError, "capacity"),
        (lambda: jaxcov.running_covariance(0.1, modle="general"), TypeError, "'modle'"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_under_a_trace_an_empty_state_has_no_data():
    fit = jax.jit(jaxcov.running_covariance(0.1, capacity=N, model="gaussian").fit)
    assert fit(EMPTY).status.has(Status.NO_DATA)
    assert fit(fed([gaussian()[:1500]])).status == Status.OK


@pytest.mark.parametrize("kind", [RobustCovariance, RobustOutlierDetector])
def test_partial_fit_gives_the_fit_of_all_the_batches(kind):
    frame = pd.DataFrame(attacked(attacks.shell)[0].astype(float) + 1.7e9).add_prefix("c")
    estimator = kind().partial_fit(frame[:1]).partial_fit(frame[1:1500])
    estimator = pickle.loads(pickle.dumps(estimator)).partial_fit(frame[1500:])
    whole = kind().fit(frame)
    assert_allclose(estimator.covariance_, whole.covariance_, atol=1e-3)
    assert_array_equal(estimator.support_, whole.support_)
    assert estimator.result_.columns == tuple(frame)
    with pytest.raises(ValueError, match="feature names"):
        estimator.partial_fit(frame.iloc[:, ::-1])
    with pytest.warns(UserWarning, match="starts afresh"):
        whole.partial_fit(frame)
    chex.assert_trees_all_close(whole.covariance_, estimator.covariance_, atol=1e-3)


def test_a_memory_mapped_table_is_read_in_pieces(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", np.round(100 * gaussian()).astype(np.int16))
    x, sizes = np.load(tmp_path / "x.npy", mmap_mode="r"), []
    monkeypatch.setattr("jaxcov.sklearn._conventions.CHUNK", 500 * D)
    check = jaxcov.sklearn._conventions.check_array
    monkeypatch.setattr(
        "jaxcov.sklearn._conventions.check_array",
        lambda X, **o: sizes.append(len(X)) or check(X, **o),
    )
    assert own_error(RobustCovariance().partial_fit(x).covariance_, x) < 1e-3
    assert sizes == [500] * 4
