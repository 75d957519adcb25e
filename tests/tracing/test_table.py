"""The table is all that a hazard compiles, and formulas give the same on the host as under JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import general_weibull, regression, weibull
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.fitting.estimates import inside
from jaxsurv.likelihoods.likelihood import Likelihood

TIME, EVENT, Z = regression()


def ask_everything(fit, *row):
    str(fit), fit.influence(), fit.residuals(), fit.profile_interval(names=fit.names[0])
    for quantity, at in (("survival", [1, 5]), ("quantile", 0.5), ("rmst", 6), ("hazard", 2), ("mean", None)):
        fit.predict(quantity, at, *row)
    fit.goodness_of_fit()


@pytest.mark.parametrize("form", [None, js.ProportionalHazards, js.AcceleratedTime])
def test_a_new_hazard_compiles_only_its_table(form, compilations):
    power = [None, js.ProportionalHazards, js.AcceleratedTime].index(form) + 2
    model = js.Hazard(lambda s, t: t[0] * s ** t[1] * (1 + 1 / (9 + s) ** power), [0.1, 0.3], positive=[0])
    data = js.Data(TIME, EVENT, covariates=Z if form else None)
    ask_everything(js.fit(form(model) if form else model, data), *[Z[:3]] * bool(form))
    assert compilations == ["jit(_table)"]


def test_refining_a_grid_and_other_data_compile_nothing(compilations):
    model = js.Hazard(lambda s, t: t[0] * (1 + t[1] * jnp.sin(3 * s) ** 2), [0.1, 0.1], bounds={1: (-1, None)})
    coarse = js.fit(model, js.Data(TIME, EVENT), tolerance=1e-3)
    compilations.clear()
    fine = js.fit(model, js.Data(*regression(3000)[:2]), tolerance=1e-12)
    assert len(fine.grid.edges) > 1.5 * len(coarse.grid.edges)
    assert compilations == []


def test_cox_compiles_nothing(compilations):
    fit = js.fit(js.Cox(), js.Data(np.ceil(TIME), EVENT, covariates=Z))
    str(fit), fit.baseline(), fit.test_proportional_hazards(), fit.residuals("scaled_schoenfeld")
    for quantity, at in (("survival", [1, 5]), ("quantile", 0.5), ("rmst", 6)):
        fit.predict(quantity, at, Z[:3])
    assert compilations == []


MODELS = {
    "proportional": js.ProportionalHazards(weibull()),
    "breaks": js.ProportionalHazards(js.families.piecewise([2.0, 4.0])),
    "accelerated": js.AcceleratedTime(weibull()),
    "closed": js.AcceleratedTime(js.families.loglogistic()),
    "general": general_weibull(),
}


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_the_host_s_derivatives_are_those_of_jax(name, float64):
    time, place = np.ceil(4 * TIME) / 4, np.arange(200)
    roles = {
        "entry": time * (place % 3) / 5,
        "strata": place % 2,
        "offset": np.cos(place) / 4,
        "weights": 1 + place % 4,
    }
    fit = inside(js.fit(MODELS[name], js.Data(time, EVENT, covariates=Z, **roles)))
    likelihood, units, x = fit.likelihood, fit.rows.units, fit.x + 0.05

    @jax.jit
    def by_jax(likelihood, units, x):
        return Likelihood.local(likelihood, x, likelihood.collapse(units)), Likelihood.scores(likelihood, x, units)

    (local, scores), found = by_jax(likelihood, units, x), likelihood.local(x, likelihood.collapse(units))
    for own, expected in zip((*found[:3], likelihood.scores(x, units)), (*local[:3], scores), strict=True):
        assert_allclose(own, expected, rtol=1e-9, atol=1e-9)
    assert_allclose(found.error, local.error, rtol=1e-3, atol=1e-13)
