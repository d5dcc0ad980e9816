import pickle
from unittest import mock

import jax
import numpy as np
import pytest

from jaxcov._cli.files import program_cache

ONES = np.ones(3, np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE_DIR", str(tmp_path / "cache"))
    jax_cache = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", jax_cache)


def call(x=ONES, factor=2):
    """The result of a new function object, and whether it had to be traced."""
    traces = []

    def scale(x, *, factor):
        traces.append(x)
        return factor * x

    stage = jax.jit(scale, static_argnames="factor")
    return program_cache.compiled(stage, {}, (x,), {"factor": factor})(x).sum(), bool(traces)


@pytest.mark.usefixtures("folder")
def test_a_program_serves_only_its_own_shape_and_options():
    assert [call(), call(), call(3 * ONES)] == [(6, True), (6, False), (18, False)]
    assert [call(factor=3), call(ONES[:2])] == [(9, True), (4, True)]


def test_a_damaged_entry_is_replaced(folder):
    call()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [call(), call()] == [(6, True), (6, False)]


def test_an_unwritable_folder_is_done_without(folder):
    folder.touch()
    assert [call(), call()] == [(6, True), (6, True)]


def test_an_empty_name_turns_the_cache_off(folder, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE_DIR", "")
    assert [call(), call()] == [(6, True), (6, True)]


@pytest.mark.parametrize("error", [NotImplementedError, TypeError, pickle.PicklingError])
def test_a_program_that_cannot_be_saved_is_still_run(folder, monkeypatch, error):
    monkeypatch.setattr(
        program_cache.serialize_executable, "serialize", mock.Mock(side_effect=error)
    )
    assert [call(), call()] == [(6, True), (6, True)]


def test_the_cache_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(program_cache, "MOST_PROGRAMS", 2)
    for factor in range(4):
        call(factor=factor)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.usefixtures("folder")
def test_a_program_that_loads_and_cannot_run_is_compiled_again(monkeypatch):
    broken = mock.Mock(side_effect=jax.errors.JaxRuntimeError("NOT_FOUND"))
    monkeypatch.setattr(program_cache, "_load", lambda _: broken)
    assert call() == (6, True)
    assert broken.called
