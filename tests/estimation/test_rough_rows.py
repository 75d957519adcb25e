"""Rows that the grid or the risk sets can hardly serve: the answer is right, or the cause is named."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

RNG = np.random.default_rng(0)
TIME, EVENT, Z = RNG.exponential(size=200), RNG.random(200) < 0.8, RNG.normal(size=200)
STEP = js.Hazard(lambda s, theta, z: jnp.exp(theta[0] + theta[1] * (s > z[0])), np.zeros(2), covariates=True)


@pytest.mark.parametrize("outlier", [30, 40])
def test_an_outliers_early_phase_is_found(outlier):
    z, event = np.where(np.arange(200) == 17, outlier, Z), EVENT & (np.arange(200) != 17)
    model = js.Hazard(lambda s, a, z: a * (1 + jnp.exp(z[0] - s * jnp.exp(z[0]))), 1.0, positive=True, covariates=True)
    fit = js.fit(model, js.Data(TIME, event, covariates=z))
    assert_allclose(fit.coef, event.sum() / (TIME - np.expm1(-TIME * np.exp(z))).sum(), rtol=1e-8)


def two_rates(day):
    early = (EVENT & (day >= TIME)).sum() / np.minimum(TIME, day).sum()
    late = (EVENT & (day < TIME)).sum() / (TIME - day).clip(0).sum()
    return np.log([early, late / early])


def test_rows_that_jump_on_a_few_dozen_days():
    day = np.arange(200) % 30 / 10 + 0.1
    assert_allclose(js.fit(STEP, js.Data(TIME, EVENT, covariates=np.c_[day, Z])).coef, two_rates(day), rtol=1e-7)


def test_rows_that_each_jump_on_their_own_day_get_a_remedy_that_works():
    day = np.random.default_rng(1).uniform(0.05, 1, 200)
    with pytest.warns(js.ConvergenceWarning, match="cut the rows in two"):
        assert js.fit(STEP, js.Data(TIME, EVENT, covariates=day)).status == js.Status.GRID_TOO_COARSE
    late = day < TIME
    ends, events = np.append(np.minimum(TIME, day), TIME[late]), np.append(EVENT & ~late, EVENT[late])
    cut = js.Data(ends, events, entry=np.append(0 * day, day[late]), covariates=np.append(day, day[late]))
    assert_allclose(js.fit(STEP, cut).coef, two_rates(day), rtol=1e-7)


def test_solve_blames_the_grid_for_a_jump_that_was_not_declared():
    model = js.Hazard(lambda s, rates: jnp.where(s <= 1.234, *rates), np.array([0.3, 3]), positive=True)
    assert js.solve(model, js.Data(TIME, EVENT), js.Grid.between(0, 50)).status == js.Status.GRID_TOO_COARSE
