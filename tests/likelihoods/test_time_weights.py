"""The weighted estimators of section 5B, against sums written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_replicates_refit,
    assert_same_fit,
    central,
    exponential,
    general_weibull,
    regression,
    sample,
    weibull,
)
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxsurv as js
from jaxsurv import time_weights
from jaxsurv.fitting.estimates import inside

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)


def steps(kind, time, event, entry, weights):
    """The distinct times, and the weight on the stretch that ends at each."""
    ends = np.unique([*time, *entry[entry > 0]])
    at_risk = ((entry < ends[:, None]) & (ends[:, None] <= time)) @ weights
    if kind == "inverse_at_risk":
        return ends, np.divide(1, at_risk, out=0 * at_risk, where=at_risk > 0)
    died, left = (((ends[:, None] == time) & which) @ weights for which in (event, ~event))
    return ends, 1 / np.cumprod(np.append(1, 1 - left[:-1] / np.maximum(at_risk - died, 1e-300)[:-1]))


def weighted_loglik(kind, coef, time, event, entry, weights, eta):
    ends, W = steps(kind, time, event, entry, weights)
    gains = W * np.diff(np.append(0, ends / coef[1]) ** coef[0])
    exposure = ((entry[:, None] < ends) & (ends <= time[:, None])) @ gains
    log_hazard = np.log(coef[0] / coef[1] * (time / coef[1]) ** (coef[0] - 1)) + eta
    return weights @ (event * W[np.searchsorted(ends, time)] * log_hazard - np.exp(eta) * exposure)


@pytest.mark.parametrize(("kind", "form"), [("inverse_censoring", "proportional"), ("inverse_at_risk", "general")])
def test_estimated_weights_with_covariates_ties_and_delayed_entry(kind, form):
    time, event, z = regression(80)
    time = np.ceil(4 * time) / 4
    time, event = np.minimum(time, 6), event & (time <= 6)
    entry, weights = np.floor(time * (np.arange(80) % 3 == 0)) / 2, 1 + z[:, 1]
    model = js.ProportionalHazards(weibull(scale=3)) if form == "proportional" else general_weibull()
    fit = js.fit(
        model,
        js.Data(time, event, entry=entry, covariates=z, weights=weights),
        time_weight=getattr(time_weights, kind)(),
    )

    def score(coef, weights):
        # A complex step gives the gradient to full precision.
        return (
            np.array(
                [
                    weighted_loglik(kind, c, time, event, entry, weights, z @ c[2:]).imag
                    for c in coef + 1e-30j * np.eye(4)
                ]
            )
            * 1e30
        )

    bread = np.linalg.inv(-central(lambda coef: score(coef, weights), fit.coef))
    assert_allclose(bread @ score(fit.coef, weights) / fit.se(), 0, atol=1e-7)
    shifts = (bread @ central(lambda w: score(fit.coef, w), weights) * weights).T
    assert_allclose(fit.influence() / 80, shifts, rtol=1e-5, atol=1e-8)
    if form == "proportional":
        assert_replicates_refit(fit, 16)


def test_the_exponential_with_inverse_at_risk_is_nelson_aalen_over_T():
    fit = js.fit(exponential(), DATA, time_weight=time_weights.inverse_at_risk(), horizon=7)
    at_risk = (TIME[:, None] <= TIME).sum(axis=1)
    assert_allclose(fit.coef, (EVENT * (TIME <= 7) / at_risk).sum() / 7, rtol=1e-9)
    assert "time weight inverse at risk" in str(fit)


def test_the_exponential_in_a_window_is_events_over_exposure():
    time = np.ceil(TIME)
    fit = js.fit(exponential(), js.Data(time, EVENT), time_weight=time_weights.window(2, 5))
    events = (EVENT & (time > 2) & (time <= 5)).sum()
    assert_allclose(fit.coef, events / (time.clip(2, 5) - 2).sum(), rtol=1e-9)
    assert_allclose(fit.se("model"), fit.coef / np.sqrt(events), rtol=1e-7)


def population(cumulative_inverse, n=20_000):
    """A large sample without noise: a lattice of quantiles, censored at a rate of 0.5."""
    u = (np.arange(n) + 0.5) / n
    life, censor = cumulative_inverse(-np.log(u)), -np.log((u * 12_361) % 1) / 0.5
    return js.Data(np.minimum(life, censor), life <= censor)


def test_an_estimated_weight_adds_a_term_to_the_variance_outside_the_model():
    data = population(np.cbrt)
    fit = js.fit(exponential(), data, time_weight=time_weights.inverse_at_risk(), horizon=1.3)
    known = js.fit(exponential(), data, time_weight=lambda s: jnp.exp(s**3 + 0.5 * s), horizon=1.3)
    assert_allclose([fit.coef, known.coef], 1.69, rtol=5e-3)
    assert_allclose([fit.n * fit.cov().item(), known.n * known.cov().item()], [8.271, 4.1], rtol=0.02)


@pytest.mark.parametrize(
    ("weight", "variance"),
    [(None, 1.6473), (time_weights.inverse_censoring(), 1.7275), (time_weights.inverse_at_risk(), 2.6201)],
    ids=str,
)
def test_the_three_variances_of_5b(weight, variance):
    fit = js.fit(exponential(), population(lambda e: e), time_weight=weight, horizon=np.log(5))
    assert_allclose([fit.n * fit.cov().item(), fit.n * fit.cov("model").item()], variance, rtol=0.01)


@pytest.mark.parametrize(
    ("weight", "function"),
    [
        (time_weights.kernel(4, 3), lambda s: np.maximum(1 - ((s - 4) / 3) ** 2, 0)),
        (lambda s: jnp.where(s < 3.3, 1, 0.2) * s**0.5, lambda s: np.where(s < 3.3, 1, 0.2) * s**0.5),
    ],
    ids=["kernel", "undeclared step"],
)
def test_a_known_weight_and_its_model_based_sandwich(weight, function):
    fit = js.fit(exponential(), DATA, time_weight=weight)
    first, second = (
        sum(
            integrate.quad(lambda s, k=k: function(s) ** k, 0, t, points=[p for p in (1, 3.3, 7) if p < t] or None)[0]
            for t in TIME
        )
        for k in (1, 2)
    )
    assert_allclose(fit.coef, function(TIME) @ EVENT / first, rtol=1e-8)
    assert_allclose(fit.cov("model")[0], fit.coef * second / first**2, rtol=1e-7)


def test_a_weight_that_depends_on_the_estimate():
    fit = js.fit(exponential(), DATA, time_weight=lambda s, theta: jnp.exp(-theta["rate"] * s))

    def scores(rate):
        return EVENT * np.exp(-rate * TIME) / rate + np.expm1(-rate * TIME) / rate

    rate = optimize.brentq(lambda rate: scores(rate).sum(), 0.01, 1, xtol=1e-15)
    assert_allclose(fit.coef, rate, rtol=1e-9)
    assert_allclose(fit.influence()[:, 0], scores(rate) / -central(lambda r: scores(r).mean(), [rate]), rtol=1e-6)
    assert_replicates_refit(fit, 8)
    with jax.enable_x64(True):
        solution = js.solve(exponential(), DATA, fit.grid, time_weight=inside(fit).options.time_weight)
        assert_allclose([solution.coef, solution.se()], [fit.coef, fit.se()], rtol=1e-7)


def test_solve_estimates_the_weight_and_splitting_a_row_censors_nobody():
    options, cut = {"time_weight": time_weights.inverse_censoring(), "horizon": 8}, TIME / 3
    fit = js.fit(exponential(), DATA, **options)
    split = js.Data([*cut, *TIME], [*0 * EVENT, *EVENT], entry=[*0 * cut, *cut], cluster=np.tile(np.arange(200), 2))
    with jax.enable_x64(True):
        solution = js.solve(exponential(), split, fit.grid, **options)
        assert_allclose([solution.coef, solution.se()], [fit.coef, fit.se()], rtol=1e-7)


def test_weights_are_estimated_within_strata():
    options, odd = {"time_weight": time_weights.inverse_censoring(), "horizon": 8}, np.arange(200) % 2 == 1
    both = js.fit(exponential(), js.Data(TIME, EVENT, strata=odd), **options)
    second = js.fit(exponential(), js.Data(TIME, EVENT, counts=odd), **options)
    assert_allclose([both.coef[1], both.se()[1]], [*second.coef, *second.se()], rtol=1e-7)


def test_cox_in_a_window_is_cox_on_that_part_of_the_follow_up():
    time, event, z = regression()
    windowed = js.fit(js.Cox(), js.Data(time, event, covariates=z), time_weight=time_weights.window(0, 5))
    assert_same_fit(windowed, js.fit(js.Cox(), js.Data(time, event, covariates=z), horizon=5))


def test_an_exploding_weight_suggests_a_horizon():
    with pytest.warns(js.AccuracyWarning, match="Pass a horizon, such as"):
        js.fit(exponential(), js.Data(TIME + np.arange(200) / 1e3, EVENT), time_weight=time_weights.inverse_at_risk())


@pytest.mark.parametrize(
    ("weight", "error", "message"),
    [
        (lambda s: 3 - s, js.ModelError, "negative, infinite or NaN at s = 3"),
        (time_weights.window(20, 30), js.DataError, "no events where"),
        (time_weights.inverse_at_risk, js.ModelError, "Call the weight"),
        ("inverse_at_risk", js.ModelError, "must come from time_weights"),
    ],
)
def test_refusals(weight, error, message):
    with pytest.raises(error, match=message):
        js.fit(exponential(), DATA, time_weight=weight)
