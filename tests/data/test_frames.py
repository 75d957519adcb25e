"""Frames, formulas and tables."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import frame, from_r, regression
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js

TABLE = pd.DataFrame(
    {"t": [1.0, 2, 3, 4, 5], "d": [1, 0, 1, 1, 0], "age": [50, 60, 70, 55, 65], "stage": list("bacab")},
    index=[7, 3, 9, 1, 3],
)


def read(table=TABLE, covariates="age + C(stage)", **options):
    return js.Data.from_frame(table, time="t", event="d", covariates=covariates, **options)


@pytest.mark.parametrize(
    "table", [TABLE, TABLE.convert_dtypes(), pl.DataFrame(TABLE.to_dict("list")), TABLE.to_dict("list")]
)
def test_kinds_of_frame(table):
    data = read(table)
    assert data.names == ("age", "C(stage)[T.b]", "C(stage)[T.c]")
    assert_array_equal(data.covariates, [[50, 1, 0], [60, 0, 0], [70, 0, 1], [55, 0, 0], [65, 1, 0]])
    assert_array_equal(read(table, ["age"]).covariates[:, 0], TABLE.age)


def test_declared_levels_set_the_reference_and_unused_ones_go():
    levels = ["c", "b", "unused", "a"]
    polars = pl.DataFrame(TABLE.to_dict("list")).cast({"stage": pl.Enum(levels)})
    for table in (TABLE.assign(stage=pd.Categorical(TABLE.stage, levels)), polars):
        assert read(table, "stage").names == ("stage[T.b]", "stage[T.a]")


def test_a_formula_with_missing_values_against_coxph():
    lung = frame("survival/cancer").assign(dead=lambda table: table.status == 2)
    arguments = {"time": "time", "event": "dead", "covariates": "np.log(age) + C(`ph.ecog`) + sex * `wt.loss`"}
    with pytest.raises(js.DataError, match=r"'ph.ecog' is missing in 1 row.*'wt.loss' is missing in 14 rows.*'drop'"):
        js.Data.from_frame(lung, **arguments)
    data, r = js.Data.from_frame(lung, **arguments, missing="drop"), from_r("lung_formula")
    fit = js.fit(js.Cox(), data)
    assert_allclose([fit.coef, fit.se()], [r["coef"], r["se_robust"]], rtol=1e-6)
    assert fit.n == r["n"] == len(data.frame_rows)
    assert_array_equal(lung.time.iloc[data.frame_rows], data.time)
    assert "15 rows dropped" in str(fit)


def test_the_encoding_is_kept():
    data = pickle.loads(pickle.dumps(read(covariates="center(age) + stage + half(age)", context={"half": np.sqrt})))
    new = data.encode(pl.DataFrame({"stage": ["c"], "other": [0], "age": [64]}))
    assert dict(zip(data.names, new[0], strict=True)) == {
        "center(age)": 4,
        "stage[T.b]": 0,
        "stage[T.c]": 1,
        "half(age)": 8,
    }
    with pytest.raises(js.DataError, match=r"'stage' has the level 'x'.*'a', 'b' and 'c'"):
        data.encode({"stage": "x", "age": 1})
    with pytest.raises(js.DataError, match="cannot be applied"):
        read(covariates="C(age)").encode({"age": 51})


def test_crossed_strata():
    assert read(strata=["stage", "d"]).strata_labels == ("a, 0", "a, 1", "b, 0", "b, 1", "c, 1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "agee"}, "no column 'agee'. Did you mean 'age'"),
        ({"covariates": "np.log(weight)"}, "no column 'weight'"),
        ({"covariates": "t ~ age"}, "right-hand side only"),
        ({"covariates": "age +* ("}, "cannot be read"),
        ({"covariates": "np.log(age - 52)"}, "is missing"),
        ({"covariates": ["stage"]}, "'stage' must be numeric.*formula"),
        ({"table": TABLE.assign(age=["3,5", "4,1", "2", "2", "1,5"])}, "numbers as text.*'3,5'"),
        ({"table": TABLE.assign(age=pd.Timestamp("2020-01-01"))}, "holds dates"),
        ({"table": TABLE.assign(stage="a")}, r"C\(stage\) is constant"),
        ({"table": TABLE.assign(stage=["a", None, "b", "a", "b"])}, "'stage' is missing in 1 row"),
        ({"table": TABLE.assign(d=[1, 2, 2, 1, 2])}, "holds 1 and 2"),
        ({"table": TABLE.assign(age=np.nan), "missing": "drop"}, "No row is complete"),
        ({"table": TABLE[:0]}, "no rows"),
        ({"table": TABLE.to_numpy()}, "Expected a pandas or Polars frame"),
        ({"weights": 3}, "names of columns"),
    ],
)
def test_bad_frames(options, message):
    with pytest.raises(js.DataError, match=message):
        read(**options)


def test_odd_names_work_and_stay_text():
    time, event, z = regression()
    table = pd.DataFrame({"t": time, "d": event, "âge du sujet": z[:, 0], "<b>x.y</b>": z[:, 1]})
    fit = js.fit(js.Cox(), read(table, "`âge du sujet` + `<b>x.y</b>`"))
    assert fit.names == list(fit.to_frame().index) == fit.to_frame("polars")["parameter"].to_list() == list(table)[2:]
    assert "<td>&lt;b&gt;x.y&lt;/b&gt;</td>" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    assert read(table, "âge du sujet").names == ("âge du sujet",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("age + I(age^2)", r"Write \*\* for a power"), ("factor(sex)", "write C"), ("age + strata(sex)", "pass strata=")],
)
def test_r_s_syntax_is_refused_where_it_would_mean_something_else(formula, message):
    with pytest.raises(js.DataError, match=message):
        js.Data.from_frame(js.datasets.mgus2(), time="futime", event="death", covariates=formula)
