import copy
import io
import json
import os
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from jaxcov import attacks
from jaxcov._fits import state
from tests.samples import attacked, gaussian

NAMES = ["a", "=1+1", "größe", "", "x/y", "5", "a b", "h"]
X, _ = attacked(attacks.shell)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "reference"
    fit = jaxcov.robust_covariance(pd.DataFrame(X, columns=NAMES))
    fit.save(path)
    return fit, path


def rewritten(path, target, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for name, content in change({name: old.read(name) for name in old.namelist()}).items():
            new.writestr(name, content)
    return target


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxcov.robust_covariance(X),
        lambda: jaxcov.robust_covariance(np.exp(0.4 * gaussian())),
        lambda: jaxcov.robust_covariance_cellwise(X),
        lambda: jaxcov.robust_mean(X),
    ],
    ids=["gaussian", "general", "cellwise", "mean"],
)
def test_a_fit_comes_back_whole(make, tmp_path):
    fit = make().with_columns(NAMES)
    fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    for back in jaxcov.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        chex.assert_trees_all_equal(back, fit)
        assert (back.columns, repr(back)) == (tuple(NAMES), repr(fit))
        if not isinstance(fit, jaxcov.MeanFit):
            np.testing.assert_array_equal(back.outlier_scores(X), fit.outlier_scores(X))


def test_a_pickle_names_only_the_public_class(saved):
    class OnlyTheState(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("jaxcov") or (module, name) == ("jaxcov", "CovarianceFit")
            return super().find_class(module, name)

    assert OnlyTheState(io.BytesIO(pickle.dumps(saved[0]))).load().columns == tuple(NAMES)


def array_names(kind, *path):
    if (record := state._record(kind)) is None:
        return [state._name(path)]
    fields = state._fields(record).items()
    return [name for field, own in fields for name in array_names(own, *path, field)]


@pytest.mark.parametrize(
    "kind",
    [
        jaxcov.MeanFit,
        jaxcov.CellwiseFit,
        jaxcov.PCAFit,
        jaxcov.RegressionFit,
        jaxcov.DiscriminantFit,
    ],
)
def test_the_arrays_are_those_of_format_3(kind):
    """If this fails, raise the version and add a step to `_storage/formats.py`."""
    recorded = json.loads((Path(__file__).parents[1] / "stored/format-3.json").read_text())
    assert sorted(array_names(kind)) == recorded[kind.__name__]


def test_numpy_alone_reads_a_file(saved):
    fit, path = saved
    with np.load(path) as arrays:
        np.testing.assert_array_equal(arrays["fit.covariance"], fit.covariance)
        assert (arrays["fit.model"], arrays["fit.status.code"]) == ("gaussian", fit.status.code)
        assert json.loads(arrays["manifest.json"])["kind"] == "covariance"


def test_a_fit_without_values_can_be_copied(saved):
    shapes = jax.eval_shape(lambda fit: fit, saved[0])
    assert jax.tree.leaves(copy.deepcopy(shapes)) == jax.tree.leaves(shapes)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_damage_is_an_error_or_changes_nothing(saved, place, bits, cut):
    fit, path = saved
    content = bytearray(path.read_bytes())
    at = int(place * len(content))
    content[at] ^= bits
    (damaged := path.with_name("damaged")).write_bytes(content[:at] if cut else content)
    try:
        chex.assert_trees_all_equal(jaxcov.load(damaged), fit)
    except ValueError as error:
        message = str(error)
        assert "is damaged" in message


def test_other_files_are_refused_by_name(saved, tmp_path):
    fit, path = saved

    def newer(parts):
        return parts | {
            "manifest.json": json.dumps(json.loads(parts["manifest.json"]) | {"version": 4})
        }

    def with_a_pickle(parts):
        np.save(buffer := io.BytesIO(), np.array([{}]), allow_pickle=True)
        return parts | {"fit.weights.npy": buffer.getvalue()}

    def without_weights(parts):
        return {name: part for name, part in parts.items() if name != "fit.weights.npy"}

    with pytest.raises(ValueError, match="format 4 by a newer jaxcov"):
        jaxcov.load(rewritten(path, tmp_path / "newer", newer))
    (tmp_path / "pickle").write_bytes(pickle.dumps(fit))
    others = [rewritten(path, tmp_path / f.__name__, f) for f in (with_a_pickle, without_weights)]
    for other in [tmp_path / "pickle", *others]:
        with pytest.raises(ValueError, match=f"{other.name} is damaged, or is not a fit"):
            jaxcov.load(other)


def test_a_traced_fit_cannot_be_saved(saved, tmp_path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda fit: fit.save(tmp_path / "fit"), saved[0])
    assert not list(tmp_path.iterdir())


def with_member(name, shape, dtype="<f4", listed=False):
    def change(parts):
        np.save(buffer := io.BytesIO(), np.zeros(shape, dtype))
        manifest = json.loads(parts["manifest.json"])
        manifest["arrays"] |= {name: shape} if listed else {}
        return parts | {f"{name}.npy": buffer.getvalue(), "manifest.json": json.dumps(manifest)}

    return change


def with_a_false_header(parts):
    header = {"descr": "<f4", "fortran_order": False, "shape": (2**40,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return parts | {"fit.weights.npy": buffer.getvalue()}


@pytest.mark.parametrize(
    "change",
    [
        with_member("fit.weights", (10**6,)),
        with_member("fit.covariance", (1000, 1000), listed=True),
        with_member("fit.covariance", (7, 7), listed=True),
        with_member("tests.flagged", (3, 24, 10**4), listed=True),
        with_member("fit.rank", (10**6,), listed=True),
        with_member("fit.model", (), "<U1000000", listed=True),
        with_member("stray", (10**6,), listed=True),
        with_a_false_header,
    ],
)
def test_shapes_are_checked_before_any_array_is_read(saved, change, tmp_path):
    path = rewritten(saved[1], tmp_path / "fit", change)
    with (
        mock.patch("numpy.lib.format.read_array") as read,
        pytest.raises(ValueError, match="damaged"),
    ):
        jaxcov.load(path)
    read.assert_not_called()


def test_a_member_that_the_manifest_does_not_name_is_not_read(saved, tmp_path):
    path = rewritten(saved[1], tmp_path / "fit", lambda parts: parts | {"stray.npy": b"no array"})
    chex.assert_trees_all_equal(jaxcov.load(path), saved[0])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs modes and named pipes")
def test_saving_keeps_a_files_mode_and_feeds_a_pipe(saved, tmp_path):
    fit, private, pipe = saved[0], tmp_path / "private", tmp_path / "pipe"
    private.touch(0o600)
    fit.save(private)
    assert private.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(fit.save, pipe)
        chex.assert_trees_all_equal(jaxcov.load(pipe), fit)
        writing.result()
    assert pipe.is_fifo()
