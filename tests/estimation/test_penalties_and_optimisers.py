"""Penalties, and models too large for Newton's method."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_replicates_refit, assert_same_fit, regression, sample, weibull
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.fitting.estimates import inside

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)


def test_a_penalty_against_a_closed_form():
    # Subtracting c × rate adds c to the exposure. The scores keep their spread, and J is the events over rate².
    model = js.Hazard(lambda s, rate: rate, 1.0, positive=True)
    fit = js.fit(model, DATA, penalty=lambda rate: 300 * rate - 20 * jnp.log(rate))
    events = EVENT.sum()
    rate = (events + 20) / (TIME.sum() + 300)
    J = (events + 20) / rate**2
    assert_allclose(fit.theta, rate, rtol=1e-10)
    assert_allclose(
        [fit.loglik, fit.penalty], [events * np.log(rate) - rate * TIME.sum(), 300 * rate - 20 * np.log(rate)]
    )
    assert_allclose(fit.cov(), 200 * (EVENT / rate - TIME).var() / J**2, rtol=1e-7)
    assert_allclose(fit.cov("model"), events / rate**2 / J**2, rtol=1e-7)
    assert_replicates_refit(fit)


def test_a_ridge_penalty_determines_collinear_coefficients():
    time, event, z = regression()
    ridge = {"penalty": lambda theta: sum(value**2 for value in theta.values())}
    twice = js.fit(js.Cox("breslow"), js.Data(time, event, covariates=z[:, [0, 0]]), **ridge)
    once = js.fit(js.Cox("breslow"), js.Data(time, event, covariates=z * [np.sqrt(2), 0]), **ridge)
    assert_allclose(twice.coef, once.coef[0] / np.sqrt(2), rtol=1e-8)


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_an_optimiser_of_the_users_choice(optimizer):
    assert_same_fit(js.fit(weibull(), DATA, optimizer=optimizer), js.fit(weibull(), DATA))
    with pytest.warns(js.ConvergenceWarning, match="ran out of steps"):
        js.fit(weibull(), DATA, optimizer=optimizer, max_steps=2)


def test_thousands_of_parameters_need_no_matrix():
    # A ridge on many random features is a ridge on the few directions that they span.
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(3000, 3)))[0]

    def model(size, project):
        def log_hazard(s, theta):
            return project(theta) @ jnp.stack([1.0, jnp.log(s), s / 5])

        return js.Hazard(log_hazard, np.zeros(size), log=True)

    large = js.fit(model(3000, lambda theta: theta @ basis), DATA, penalty=lambda theta: theta @ theta)
    small = js.fit(model(3, lambda theta: theta), DATA, penalty=lambda theta: theta @ theta)
    assert large.converged
    assert "3,000 × 3,000" in str(large)
    assert inside(large).estimate.curvature is None
    assert_allclose((large.coef @ basis - small.coef) / small.se(), 0, atol=0.01)
