"""Columns as people hold them."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_fit, exponential, frame, sample, weibull
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js


@pytest.mark.parametrize(
    ("time", "event"),
    [
        ([1, 2, 4], [True, False, True]),
        (np.array([1, 2, 4], np.uint8), np.array([1.0, 0.0, 1.0])),
        (jnp.array([1.0, 2.0, 4.0]), jnp.array([1, 0, 1])),
        (pd.Series([1, 2, 4], index=[2, 0, 1], dtype="Int64"), pd.Series([True, False, True], dtype="boolean")),
        (pd.Series([1, 2, 4], dtype="Float64"), pd.Series([1, 0, 1], dtype="category")),
        (pl.Series([1, 2, 4]), pl.Series([True, False, True])),
    ],
)
def test_kinds_of_column(time, event):
    data = js.Data(time, event)
    assert_array_equal(data.time, [1.0, 2.0, 4.0], strict=True)
    assert_array_equal(data.event, [True, False, True], strict=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [1, -2, -3]}, r"time is negative in 2 rows \(rows 1, 2"),
        ({"time": [1, np.nan, 3]}, r"time is missing.*1 row \(row 1"),
        ({"time": pd.Series([1, None, 3], dtype="Int64")}, "time is missing"),
        ({"time": pl.Series([1, None, 3])}, "time is missing"),
        ({"time": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "time is missing"),
        ({"time": [1, np.inf, 3]}, "time is infinite"),
        ({"time": [], "event": None}, "no rows"),
        ({"time": ["3,5", "1", "2"]}, "'3,5'.*to_numeric"),
        ({"time": pd.to_datetime(["2020-01-01"] * 3)}, "holds dates"),
        ({"time": [datetime.date(2020, 1, 1)] * 3}, "holds dates"),
        ({"time": pd.to_timedelta([1, 2, 3], unit="D")}, "timedelta.*'D'"),
        ({"time": pl.Series([datetime.timedelta(days=1)] * 3)}, "timedelta"),
        ({"time": np.ones((3, 2))}, "shape"),
        ({"event": [1, 0]}, "event has 2 values but there are 3 rows"),
        ({"event": [1, 2, 2]}, r"holds 1 and 2.*== 2"),
        ({"event": ["dead", "alive", "dead"]}, "'alive' and 'dead'.*== 'dead'"),
        ({"event": pd.Series([True, None, False], dtype="boolean")}, "event is missing"),
        ({"entry": [0, 5, 0]}, r"entry is after time in 1 row \(row 1"),
        ({"entry": [1, 0, 0]}, "event is at the entry time"),
        ({"weights": [1, -1, 1]}, "weights is negative"),
        ({"counts": [1, 1.5, 1]}, "not a whole number.*weights"),
        ({"cluster": ["a", None, "b"]}, "cluster is missing"),
        ({"cluster": "id"}, "from_frame"),
        ({"covariates": {"age": [1, np.nan, 3]}}, "'age' is missing"),
        ({"covariates": {"sex": ["f", "m", "f"]}}, "'sex' must be numeric.*formula"),
        ({"covariates": np.ones((2, 3))}, "one row for each"),
    ],
)
def test_bad_columns(arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.Data(**({"time": [1, 2, 3], "event": [1, 0, 1]} | arguments))


def test_rows_without_time_at_risk_add_nothing():
    time, event = sample()
    padded = js.Data([*time, 0, 30], [*event, 0, 0], entry=[*0 * time, 0, 30])
    fit = js.fit(weibull(), padded)
    assert_same_fit(fit, js.fit(weibull(), js.Data(time, event)))
    assert_allclose(fit.influence()[-2:], 0, atol=1e-9)


def test_times_that_differ_by_rounding_are_tied():
    data = js.Data([0.1 + 0.2, 0.3, 0.3001], [0, 1, 1], entry=[0.3, 0, 0.1 + 0.2])
    assert data.time[0] == data.time[1] == data.entry[0] == data.entry[2] != data.time[2]
    fit = js.fit(exponential(), js.Data([0.1 + 0.2, 1, 1]), horizon=0.3)
    assert_allclose(fit.coef, 1 / 0.9)


def test_the_users_arrays_are_copied():
    time = np.array([1.0, 2.0])
    data = js.Data(time)
    time[0] = 5
    assert data.time[0] == 1


def test_clusters_are_in_order_of_first_appearance():
    data = js.Data([1, 2, 3, 6], cluster=["b", "a", "b", "c"])
    assert list(data.cluster_labels) == ["b", "a", "c"]
    scores = 3 * np.array([2, 1, 1]) - np.array([4, 2, 6])
    assert_allclose(js.fit(exponential(), data).influence()[:, 0], scores / 12, rtol=1e-7)


def test_too_few_clusters_for_robust_errors():
    with pytest.warns(js.AccuracyWarning, match="too few"):
        js.fit(weibull(), js.Data(*sample(), cluster=np.zeros(200)))


@pytest.mark.parametrize(
    ("name", "source", "ours", "theirs"),
    [
        ("gbsg", "survival/gbsg", "rfstime", "rfstime"),
        ("mgus2", "survival/mgus2", "hgb", "hgb"),
        ("channing", "boot/channing", "exit", "exit"),
    ],
)
def test_bundled_data_are_as_published(name, source, ours, theirs):
    assert_array_equal(getattr(js.datasets, name)()[ours], frame(source)[theirs])
