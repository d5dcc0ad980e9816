"""Data frames, masks, dates and durations."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov._fits.tables import as_numbers
from jaxcov.sklearn import RobustCovariance
from tests.samples import gaussian

TABLE = pd.DataFrame(gaussian() * 10 ** np.arange(8, dtype=np.float32), columns=list("abcdefgh"))


@pytest.fixture(scope="module")
def fit():
    return jaxcov.robust_covariance(TABLE)


@given(st.permutations(list(TABLE)))
def test_new_rows_are_matched_by_name(fit, order):
    expected, moved = fit.mahalanobis(TABLE.to_numpy()), TABLE[order].assign(note="text")
    assert_array_equal(fit.mahalanobis(moved), expected)
    assert_array_equal(fit.mahalanobis(pa.Table.from_pandas(moved)), expected)
    assert_allclose(fit.mahalanobis(moved.iloc[5]), expected[5], rtol=1e-5)


@pytest.mark.parametrize("transform", [jax.device_get, jax.jit(lambda fit: fit)])
def test_the_names_outlast_a_transformation(fit, transform):
    assert_array_equal(transform(fit).mahalanobis(TABLE.iloc[:, ::-1]), fit.mahalanobis(TABLE))


def test_the_names_outlast_an_export(fit):
    exported = jax.export.export(jax.jit(lambda fit: fit))(fit).serialize()
    assert jax.export.deserialize(exported).call(fit).columns == tuple(TABLE)


def test_names_that_cannot_be_matched(fit):
    with pytest.warns(UserWarning, match="'serial' in place of 'a'") as caught:
        distances = fit.mahalanobis(TABLE.rename(columns={"a": "serial"}))
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(distances, fit.mahalanobis(pd.DataFrame(TABLE.to_numpy())))
    with pytest.raises(ValueError, match="no column 'c'"):
        fit.mahalanobis(TABLE.drop(columns="c"))
    with pytest.raises(ValueError, match="several are called 'a'"):
        fit.mahalanobis(TABLE[[*"hgfedcba", "a"]])
    for method in fit.impute, fit.contributions:
        with pytest.raises(ValueError, match="in their order"):
            method(TABLE[list("hgfedcba")])


CONTAINERS = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.Table.from_pandas(frame).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "polars": pl.from_pandas,
    "Dataset": xr.Dataset.from_dataframe,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_every_container_gives_the_same_fit(container, unit):
    x = np.round(100 * gaussian().astype(float))
    x[:, 2], x[:, 3], x[:, 1] = x[:, 2] > 0, x[:, 3] // 50, x[:, 1] + 1.7e9
    x[0, 0] = x[1, 1] = x[2, 2] = x[3, 3] = x[4, 4] = np.nan
    frame = pd.DataFrame(x, columns=list("abcdefgh"))
    frame["a"] = pd.to_timedelta(frame.a, "s").dt.as_unit(unit)
    frame["b"] = pd.to_datetime(frame.b, unit="s").dt.as_unit(unit)
    frame = frame.astype({"c": "boolean", "e": "Int32", "f": "int64", "g": "float32"})
    if container.startswith("Arrow"):
        frame = frame.astype({"d": "category"})
    table = CONTAINERS[container](frame)
    assert_allclose(as_numbers(table), x, rtol=1e-15)
    expected = jaxcov.robust_covariance(x)
    for found in jaxcov.robust_covariance(table), RobustCovariance().fit(table).result_:
        assert found.columns == tuple("abcdefgh")
        assert_allclose(found.covariance, expected.covariance, rtol=1e-5, atol=1e-3)
    moved = CONTAINERS[container](frame[list("hgfedcba")])
    assert_allclose(found.mahalanobis(moved), expected.mahalanobis(x), rtol=1e-4)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_column_of_text_is_named_in_every_container(container):
    with pytest.raises(TypeError, match="column 'city'"):
        as_numbers(CONTAINERS[container](pd.DataFrame({"a": [1.0], "city": ["Oslo"]})))


def test_a_data_array_is_matched_by_its_labels(fit):
    table = xr.DataArray(TABLE.to_numpy(), dims=("row", "sensor"), coords={"sensor": list(TABLE)})
    assert jaxcov.robust_covariance(table).columns == fit.columns
    assert_array_equal(fit.mahalanobis(table[:, ::-1]), fit.mahalanobis(TABLE))
    with pytest.raises(ValueError, match="feature names"):
        RobustCovariance().fit(table).mahalanobis(table[:, ::-1])


def test_times_are_seconds_in_any_container():
    table = pd.DataFrame(
        {
            "wait": pd.to_timedelta([1500, None], unit="ms"),
            "naive": pd.to_datetime(["1970-01-02", None]),
            "zoned": pd.to_datetime(["1970-01-01T02:00+01:00", None]),
            "day": [datetime.date(1970, 1, 3), None],
            "count": pd.array([3, None], "Int64"),
        }
    )
    assert_array_equal(as_numbers(table), [[1.5, 86400, 3600, 172800, 3], [np.nan] * 5])
    for unit in "ms", "ns":
        waits = np.array([1500, "NaT"], "m8[ms]").astype(f"m8[{unit}]")
        assert_array_equal(as_numbers(waits), [1.5, np.nan])
    assert_array_equal(as_numbers([np.ma.masked_equal([1, -999], -999)]), [[1, np.nan]])


def test_scikit_learn_honours_masks_and_nat():
    x, absent = 60 + 5 * gaussian().astype(float), np.arange(2000) % 4 == 0
    x[absent, 1] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(x, nan=-999), -999)
    timed = pd.DataFrame(x)
    timed[1] = pd.to_timedelta(timed[1], unit="s")
    for table in masked, timed:
        estimator = RobustCovariance().fit(table)
        assert_allclose(estimator.covariance_, np.cov(x[~absent].T), atol=0.5)
        assert_array_equal(np.isnan(estimator.mahalanobis(table)), absent)


def test_a_duration_between_two_timestamps_survives_float32(tmp_path):
    x = gaussian().astype(float)
    x[:, 0] = 1.7e9 + 1e7 * x[:, 0]
    x[:, 1] = x[:, 0] + 60 + 5 * x[:, 1]
    x[7, 1] += 150
    fit = jaxcov.robust_covariance(x)
    fit.save(tmp_path / "fit")
    duration = np.array([-1, 1, 0, 0, 0, 0, 0, 0])
    for each in fit, jaxcov.load(tmp_path / "fit"):
        distances = each.mahalanobis(x)
        assert (each.rank, each.covariance.dtype, distances.dtype) == (8, np.float32, np.float32)
        assert distances[7] == pytest.approx(((x[7] @ duration - 60) / 5) ** 2, rel=0.1)
        assert duration @ each.precise_covariance() @ duration == pytest.approx(25, rel=0.1)
    assert jax.eval_shape(fit.mahalanobis, x.astype(np.float32)).dtype == np.float32
    assert fit.precision.dtype == fit.score_cutoff.dtype == np.float32

    x[:, 1] = x[:, 0] + 60
    assert jaxcov.robust_covariance(x).rank == 7
