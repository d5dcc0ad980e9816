"""The store of programs, with a small bound and a pretended shortage of memory mappings."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcov
from jaxcov._runtime import loops, programs
from jaxcov._runtime.staging import precise, stage
from tests.samples import KEY, gaussian
from tests.test_stored import opened

X = gaussian((128, 3))


@pytest.fixture(autouse=True)
def store(monkeypatch):
    monkeypatch.setattr(programs, "_store", programs.Store())
    monkeypatch.setattr(programs, "share_used", mock.Mock(return_value=0.1))
    monkeypatch.setattr(jax, "clear_caches", mock.Mock())
    monkeypatch.setattr(programs, "gc", mock.Mock())
    return programs._store


@pytest.fixture
def times():
    """A stage that lists the factors for which it was traced."""
    traced = []

    @stage("factor")
    def times(x, *, factor):
        traced.append(factor)
        return factor * x

    times.traced = traced
    return times


def test_the_least_recently_used_program_goes_first(times, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    for factor in (1, 2, 1, 3, 1, 2):
        assert times(np.float32(2), factor=factor) == 2 * factor
    assert times.traced == [1, 2, 3, 2]


def test_a_forgotten_program_is_freed(times, store):
    times(X, factor=1)
    (program,) = map(weakref.ref, store._programs.values())
    executables = len(jax.devices()[0].client.live_executables())
    store._programs.clear()
    gc.collect(1)
    assert program() is None
    assert len(jax.devices()[0].client.live_executables()) < executables


def test_a_crowded_process_forgets_its_programs_but_not_at_every_call(times):
    times(X, factor=1)
    programs.share_used.return_value = 0.7
    for factor in (2, 1, 2, 1):
        times(X, factor=factor)
    assert times.traced == [1, 2, 1]
    jax.clear_caches.assert_not_called()


def test_mappings_are_counted_only_after_a_compilation(times):
    def counts_after(call):
        call()
        programs.share_used.reset_mock()
        times(X[0], factor=1)
        return programs.share_used.call_count

    times(X[0], factor=1)
    assert counts_after(lambda: times(X[0], factor=1)) == 0
    assert counts_after(lambda: jax.vmap(lambda x: times(x, factor=1))(X)) == 1


def test_a_nearly_full_process_clears_what_was_compiled_outside_a_stage(store):
    store.may_have_grown, programs.share_used.return_value = True, 0.9
    assert precise(lambda: 1)() == 1
    jax.clear_caches.assert_called_once()


def test_threads_get_their_own_answers_while_programs_are_dropped(times, store, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    programs.share_used.side_effect = lambda: 0.7 * (programs.share_used.call_count % 7 == 0)
    factors = [1, 2, 3, 4] * 6
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda factor: times(np.float32(2), factor=factor), factors))
    assert found == [2 * factor for factor in factors]
    assert len(store._programs) <= 2


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    monkeypatch.setattr(programs, "QUICK", known | {"xla_no_such_option": True})
    assert programs._known_quick_options.__wrapped__() == known


def sharded():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows")))


def aggregate():
    optimiser = optax.chain(jaxcov.optim.robust_aggregate(0.1))
    return optimiser.update(jnp.asarray(X), optimiser.init(X[0]))


ENTRIES = {
    "covariance": lambda: jaxcov.robust_covariance(X),
    "cellwise": lambda: jaxcov.robust_covariance_cellwise(X),
    "additive": lambda: jaxcov.robust_covariance_additive(X),
    "crude": lambda: jaxcov.robust_covariance_crude(X),
    "mean": lambda: jaxcov.robust_mean(X),
    "pca": lambda: jaxcov.robust_pca(X, 2),
    "poison": lambda: jaxcov.poison_scores(X),
    "poison by class": lambda: jaxcov.poison_by_class(X[:, 0], X[:, 1] > 0),
    "sharded": lambda: jaxcov.robust_covariance(sharded()),
    "vmap": lambda: jax.vmap(jaxcov.robust_covariance)(X[None]),
    "scores": lambda: opened("c479677", "gaussian").outlier_scores(X),
    "precision": lambda: opened("c479677", "gaussian").precision,
    "batch": lambda: opened("c479677", "batch").mahalanobis(np.stack([X, X])),
    "inverse transform": lambda: opened("c479677", "components").inverse_transform(X[:, :2]),
    "attack": lambda: jaxcov.attacks.shell(KEY, X, 0.1),
    "learned attack": lambda: jaxcov.attacks.learned(KEY, X, 0.1),
    "metric": lambda: jaxcov.metrics.shape_error(np.eye(3), np.eye(3)),
    "optim": aggregate,
    "suspect rows": lambda: jaxcov.paper.suspect_rows(X[:, 0]),
    "oracle": lambda: jaxcov.paper.exponential_oracle(KEY, None, X[:, 0], 1, degree=2, sketch=2),
    "sdp": lambda: jaxcov.paper.solve_sdp(),
    "win-win": lambda: jaxcov.paper.win_win(),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_public_entry_makes_room_before_it_compiles(entry, store):
    store.make_room = mock.Mock(side_effect=InterruptedError)
    with pytest.raises(InterruptedError):
        ENTRIES[entry]()


def test_an_eager_calls_trace_is_not_used_for_another_device():
    @stage()
    def inner(x):
        return loops.by_platform(x, cpu=jnp.sin, accelerator=jnp.tanh)

    outer, x = stage()(lambda x: inner(x)), jnp.ones((3, 2))
    with programs.stage_by_stage(x):
        np.testing.assert_allclose(outer(x), np.sin(x), rtol=1e-6)
    assert "tanh" in jax.export.export(jax.jit(outer), platforms=["cuda"])(x).mlir_module()
