"""A fit with `fixed=` is that of the model with the value written in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regression, weibull
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT, Z = regression(150)
DATA, PLAIN = js.Data(TIME, EVENT, covariates=Z), js.Data(TIME, EVENT)
WRITTEN = js.Hazard(lambda s, t: 1.3 / t["scale"] * (s / t["scale"]) ** 0.3, {"scale": 1.0}, positive=True)


@pytest.mark.parametrize("form", [js.ProportionalHazards, js.AcceleratedTime])
def test_a_fixed_shape(form, tmp_path):
    fit, short = js.fit(form(weibull()), DATA, fixed={"shape": 1.3}), js.fit(form(WRITTEN), DATA)
    assert fit.converged
    assert fit.coef[0] == 1.3
    assert "Fixed: shape." in str(fit)
    for kind in ("robust", "corrected", "model", "expected"):
        assert_allclose(fit.se(kind), [0, *short.se(kind)], rtol=1e-5)
        assert_allclose(fit.interval(kind=kind), [[1.3, 1.3], *short.interval(kind=kind)], rtol=1e-5)
        assert_allclose(*(f.predict("quantile", 0.5, [1, 0], kind=kind).upper for f in (fit, short)), rtol=1e-5)
    assert_allclose(fit.profile_interval(), [[1.3, 1.3], *short.profile_interval()], rtol=1e-5)
    assert_allclose(fit.influence(sphered=True)[:, 1:], short.influence(sphered=True), atol=1e-5)
    assert_allclose(fit.ellipsoid().radius, short.ellipsoid().radius)
    assert_allclose(*(f.goodness_of_fit().p for f in (fit, short)), rtol=1e-5)
    assert_allclose(*np.array([js.compare(fit, short).columns[name] for name in ("AIC", "robust AIC")]).T)
    assert js.likelihood_ratio(fit, js.fit(form(weibull()), DATA)).df == 1
    boot, expected = js.bootstrap(fit, 30), js.bootstrap(short, 30)
    assert (boot.coef[:, 0] == 1.3).all()
    assert_allclose(boot.se(), [0, *expected.se()], rtol=1e-5)
    assert_allclose(boot.interval(method="bca"), [[1.3, 1.3], *expected.interval(method="bca")], rtol=1e-5)
    js.save(boot, tmp_path / "boot.npz")
    assert_allclose(js.load(tmp_path / "boot.npz", weibull()).fit.se(), fit.se())


def test_a_fixed_coefficient_of_cox_is_an_offset():
    fit = js.fit(js.Cox(), DATA, fixed={"z0": 0.4})
    short = js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=Z[:, 1], offset=0.4 * Z[:, 0]))
    assert_allclose([fit.coef, fit.se("corrected")], [[0.4, *short.coef], [0, *short.se("corrected")]], rtol=1e-6)
    assert_allclose(fit.predict("survival", 3, [1, 1]).se, short.predict("survival", 3, 1, offset=0.4).se, rtol=1e-6)
    assert fit.wald().df == 1
    assert np.isnan(fit.summary().columns["p"][0])
    assert_allclose(js.jackknife(fit).se(), [0, *js.jackknife(short).se()], rtol=1e-5)


def test_at_a_bound_at_a_jump_and_everything():
    at_bound = js.fit(js.families.gompertz_makeham(), PLAIN, fixed={"constant": 0})
    assert_allclose(at_bound.coef, [*js.fit(js.families.gompertz(), PLAIN).coef, 0], rtol=1e-6)
    step = js.Hazard(lambda s, t: jnp.where(s > t["at"], t["b"], t["a"]), {"a": 1, "b": 1, "at": 1}, positive=True)
    fit = js.fit(step, PLAIN, fixed={"at": 2.5})
    assert_allclose(fit.coef, [*js.fit(js.families.piecewise([2.5]), PLAIN).coef, 2.5], rtol=1e-7)
    whole = js.fit(weibull(), PLAIN, fixed={"shape": 1, "scale": 5})
    assert_allclose(whole.loglik, -EVENT.sum() * np.log(5) - TIME.sum() / 5)
    assert whole.predict("survival", 5).se == 0


@pytest.mark.usefixtures("float64")
def test_solve_is_differentiable_in_the_fixed_value():
    def profile(shape):
        return js.solve(weibull(), PLAIN, js.Grid.between(0, 12), fixed={"shape": shape}).coef[1]

    def exact(shape):
        return ((TIME**shape).sum() / EVENT.sum()) ** (1 / shape)

    assert_allclose(jax.value_and_grad(profile)(1.3), jax.value_and_grad(exact)(1.3), rtol=1e-7)


@pytest.mark.parametrize(
    "fixed", [{"rate": 1}, {"shape": -1}, {"shape": np.nan}, {"shape": "1"}, {"shape": [1, 2]}, ["shape"]]
)
def test_bad_values_are_refused(fixed):
    with pytest.raises(js.ModelError, match=r"no parameter|fixed"):
        js.fit(weibull(), PLAIN, fixed=fixed)
