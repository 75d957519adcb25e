"""Predictions, against R, closed forms and sums written out."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import central, from_r, gbsg, gbsg_data, general_weibull, regression, sample, weibull
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special

import jaxsurv as js

NEW = pd.DataFrame({"hormon": [0, 1], "age": [45, 60], "nodes": [8, 2], "meno": [0, 1]})
MONTHS = [6, 24, 50.5, 80]
TIMES = np.array([0.3, 2.0, 7.0, 20.0])
Z = np.array([[0.5, 1.0], [-1.0, 0.0], [2.0, 1.0]])


@functools.cache
def plain():
    return js.fit(weibull(), js.Data(*sample()))


@functools.cache
def regressed(form):
    time, event, z = regression()
    models = {
        "ph": js.ProportionalHazards(weibull()),
        "aft": js.AcceleratedTime(weibull()),
        "general": general_weibull(),
    }
    return js.fit(models[form], js.Data(time, event, covariates=z))


@functools.cache
def cox(ties="efron"):
    return js.fit(js.Cox(ties), gbsg_data())


def closed_form(quantity, at, shape, scale, given=0.0):
    """For a Weibull. Scales and `given` may be columns."""
    gain = None if at is None else np.where(at > given, (at / scale) ** shape - (given / scale) ** shape, 0)
    if quantity in ("rmst", "mean"):
        lived = special.gammaincc(1 / shape, (given / scale) ** shape)
        if at is not None:
            lived = lived - special.gammaincc(1 / shape, (np.maximum(at, given) / scale) ** shape)
        return scale * special.gamma(1 + 1 / shape) * lived * np.exp((given / scale) ** shape)
    hazard = shape / scale * (at / scale) ** (shape - 1) * (at >= given)
    if quantity == "quantile":
        return scale * ((given / scale) ** shape - np.log1p(-at)) ** (1 / shape)
    values = {"survival": np.exp(-gain), "cumulative_hazard": gain, "hazard": hazard, "density": hazard * np.exp(-gain)}
    return values[quantity]


def scales(form, coef, z):
    return coef[1] * np.exp(z @ coef[2:] * (1 if form == "aft" else -1 / coef[0]))[:, None]


def assert_delta_method(found, function, fit, kind="robust"):
    slopes = central(function, fit.coef, 1e-4)
    assert_allclose(found.value, function(fit.coef), rtol=1e-8)
    assert_allclose(found.se, np.sqrt(((slopes @ fit.cov(kind)) * slopes).sum(axis=-1)), rtol=1e-5, atol=1e-300)
    assert np.all((found.lower <= found.value) & (found.value <= found.upper))


def arguments(quantity):
    return {"quantile": np.array([1e-6, 0.3, 0.5, 0.999999]), "mean": None}.get(quantity, TIMES)


@pytest.mark.parametrize("quantity", ["survival", "hazard", "cumulative_hazard", "density", "quantile", "rmst", "mean"])
def test_every_quantity_of_a_bare_hazard_is_its_closed_form(quantity):
    at = arguments(quantity)
    for given in (0.0, 1.5):
        found = plain().predict(quantity, at, given=given)
        assert np.shape(found.value) == np.shape(at)
        assert_delta_method(found, lambda coef, given=given: closed_form(quantity, at, *coef, given), plain())
        assert np.all(found.lower >= given * (quantity == "quantile"))
        assert np.all(found.upper <= {"survival": 1, "rmst": TIMES}.get(quantity, np.inf))


@pytest.mark.parametrize(("form", "quantity"), [("ph", "quantile"), ("aft", "rmst"), ("general", "density")])
def test_each_row_has_its_own_curve_and_its_own_time_survived(form, quantity):
    fit, at, given = regressed(form), arguments(quantity), np.array([0.0, 1.0, 4.0])
    found = fit.predict(quantity, at, Z, given=given, kind="model")
    assert found.value.shape == (3, 4)
    assert_delta_method(
        found, lambda c: closed_form(quantity, at, c[0], scales(form, c, Z), given[:, None]), fit, "model"
    )


@pytest.mark.parametrize("form", ["ph", "aft", "general"])
def test_a_population_is_the_weighted_mean_of_its_rows(form):
    rng = np.random.default_rng(0)
    fit, z, weights, given = regressed(form), rng.normal(size=(300, 2)), rng.random(300), rng.random(300)

    def mean(coef):
        return weights @ closed_form("survival", TIMES, coef[0], scales(form, coef, z), given[:, None]) / weights.sum()

    assert_delta_method(fit.predict("survival", TIMES, z, average=weights, given=given), mean, fit)


def test_the_hazard_quantile_and_mean_of_a_population_are_those_of_the_mixture():
    fit = regressed("ph")

    def mean(quantity, at, coef):
        return closed_form(quantity, at, coef[0], scales("ph", coef, fit.data.covariates)).mean(axis=0)

    def median(coef):
        return optimize.brentq(lambda t: mean("survival", t, coef)[0] - 0.5, 0.1, 50, xtol=1e-14)

    hazard = fit.predict("hazard", TIMES, average=True)
    assert_delta_method(hazard, lambda c: mean("density", TIMES, c) / mean("survival", TIMES, c), fit)
    assert_delta_method(fit.predict("quantile", 0.5, average=True), median, fit)
    assert_delta_method(fit.predict("rmst", TIMES, average=True), lambda coef: mean("rmst", TIMES, coef), fit)
    assert_delta_method(fit.predict("mean", average=True), lambda coef: mean("mean", None, coef)[0], fit)


def test_differences_and_ratios_allow_for_the_shared_estimate():
    fit = regressed("ph")

    def both(coef):
        return closed_form("survival", TIMES, coef[0], scales("ph", coef, Z[:2]))

    assert_delta_method(fit.predict("survival", TIMES, Z[0], versus=Z[1]), lambda c: np.subtract(*both(c)), fit)
    ratio = fit.predict("survival", TIMES, Z[0], versus=Z[1], contrast="ratio")
    assert_delta_method(ratio, lambda coef: np.divide(*both(coef)), fit)
    hazards = fit.predict("hazard", 3.0, [0, 1], versus=[0, 0], contrast="ratio")
    assert_allclose([hazards.lower, hazards.upper], np.exp(fit.interval()[-1]))


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_quantiles_match_predict_survreg(family):
    r, fit = from_r(f"aft_{family}"), js.fit(js.AcceleratedTime(getattr(js.families, family)()), gbsg_data("rfstime"))
    found = fit.predict("quantile", [0.1, 0.5, 0.9], NEW, kind="model")
    assert_allclose(found.value, r["quantile"], rtol=1e-7)
    assert_allclose(found.se, r["quantile_se"], rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_curves_match_survfit(ties):
    r, fit = from_r(f"cox_plain_{ties}"), cox(ties)
    found = fit.predict("survival", MONTHS, NEW, kind="model")
    assert_allclose([found.value, found.se], [r["survival"], r["survival_se"]], rtol=1e-7)
    assert_allclose(fit.predict("rmst", 60, NEW, kind="model").value, r["rmst"], rtol=1e-8)
    found = fit.predict("quantile", 0.25, NEW, kind="model")
    assert_allclose([found.value, found.lower, found.upper], [r["median"], r["median_lower"], r["median_upper"]])
    assert np.isinf(fit.predict("quantile", 0.99, NEW, kind="model").value).all()


def test_cox_curves_with_strata_and_delayed_entry_match_survfit():
    r, fit = from_r("cox_layered_efron"), js.fit(js.Cox(), gbsg_data(entry="entry", strata="meno"))
    found = fit.predict("survival", MONTHS, NEW, kind="model")
    assert_allclose([found.value, found.se], [r["survival"], r["survival_se"]], rtol=1e-7)
    pooled = fit.predict("survival", MONTHS, NEW, average=True, kind="model")
    assert_allclose(pooled.value, r["survival"].mean(axis=0), rtol=1e-7)
    with pytest.raises(js.DataError, match="no stratum 3"):
        fit.predict("survival", 6, NEW.assign(meno=3))
    with pytest.raises(js.DataError, match="strata="):
        fit.predict("survival", 6, NEW.drop(columns="meno"))


def breslow_curves(data, weights, z, times):
    """Survival for each row of z, from a Cox fit and a Breslow estimate that are written out."""
    at_risk = data.time[:, None] <= data.time

    def score(beta):
        risk = at_risk * weights * np.exp(data.covariates @ beta)
        return (weights * data.event) @ (data.covariates - risk @ data.covariates / risk.sum(axis=1)[:, None])

    beta = optimize.root(score, np.zeros(2), tol=1e-13).x
    jumps = weights * data.event / (at_risk @ (weights * np.exp(data.covariates @ beta)))
    return np.exp(-np.exp(z @ beta)[:, None] * (jumps @ (data.time[:, None] <= times)))


def test_robust_cox_errors_are_the_infinitesimal_jackknife_and_replicates_have_their_own_baselines():
    time, event, z = regression(40)
    fit = js.fit(js.Cox("breslow"), js.Data(time, event, covariates=z))
    slopes = central(lambda w: breslow_curves(fit.data, w, Z, TIMES), np.ones(40))
    assert_allclose(fit.predict("survival", TIMES, Z).se, np.linalg.norm(slopes, axis=-1), rtol=1e-5, atol=1e-9)
    pooled = fit.predict("survival", TIMES, Z, average=True)
    assert_allclose(pooled.se, np.linalg.norm(slopes.mean(axis=0), axis=-1), rtol=1e-5, atol=1e-9)
    boot = js.bootstrap(fit, 30)
    draws = [breslow_curves(boot.data(b), np.ones(40), Z, TIMES) for b in range(30)]
    assert_allclose(boot.predict("survival", TIMES, Z).se, np.std(draws, axis=0, ddof=1), rtol=1e-5, atol=1e-9)


def test_bootstrap_predictions_are_those_of_each_replicate_however_far_they_reach():
    boot = js.bootstrap(plain(), 400)
    for quantity, at in (("survival", TIMES), ("quantile", arguments("quantile"))):
        draws = np.array([closed_form(quantity, at, *coef) for coef in boot.coef])
        found = boot.predict(quantity, at)
        assert_allclose([found.lower, found.upper], np.quantile(draws, [0.025, 0.975], axis=0), rtol=1e-6)
        assert_allclose(found.se, draws.std(axis=0, ddof=1), rtol=1e-6)
    band = boot.predict("quantile", at, simultaneous=True)
    inside = ((draws >= band.lower * (1 - 1e-6)) & (draws <= band.upper * (1 + 1e-6))).all(axis=1)
    assert 0.95 <= inside.mean() < 0.965
    assert (band.lower < found.lower).all()
    derived = boot.derive(lambda theta: jnp.exp(-((TIMES / theta["scale"]) ** theta["shape"])), method="bca")
    assert_allclose(boot.predict("survival", TIMES, method="bca").upper, derived.upper, rtol=1e-6)


def test_survival_far_in_the_tail_and_at_time_0():
    shape, scale = plain().coef
    far = plain().predict("cumulative_hazard", [0, 1e-12, 500, 1e9])
    assert_allclose(far.value, (np.array([0, 1e-12, 500, 1e9]) / scale) ** shape, rtol=1e-8)
    found = plain().predict("survival", [0, 1e-12, 300, 1e9])
    assert_allclose(found.value, [1, 1, np.exp(-((300 / scale) ** shape)), 0], rtol=1e-6)
    assert np.isfinite([found.se, found.lower, found.upper]).all()
    assert_array_equal(plain().predict("hazard", [0, 0, 0, 0]).value, 0)
    late = plain().predict("survival", [1000.01, 1000.1, 1000.2, 1001], given=1000)
    assert_allclose(late.value, closed_form("survival", late.labels["time"], shape, scale, 1000), rtol=1e-6)


def test_a_hazard_that_overflows_or_dies_out():
    rising = js.fit(js.families.gompertz(), js.Data(*sample()))
    found = rising.predict("survival", [5, 1e7])
    assert_allclose(found.value, [np.exp(-rising.coef[1] * np.expm1(5 * rising.coef[0]) / rising.coef[0]), 0])
    falling = js.fit(js.families.gompertz(), js.Data(*sample(shape=0.5)))
    shape, rate = falling.coef
    found = falling.predict("quantile", [0.3, 0.999])
    assert_allclose(found.value, [np.log1p(-np.log(0.7) * shape / rate) / shape, np.inf])
    assert np.isinf(found.upper[1])
    assert np.isinf(falling.predict("mean").value)


def test_the_mean_of_a_heavy_tail():
    finite = js.fit(js.families.loglogistic(), js.Data(*sample(shape=0.9)))
    shape, scale = finite.coef
    assert 1 < shape < 1.3
    assert_allclose(finite.predict("mean").value, scale * np.pi / shape / np.sin(np.pi / shape), rtol=1e-7)


def test_extrapolation_keeps_its_error_control_and_refuses_a_negative_hazard():
    def cycle(s, theta):
        return theta * (1.2 + jnp.sin(2 * np.pi * s)) * (1 - s / 60)

    fit = js.fit(js.Hazard(cycle, 0.2, positive=True), js.Data(*sample()))
    exact = integrate.quad(lambda s: (1.2 + np.sin(2 * np.pi * s)) * (1 - s / 60), 0, 40.3, limit=500)[0]
    assert_allclose(fit.predict("cumulative_hazard", 40.3).value, fit.coef[0] * exact, rtol=1e-8)
    with pytest.raises(js.ModelError, match="negative or NaN at s = "):
        fit.predict("cumulative_hazard", 100)


def test_new_data_may_lack_levels_and_order_columns_as_they_like():
    frame = gbsg().assign(stage=lambda g: g.grade.map({1: "I", 2: "II", 3: "III"}))
    fit = js.fit(js.Cox(), js.Data.from_frame(frame, time="month", event="status", covariates="age + stage"))
    whole = fit.predict("survival", MONTHS, pd.DataFrame({"age": [50, 50], "stage": ["I", "III"]})).value
    assert_allclose(fit.predict("survival", MONTHS, {"stage": ["III", "III"], "age": 50}).value, whole[[1, 1]])
    assert_allclose(fit.predict("survival", MONTHS, [[50, 0, 0], [50, 0, 1]]).value, whole)
    with pytest.raises(js.DataError, match="'IV', which the fit never saw"):
        fit.predict("survival", 24, {"age": 50, "stage": "IV"})
    with pytest.raises(js.DataError, match="no column 'age'"):
        fit.predict("survival", 24, {"stage": "I"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain().predict("risk", 1), "must be one of"),
        (lambda: plain().predict("median"), "quantile"),
        (lambda: cox().predict("survival", NEW), "covariates="),
        (lambda: plain().interval("model"), "by name"),
        (lambda: plain().predict("survival"), "needs at="),
        (lambda: plain().predict("survival", [1, -1]), "at is negative"),
        (lambda: plain().predict("survival", np.nan), "at is missing"),
        (lambda: plain().predict("quantile", 50), "between 0 and 1"),
        (lambda: plain().predict("mean", 5), "rmst"),
        (lambda: plain().predict("survival", 1, {"age": 3}), "no covariates"),
        (lambda: plain().predict("survival", 1, kind="sandwich"), "kind must be"),
        (lambda: regressed("ph").predict("survival", 1), "needs covariates"),
        (lambda: regressed("ph").predict("survival", 1, [1, 2, 3]), "needs 2 values"),
        (lambda: regressed("ph").predict("survival", 1, [1, np.nan]), "missing"),
        (lambda: regressed("ph").predict("survival", 1, Z, versus=Z[:2]), "3 rows and versus 2"),
        (lambda: cox().predict("hazard", 1, NEW), "step function"),
        (lambda: cox().predict("quantile", 0.5, NEW, versus=NEW), "bootstrap"),
    ],
)
def test_questions_without_an_answer_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_new_rows_in_a_data_of_their_own_are_encoded_as_the_fit_s_were():
    def read(frame, formula="scale(nodes) + C(grade)"):
        return js.Data.from_frame(frame, time="month", event="status", covariates=formula)

    fit, new = js.fit(js.Cox(), read(gbsg())), gbsg().query("nodes > 10 and grade > 1")[:8]
    expected = fit.predict("survival", MONTHS, fit.data.covariates[new.index]).value
    assert_allclose(fit.predict("survival", MONTHS, read(new)).value, expected)
    with pytest.raises(js.DataError, match="reads whole columns"):
        js.fit(js.Cox(), read(gbsg(), "I(age - age.mean())")).predict("survival", 24, new)


def test_a_negative_hazard_is_refused_and_times_before_given_get_a_warning():
    fit = js.fit(js.Hazard(lambda s, rate: rate * (1 - s / 60), 0.2, positive=True), js.Data(*sample()))
    with pytest.raises(js.ModelError, match="negative or NaN"):
        fit.predict("hazard", [1, 100])
    with pytest.warns(UserWarning, match=r"given \+ t"):
        assert_array_equal(plain().predict("survival", TIMES, given=30).value, 1)
