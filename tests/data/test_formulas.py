"""Formulas and frames mean what they seem to, or are refused."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv import archive

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"t": RNG.exponential(size=60), "n": RNG.integers(1, 9, 60), "x": RNG.uniform(1, 5, 60)})
TABLE = TABLE.assign(flag=RNG.random(60) < 0.5, arm=RNG.choice(list("abc"), 60), big=TABLE.n * 10**7)


def read(formula, table=TABLE, **options):
    return js.Data.from_frame(table, time="t", covariates=formula, **options)


ROWWISE = "np.log({} + 99); center({}); scale({}); ({} ** 2); ({} > 3); np.minimum({}, 4); ({} * n); ({} + 0).round()"
WHOLE = "({} - x.mean()); ({} > n.median()); ({} + x.rank()); ({} + n.cumsum())"
WHOLE += "; ({} + x.shift(fill_value=0)); ({} / len(x))"
numbers = st.recursive(
    st.sampled_from(["n", "x", "flag", "Q('x')"]),
    lambda inner: st.builds(str.format, st.sampled_from(f"{ROWWISE}; {WHOLE}".split("; ")), inner),
    max_leaves=1,
)
factors = st.one_of(
    st.builds("I({})".format, numbers),
    st.builds("C({} > 2)".format, numbers),
    st.sampled_from(["arm", "C(n)", "C(flag)", "C(arm, contr.sum)", "bs(x, df=4)", "poly(x, 2)", "C(cut(x, 3))"]),
)


@settings(max_examples=200)
@given(st.lists(factors, min_size=1, max_size=3, unique=True), st.sampled_from("+:*"), st.data())
def test_any_rows_are_encoded_as_they_were_fitted_or_refused(parts, operator, draw):
    formula = f" {operator} ".join(parts)
    rows = draw.draw(st.lists(st.integers(0, 59), min_size=1, max_size=6))
    try:
        data = read(formula, context={"cut": pd.cut})
    except js.DataError as error:
        assert "constant" in str(error) or "missing" in str(error)  # noqa: PT017
        return
    try:
        assert_allclose(data.encode(TABLE.iloc[rows]), data.covariates[rows], atol=1e-12)
    except js.DataError:
        assert any(word in formula for word in ("mean", "median", "rank", "cumsum", "shift", "len", "cut"))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(big**3)", lambda t: t.big * 1.0 * t.big * t.big),
        ("I(cube(big) / 1e9)", lambda t: (1.0 * t.big) ** 3 / 1e9),
        ("I(big.pow(3))", lambda t: (1.0 * t.big) ** 3),
        ("np.power(big, 3)", lambda t: (1.0 * t.big) ** 3),
        ("big:I(big * big)", lambda t: (1.0 * t.big) ** 3),
        ("I(n**-1)", lambda t: 1 / t.n),
        ("digits(n)", lambda t: 1 + 0 * t.n),
        ("I(flag + (n > 3))", lambda t: 1 * t.flag + (t.n > 3)),
        ("exp10(x)", lambda t: 10**t.x),
        ("I(x.clip(2, 4).astype(int))", lambda t: np.floor(t.x.clip(2, 4))),
        ("C(flag, levels=[0, 1])", lambda t: t.flag),
        ("np.where(x > 3, 'old', 'new')", lambda t: t.x > 3),
        ("I(arm.str.upper() == 'A')", lambda t: t.arm == "a"),
    ],
)
def test_values(formula, expected):
    data = read(formula, context={"cube": lambda v: v**3, "digits": lambda v: v.astype(str).str.len()})
    assert_allclose(data.covariates[:, 0], expected(TABLE), rtol=1e-14)
    assert_allclose(data.encode(TABLE[7:9]), data.covariates[7:9], rtol=1e-14)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[(text, "would do nothing") for text in ("x + x**2", "x^2", "x:x", "x * x", "x - n", "n / x**2")],
        ("C(n.where(n < 7))", "is missing"),
        ("I(arm.map({'a': 'u', 'b': 'v'}))", "is missing"),
        ("C(n, levels=[1, 2])", "has the level"),
        ("x + I(2)", "one value for each"),
        ("x | arm", "in one part"),
        ("x + I(lost(x))", "NameError"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(js.DataError, match=message):
        read(formula)


def test_terms_can_still_be_crossed_and_removed():
    assert read("(x + n + flag)**2 - x:n - 1").names == ("x", "n", "flag", "x:flag", "n:flag")


def test_names_of_columns_hide_no_function():
    table = TABLE.rename(columns={"x": "scale", "n": "ph.ecog", "big": "np"})
    assert_allclose(read("scale(scale) + np.log(ph.ecog) + np", table).covariates[:, 1], np.log(TABLE.n))


def test_equal_values_of_another_type_are_the_same_level():
    data = read("C(flag) + C(n) + I(~flag)")
    assert_array_equal(data.encode(TABLE.astype({"flag": int, "n": float})[:5]), data.covariates[:5])


def test_decimals_are_numbers_and_dates_are_levels_only_if_asked():
    table = TABLE.assign(
        x=[decimal.Decimal(f"{v:.2f}") for v in TABLE.x], day=[datetime.date(2020, 1, n) for n in TABLE.n]
    )
    assert_allclose(read("x", table).covariates[:, 0], TABLE.x.round(2))
    assert_array_equal(read("C(day)", table).covariates, read("C(n)").covariates)
    with pytest.raises(js.DataError, match="dates"):
        read("x:day", table)


def test_the_context_is_copied():
    cuts = np.array([2.0, 4.0])
    data = read("np.digitize(x, cuts)", context={"cuts": cuts})
    cuts[:] = 0
    assert data.encode({"x": [1, 3]}).tolist() == [[0], [1]]


@pytest.mark.parametrize("make", [dict, pl.DataFrame])
def test_long_ids_stay_apart(make):
    table = make({"t": [1.0, 2, 3, 4], "id": [2**60, None, 2**60 + 1, 2**60 + 2]})
    assert len(js.Data.from_frame(table, time="t", cluster="id", missing="drop").cluster_labels) == 3
    with pytest.warns(UserWarning, match="may have merged"):
        js.Data([1, 2], cluster=np.array([2**60, 2**60 + 1], float))


@pytest.mark.parametrize("role", ["covariates", "strata", "cluster", "to"])
def test_labels_that_look_alike_are_named(role):
    with pytest.warns(UserWarning, match="'A' and 'a'|'a' and 'A'"):
        js.Data.from_frame(TABLE.replace("b", "A"), time="t", **{role: "arm"})


def test_strata_are_found_by_value(tmp_path):
    table = TABLE.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.n % 2, "D"), half=TABLE.n // 5)
    for strata, rows in (("day", table[:1]), (["half", "flag"], table[["x", "half", "flag"]][:1].astype(float))):
        js.save(fit := js.fit(js.Cox(), read("x", table, strata=strata)), tmp_path / "fit.npz")
        own = fit.predict("survival", 1, table.x[0], strata=fit.data.strata_labels[fit.data.strata[0]])
        assert_allclose(js.load(tmp_path / "fit.npz").predict("survival", 1, rows).value, own.value)
    with pytest.raises(js.DataError, match="read alike"):
        js.Data.from_frame({"t": [1, 2], "a": ["u, v", "u"], "b": ["w", "v, w"]}, time="t", strata=["a", "b"])


def test_values_in_place_of_names_follow_the_dropped_rows():
    table = TABLE.assign(x=TABLE.x.where(TABLE.n > 2))
    assert_array_equal(read("x", table, event=table.arm == "a", missing="drop").event, table.arm[table.n > 2] == "a")
    with pytest.raises(js.DataError, match="another index"):
        read("x", event=TABLE.flag.sort_values())


@pytest.mark.parametrize(
    "attack",
    [
        "I(`eval`('print(1)'))",
        "I(print(1)) ~ x",
        "I(x.apply('print'))",
        "I(x.to_csv())",
        "I(np.savetxt('/dev/stdout', x))",
        "I([print(1) for _ in x])",
        "I((lambda: print(1))())",
        "I(f'{print(1)}')",
        "C(x, print)",
        "I(np.exp.__class__)",
        "I(run('print(1)'))",
        "scale(x, _state=print(1))",
        "I(contr.sum.mro())",
        "Q(print(1))",
    ],
)
def test_nothing_in_a_stored_formula_is_run(attack, tmp_path, capfd):
    js.save(js.fit(js.Cox(), read("x")), path := tmp_path / "fit.npz")
    header, arrays = archive.read(path, ("fit",))
    header["data"]["encoding"]["formula"] = attack
    archive.write(path, "fit", header, arrays)
    with pytest.raises(js.DataError, match=r"never run|right-hand side only"):
        js.load(path, context={"run": eval})
    assert capfd.readouterr().out == ""


SHORT = {"t": [1.0, 2, 3, 4], "dose": np.float32([0.1, 0.2, 0.3, 0.1]), "x": [1.0, 1, -1, 4]}
SHORT |= {"a": [True, True, False, False], "b": [True, False, True, False]}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(dose <= 0.1)", [1, 0, 0, 1]),
        ("I(-a * x)", [-1, -1, 0, 0]),
        ("np.add(a, b)", [2, 1, 1, 0]),
        ("np.exp(a)", np.exp([1.0, 1, 0, 0])),
        ("np.where(np.logical_and(a, ~b), 1, 0)", [0, 1, 0, 0]),
    ],
)
def test_booleans_count_and_short_floats_compare_as_they_print(formula, expected):
    data = js.Data.from_frame(SHORT, time="t", covariates=formula)
    np.testing.assert_allclose(data.covariates[:, 0], expected, rtol=1e-15)
    np.testing.assert_allclose(data.encode({"dose": [0.1], "x": [1.0], "a": [True], "b": [True]})[0], expected[0])


def test_what_a_formula_would_lose_is_kept_or_refused():
    with pytest.raises(js.DataError, match="compares is NaN in 1 row"):
        js.Data.from_frame(SHORT, time="t", covariates="I(np.log(x) > 0)")
    with pytest.raises(js.DataError, match="leave those rows out of the frame"):
        js.Data.from_frame(SHORT, time="t", covariates="np.log(x)", missing="drop")
    ids = {"id": np.uint64([2**63 + 1, 2**63 + 2, 5, 5]), "s": ["x ", "x", "x", "x"]}
    assert js.Data.from_frame(SHORT | ids, time="t", covariates="C(id)").covariates.shape == (4, 2)
    with pytest.warns(UserWarning, match="differ only by spaces"):
        js.Data.from_frame(SHORT | ids, time="t", strata=["s", "a"])


ODD_NAMES = [
    "visit 1",
    "visit 10",
    "visit_1",
    "BMI (kg/m²)",
    "dose_\u00b5g",
    "dose_\u03bcg",
    "class",
    "None",
    "o",
    "log",
]
ODD_NAMES += ["Crohn's", 'height (")', "a + b ~ c", "2nd", "50%", "{x}", "a\\b", ".", "column_0_"]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_in_backticks_is_that_column(name):
    table = TABLE.assign(**{other: TABLE.x + k * TABLE.n for k, other in enumerate(ODD_NAMES)})
    own = table[name]
    formula = f"`{name}` + np.log(`{name}` / `visit 10` + `{name}`) + I((arm == '`x`') + `{name}` ** 2)"
    data = read(formula, table)
    assert data.names[:2] == (name, f"np.log(`{name}` / `visit 10` + `{name}`)")
    assert_allclose(data.covariates.T, [own, np.log(own / table["visit 10"] + own), own**2])
    assert_allclose(data.encode(table[:3]), data.covariates[:3])


def test_a_name_is_one_term_with_or_without_backticks():
    assert read("x * n + `x` - `n`").names == ("x", "x:n")


def test_a_bare_name_that_python_would_normalise():
    table = TABLE.assign(**{"dose_\u00b5g": TABLE.x})
    assert_allclose(read("np.log(dose_\u00b5g)", table).covariates[:, 0], np.log(TABLE.x))
    with pytest.raises(js.DataError, match="as one name"):
        read("np.log(dose_\u00b5g)", table.assign(**{"dose_\u03bcg": TABLE.n}))


def test_a_formula_draws_no_random_numbers(monkeypatch):
    monkeypatch.setattr(np.random, "choice", lambda *arguments: pytest.fail("drew from NumPy's global generator"))
    table = TABLE.assign(**{"a b": TABLE.x, "a-b": TABLE.n, "a_b": 0})
    assert_allclose(read("I(`a b` * `a b` - `a-b`)", table).covariates[:, 0], TABLE.x**2 - TABLE.n)


@pytest.mark.parametrize("formula", [".", "~ .", ". - n", "x:(.)"])
def test_a_dot_for_all_columns_is_refused_as_such(formula):
    with pytest.raises(js.DataError, match="a dot for all other columns"):
        read(formula)


@pytest.mark.parametrize(
    "twin", ["Zu\u0308rich", "\ufeffZ\u00fcrich", "Z\u00fc\u00adrich", "\uff3a\u00fcrich", "Z\u00fcrich."]
)
@pytest.mark.parametrize("role", ["covariates", "strata", "cluster"])
def test_labels_that_only_look_alike_get_a_warning_that_tells_them_apart(twin, role):
    table = TABLE.assign(site=["Z\u00fcrich", twin, "Bern"] * 20)
    with pytest.warns(UserWarning, match="how an accent or a letter is stored") as caught:
        js.Data.from_frame(table, time="t", **{role: "site"})
    assert ascii(twin) in str(caught[0].message)


def test_a_new_row_may_store_an_accent_in_the_other_way():
    data = read("site", TABLE.assign(site=["Bern", "Z\u00fcrich"] * 30))
    assert_array_equal(data.encode({"site": ["Zu\u0308rich", "Bern"]}), [[1], [0]])


def test_a_column_that_only_looks_like_the_one_asked_for_is_spelt_out():
    with pytest.raises(js.DataError, match=r"Did you mean '\\ufeffx'"):
        read("x", TABLE.rename(columns={"x": "\ufeffx"}))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_table_that_was_read_with_the_wrong_separator_is_told_so(separator):
    with pytest.raises(js.DataError, match="another separator"):
        read(None, pd.DataFrame({separator.join("txn"): [separator.join("123")]}))


def test_the_one_cell_that_is_no_number_is_shown_first():
    with pytest.raises(js.DataError, match=r"holds '#DIV/0!', '"):
        read(None, TABLE.assign(t=[*map(str, TABLE.t[1:]), "#DIV/0!"]))


def test_equal_labels_of_other_types_name_their_own_parameters():
    for kind, names in ((int, ["0", "1"]), (bool, ["False", "True"]), (float, ["0.0", "1.0"])):
        fit = js.fit(js.families.exponential(), js.Data(TABLE.t, strata=TABLE.flag.astype(kind)))
        assert fit.names == [f"rate[{name}]" for name in names]
