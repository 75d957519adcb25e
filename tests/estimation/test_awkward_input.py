"""Ordinary input that is hard on a fit: far covariates, parameters without an estimate, thresholds and ties."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, regression, sample
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js

TIME, EVENT, Z = regression()


@pytest.mark.filterwarnings("ignore:The baseline is that at")
@pytest.mark.parametrize("shift", [-300, 2016, 1e6])
@pytest.mark.parametrize("form", [js.AcceleratedTime, js.ProportionalHazards])
def test_far_covariates_give_the_centred_fit(form, shift):
    near, far = (js.fit(form(js.families.weibull()), js.Data(TIME, EVENT, covariates=Z + [by, 0])) for by in (0, shift))  # noqa: RUF005
    assert far.converged
    for kind in ("robust", "model"):
        assert_allclose([far.coef[2:], far.se(kind)[2:]], [near.coef[2:], near.se(kind)[2:]], rtol=1e-6)
    assert_allclose(far.predict("quantile", 0.5, [shift, 1]).se, near.predict("quantile", 0.5, [0, 1]).se, rtol=1e-5)


@pytest.mark.parametrize("model", [js.Cox(), js.ProportionalHazards(js.families.weibull())])
def test_a_level_without_events_leaves_the_fit_without_its_rows(model, tmp_path):
    idle = ~EVENT & (np.arange(200) % 2 == 0)
    without = js.fit(model, js.Data(TIME[~idle], EVENT[~idle], covariates=Z[~idle]))
    with pytest.warns(js.ConvergenceWarning, match="z2 runs to minus infinity"):
        js.save(js.fit(model, js.Data(TIME, EVENT, covariates=np.column_stack([Z, idle]))), tmp_path / "fit.npz")
    fit = js.load(tmp_path / "fit.npz")
    assert not fit.converged
    for kind in ("robust", "model"):
        assert_allclose(fit.se(kind), [*without.se(kind), np.inf], rtol=1e-5)
        found, expected = (
            fit.predict("survival", 4, [1, 0, 0], kind=kind),
            without.predict("survival", 4, [1, 0], kind=kind),
        )
        assert_allclose([found.value, found.se], [expected.value, expected.se], rtol=1e-5)
    assert_allclose(fit.to_frame()["p"], [*without.to_frame()["p"], np.nan], rtol=1e-3)
    assert_allclose(fit.wald(["z0", "z1"]).statistic, without.wald().statistic, rtol=1e-5)
    with pytest.raises(js.ModelError, match="cannot include z2"):
        fit.wald()


def test_a_parameter_at_its_bound_leaves_the_simpler_model():
    data = js.Data(*sample(shape=2.5, seed=2))
    model = js.Hazard(
        lambda s, t: t["a"] * jnp.exp(t["b"] * s) + t["c"], dict.fromkeys("abc", 0.1), positive=("a", "c")
    )
    with pytest.warns(js.ConvergenceWarning, match="c runs to its bound 0"):
        fit = js.fit(model, data)
    assert_allclose(fit.se(), [*js.fit(js.families.gompertz(), data).se()[::-1], np.inf], rtol=1e-5)


def test_a_threshold_log_normal():
    def hazard(s, t):
        age = jnp.where(s > t["onset"], s - t["onset"], 1.0)
        return jnp.where(s > t["onset"], js.families.lognormal().hazard(age, {"meanlog": t["m"], "sdlog": t["sd"]}), 0)

    life = stats.lognorm.ppf((np.arange(150) + 0.5) / 150, 0.5, 3, 2)
    best = optimize.minimize(
        lambda p: -stats.lognorm.logpdf(life, p[2], p[0], np.exp(p[1])).sum(),
        [3, 0.7, 0.5],
        method="Nelder-Mead",
        tol=1e-11,
    )
    fit = js.fit(js.Hazard(hazard, {"onset": 2.0, "m": 1.0, "sd": 1.0}, positive="sd"), js.Data(life))
    assert_allclose(fit.coef, best.x, rtol=1e-5)


def test_events_at_time_0_are_the_first_events():
    time = np.floor(TIME)
    at_zero, later = (js.Data(time + by, EVENT, covariates=Z) for by in (0, 1))
    one, other = js.fit(js.Cox(), at_zero), js.fit(js.Cox(), later)
    assert_same_fit(one, other)
    assert_allclose(js.solve(js.Cox(), at_zero).coef, other.coef, rtol=1e-4)
    assert_allclose(one.residuals(), other.residuals(), atol=1e-10)
    assert_allclose(one.predict("survival", [0, 3], Z[0]).se, other.predict("survival", [1, 4], Z[0]).se)
    assert_allclose(
        one.predict("quantile", [0.01, 0.5], Z[0]).value + 1, other.predict("quantile", [0.01, 0.5], Z[0]).value
    )
    assert_allclose(*(js.bootstrap(fit, 5, scheme="semiparametric").coef for fit in (one, other)), rtol=1e-5)
    for curve in (js.kaplan_meier, js.nelson_aalen):
        assert_allclose(curve(at_zero).upper, curve(later).upper)
    assert_allclose(*(js.aalen_johansen(js.Data.from_causes(time + by, EVENT * (1 + Z[:, 1]))).se for by in (0, 1)))


def test_cox_without_covariates_is_nelson_aalen():
    data = js.Data(TIME, EVENT)
    fit, curve = js.fit(js.Cox("breslow"), data), js.nelson_aalen(data, [2, 5])
    found = fit.predict("cumulative_hazard", [2, 5], kind="model")
    assert_allclose([found.value, found.se], [curve.value, curve.se])
    assert_allclose(fit.baseline().cumulative_hazard, js.nelson_aalen(data).value)
    assert_allclose(fit.residuals("cox_snell"), js.nelson_aalen(data, TIME).value)
    assert_allclose(js.solve(js.Cox("breslow"), data).loglik, fit.loglik, rtol=1e-5)
    assert_allclose(js.bootstrap(fit, 400).predict("cumulative_hazard", [2, 5]).se, curve.se, rtol=0.15)
    assert "Log-likelihood" in str(fit)


def test_cox_with_hundreds_of_covariates_compiles_nothing(compilations):
    z = np.random.default_rng(0).normal(size=(1500, 410))
    assert js.fit(js.Cox(), js.Data(*sample(1500), covariates=z)).converged
    assert not compilations


@pytest.mark.parametrize("family", [js.families.piecewise, js.families.spline])
def test_default_knots_on_ties(family):
    assert js.fit(family(), js.Data([1, 2, 3, 5, 8, 8], [1, 1, 1, 1, 1, 0], counts=[90, 5, 3, 2, 40, 30])).converged


def test_a_parametric_model_refuses_an_event_at_time_0():
    with pytest.raises(js.DataError, match=r"event is at time 0 in 1 row \(row 0.*half a unit"):
        js.fit(js.families.weibull(), js.Data([0, 2, 3]))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_kink_whose_time_is_a_parameter(seed):
    gain = np.random.default_rng(seed).exponential(size=400)
    data = js.Data(np.where(gain < 0.4, gain / 0.2, 1.8 + np.sqrt(0.04 + 2 * np.maximum(gain - 0.4, 0))))

    def model(**more):
        start = {"a": 1.0, "g": 2.0, "c": 0.2}
        return js.Hazard(lambda s, t: t["c"] + t["a"] * jnp.maximum(s - t["g"], 0), start, positive=("a", "c"), **more)

    fit = js.fit(model(), data)
    exact = model(cumulative=lambda s, t: t["c"] * s + t["a"] * jnp.maximum(s - t["g"], 0) ** 2 / 2)
    assert_same_fit(fit, js.fit(exact, data, start=fit.theta), rtol=1e-4)


def test_a_baseline_with_knots_under_accelerated_time_stays_at_the_centre():
    year, model = np.round(3 * Z[:, 0]), js.AcceleratedTime(js.families.spline(k=1))
    with pytest.warns(js.AccuracyWarning, match="that at z0 = 2000.*cannot absorb"):
        far = js.fit(model, js.Data(TIME, EVENT, covariates=2000 + year))
    assert_same_fit(far, js.fit(model, js.Data(TIME, EVENT, covariates=year)))
