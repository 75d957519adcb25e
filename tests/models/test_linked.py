"""Covariates on any parameter, Royston and Parmar's models, and hazards from their integrals."""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_maximum, assert_replicates_refit, assert_same_fit, central, regression, weibull
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js

TIME, EVENT, Z = regression(300)


@functools.cache
def breast_cancer():
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / "breast-cancer.csv")
    return js.Data.from_frame(table, time=table.days / 365, event="event", covariates="group")


@pytest.mark.parametrize(
    ("family", "names", "aic"),
    [
        ("weibull", "scale", 1631.9),
        ("gengamma", "mu", 1585.1),
        ("gengamma", "mu sigma", 1586.4),
        ("odds", "gamma0", 1588.0),
        ("odds", "gamma0 gamma1", 1588.8),
        ("hazard", "gamma0", 1595.7),
        ("hazard", "gamma0 gamma1 gamma2", 1589.3),
    ],
)
def test_the_published_aics(family, names, aic):
    """Jackson (2016), Journal of Statistical Software 70(8)."""
    hazard = js.families.royston_parmar(k=1, scale=family) if "0" in names else getattr(js.families, family)()
    fit = js.fit(js.Regression(hazard, dict.fromkeys(names.split(), "group")), breast_cancer())
    assert round(js.compare(fit).columns["AIC"][0], 1) == aic
    assert list(fit.wald_by_term().columns["term"]) == [f"{name}:group" for name in names.split()]
    assert f"{names.split()[0]}:group: Poor" in str(fit)


@pytest.mark.parametrize("hazard", [weibull(), js.families.weibull()], ids=["own", "closed"])
@pytest.mark.parametrize("few", [False, True])
def test_covariates_on_both_parameters(hazard, few, tmp_path):
    a, b, entry = np.sign(Z[:, 0]) if few else Z[:, 0], Z[:, 1], TIME * (np.arange(300) % 3) / 4
    data = js.Data(TIME, EVENT, entry=entry, covariates={"a": a, "unused": a * b, "b": b}, offset=b / 5)
    fit = js.fit(js.Regression(hazard, {"scale": ["b", "a"], "shape": "a"}), data)
    assert fit.names == ["shape", "scale", "scale:b", "scale:a", "shape:a"]

    def law(c, a=a, b=b):
        return stats.weibull_min(c[0] * np.exp(c[4] * a), scale=c[1] * np.exp(c[2] * b + c[3] * a))

    def each(c):
        own = law(c)
        return EVENT * (own.logpdf(TIME) - own.logsf(TIME) + b / 5) + (own.logsf(TIME) - own.logsf(entry)) * np.exp(
            b / 5
        )

    assert_maximum(lambda c: each(c).sum(), fit)
    bread = np.linalg.inv(-central(lambda c: central(each, c, 1e-3).sum(axis=0), fit.coef, 1e-3))
    assert_allclose(fit.influence() / 300, central(each, fit.coef) @ bread, atol=1e-5)
    found = fit.predict("mean", None, {"a": [0, 1], "unused": 0, "b": 1}, offset=0)
    slopes = central(lambda c: law(c, np.arange(2), 1).mean(), fit.coef)
    assert_allclose(found.value, law(fit.coef, np.arange(2), 1).mean())
    assert_allclose(found.se, np.sqrt((slopes @ fit.cov() * slopes).sum(axis=1)), rtol=1e-6)
    assert fit.goodness_of_fit().df > 2
    js.save(fit, tmp_path / "fit.npz")
    assert_same_fit(js.load(tmp_path / "fit.npz", None if hazard.trusted else hazard), fit)
    assert_replicates_refit(fit, 6)
    if not few:
        with jax.enable_x64(True):
            assert_allclose(js.solve(fit.model, data, fit.grid).se(), fit.se(), rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "law"), [("hazard", stats.gumbel_l), ("odds", stats.logistic), ("normal", stats.norm)]
)
def test_royston_parmar_written_out(scale, law):
    knots = np.quantile(np.log(TIME[EVENT]), [0, 1 / 3, 2 / 3, 1])
    share = (knots[-1] - knots[1:-1]) / np.ptp(knots)

    def loglik(c):
        reach = np.maximum(np.log(TIME)[:, None] - knots, 0)
        cubes, squares = (p[:, 1:-1] - share * p[:, :1] - (1 - share) * p[:, -1:] for p in (reach**3, 3 * reach**2))
        eta, slope = c[0] + c[1] * np.log(TIME) + cubes @ c[2:4] + Z @ c[4:], c[1] + squares @ c[2:4]
        return np.where(EVENT, law.logpdf(eta) + np.log(slope / TIME), law.logsf(eta)).sum()

    data, hazard = js.Data(TIME, EVENT, covariates=Z), js.families.royston_parmar(scale=scale)
    assert_maximum(loglik, fit := js.fit(js.Regression(hazard, {"gamma0": ["z0", "z1"]}), data))
    if scale == "hazard":
        assert_same_fit(js.fit(js.ProportionalHazards(js.families.royston_parmar(knots[1:-1])), data), fit)


def test_a_step_to_a_negative_hazard_is_only_rejected():
    rng = np.random.default_rng(0)
    data = js.Data(np.append(rng.weibull(3, 60), 8 + rng.weibull(1, 60) * 30))
    model = js.families.royston_parmar(k=2)
    fit = js.fit(model, data)
    assert_same_fit(js.fit(model, data, start={"gamma0": -9, "gamma1": 0.05, "gamma2": 0, "gamma3": 0}), fit)
    with pytest.raises(js.ModelError, match="must be log times"):
        js.fit(js.families.royston_parmar([2, 10]), data)


def weibull_cumulative(t, theta):
    return (t / theta["scale"]) ** theta["shape"]


def test_a_hazard_from_its_cumulative():
    model = js.Hazard.from_cumulative(weibull_cumulative, {"shape": 1.0, "scale": 1.0}, positive=True)
    data = js.Data(TIME, EVENT, covariates=Z)
    for form in (js.ProportionalHazards, js.AcceleratedTime):
        assert_same_fit(js.fit(form(pickle.loads(pickle.dumps(model))), data), js.fit(form(weibull()), data))
    steps = js.Hazard.from_cumulative(
        lambda t, rate: rate[0] * jnp.minimum(t, 2) + rate[1] * jnp.maximum(t - 2, 0), np.ones(2), positive=True
    )
    assert_allclose(js.fit(steps, js.Data([1, 2, 3, 6])).coef, [2 / 7, 2 / 5])
    with pytest.raises(js.ModelError, match="not the integral of the hazard from 0"):
        js.fit(js.Hazard.from_cumulative(lambda t, a: jnp.exp(a * t), 0.1, positive=True), js.Data(TIME))


def test_unknown_names_are_refused():
    with pytest.raises(js.ModelError, match="no parameter 'rate'"):
        js.Regression(weibull(), {"rate": "z0"})
    with pytest.raises(js.ModelError, match="no covariate or term 'age'"):
        js.fit(js.Regression(weibull(), {"scale": "age"}), js.Data(TIME, covariates=Z))


@pytest.mark.parametrize("width", [0, 0.1])
def test_a_spline_that_would_have_to_fall_says_so(width):
    rng = np.random.default_rng(3)
    time = np.append(rng.weibull(4, 150), 20 * rng.weibull(8, 150))
    with pytest.warns(js.ConvergenceWarning, match="negative"):
        js.fit(js.families.royston_parmar(k=2), js.Data.from_intervals((1 - width) * time, (1 + width) * time))
