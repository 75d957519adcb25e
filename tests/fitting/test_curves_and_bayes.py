"""Nonparametric curves, local likelihood and Bayes estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exponential, from_r, gbsg_data, sample, weibull
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)


def test_against_survfit():
    r, at, data = from_r("kaplan_meier"), [6, 24, 50.5, 80], gbsg_data(entry="entry")
    curve, hazard = js.kaplan_meier(data, at), js.nelson_aalen(data, at)
    assert_allclose(
        [curve.value, curve.se, curve.lower, curve.upper],
        [r[k] for k in ("survival", "se", "lower", "upper")],
        rtol=1e-9,
    )
    assert_allclose([hazard.value, hazard.se], [r["cumhaz"], r["cumhaz_se"]], rtol=1e-9)
    weighted = js.kaplan_meier(gbsg_data(entry="entry", weights="w", cluster="id"), at)
    assert_allclose([weighted.value, weighted.se], [r["weighted"], r["weighted_se"]], rtol=1e-9)


def test_the_two_kaplan_meier_curves_multiply_to_the_share_at_risk():
    data, at = js.Data(np.ceil(TIME), EVENT, strata=np.arange(200) % 2), np.arange(13)
    expected = [(data.time[k::2] > at[:, None]).mean(axis=1) for k in (0, 1)]
    assert_allclose(
        js.kaplan_meier(data, at).value * js.kaplan_meier(data, at, of="censoring").value,
        np.ravel(expected),
        atol=1e-14,
    )


def test_a_uniform_kernel_smooths_nelson_aalen_to_a_difference():
    cumulative = js.nelson_aalen(DATA, [1.5, 2, 4]).value
    assert_allclose(
        js.smoothed_hazard(DATA, [0.5, 3], 1, kernel="uniform").value,
        [cumulative[0] / 1.5, (cumulative[2] - cumulative[1]) / 2],
    )


def test_a_local_constant_is_events_over_exposure_and_an_empty_window_spoils_no_other():
    centres = np.array([0.4, 2, 5.5, 30])
    with pytest.warns(js.ConvergenceWarning, match="No local fit at s = 30"):
        local = js.local_fit(exponential(), DATA, centres, bandwidth=1, kernel="uniform")
    events = EVENT & (abs(TIME - centres[:3, None]) < 1)
    exposure = (np.minimum(TIME, centres[:3, None] + 1) - np.maximum(centres[:3, None] - 1, 0)).clip(0)
    rates = events.sum(axis=1) / exposure.sum(axis=1)
    assert_allclose(local.hazard.value, [*rates, np.nan], rtol=1e-7)
    assert_allclose(
        local.hazard.se[:3],
        np.linalg.norm(events - rates[:, None] * exposure, axis=1) / exposure.sum(axis=1),
        rtol=1e-6,
    )
    assert local.status[3] == js.Status.NO_EVENTS


def test_each_centre_is_the_fit_with_that_kernel():
    local = js.local_fit(weibull(), DATA, [1, 4], bandwidth=3)
    for k, centre in enumerate(local.time):
        fit = js.fit(weibull(), DATA, time_weight=js.time_weights.kernel(centre, 3))
        assert_allclose([local.coef[k], local.se[k]], [fit.coef, fit.se()], rtol=1e-5)


def test_cross_validation_follows_the_truth():
    flat, rising = (js.local_fit(exponential(), js.Data(*sample(1500, shape=shape)), horizon=7) for shape in (1, 2))
    assert flat.bandwidth > 2 * rising.bandwidth
    assert_allclose(rising.survival, np.exp(-((rising.time / 5) ** 2)), atol=0.04)
    assert_allclose(rising.density[20:80], stats.weibull_min(2, scale=5).pdf(rising.time[20:80]), atol=0.03)


def test_fits_by_interval():
    table = js.fits_by_interval(exponential(), DATA, [3]).to_frame()
    assert_allclose(table["(0, 3]"], (EVENT & (TIME <= 3)).sum() / TIME.clip(max=3).sum())
    assert_allclose(table["(3, inf]"], (EVENT & (TIME > 3)).sum() / (TIME - 3).clip(0).sum())


def test_a_conjugate_posterior():
    exact = stats.gamma(2 + EVENT[:8].sum(), scale=1 / (3 + TIME[:8].sum()))
    found = js.posterior(
        exponential(), js.Data(TIME[:8], EVENT[:8]), lambda theta: jnp.log(theta["rate"]) - 3 * theta["rate"]
    )
    assert_allclose(
        [found.mean[0], found.sd[0], *found.interval()[0]],
        [exact.mean(), exact.std(), *exact.interval(0.95)],
        rtol=0.02,
    )
    assert 15_000 < found.effective_sample_size < 20_000
    # In the unbounded coordinate u = log rate, the slope is shape − rate × e^u.
    slope = jax.jit(jax.grad(found.log_density))(jnp.zeros(1))
    assert_allclose(slope, 2 + EVENT[:8].sum() - 3 - TIME[:8].sum(), rtol=1e-5)


@pytest.mark.parametrize(("events", "low", "high"), [([1, 1, 0], 0.9, 1.0), ([1, 1, 0], 0, 0.1), ([0, 0, 0], 0, 5)])
def test_a_uniform_prior_cuts_the_gamma_posterior(events, low, high):
    def log_prior(theta):
        return jnp.where((theta["rate"] > low) & (theta["rate"] < high), 0, -jnp.inf)

    post = js.posterior(js.families.exponential(), js.Data([1, 2, 3], events), log_prior)
    law = stats.gamma(sum(events) + 1, scale=1 / 6)
    expected = law.ppf(law.cdf(low) + np.array([0.1, 0.9]) * (law.cdf(high) - law.cdf(low)))
    assert_allclose(post.interval(0.8)[0], expected, atol=0.04 * np.ptp(expected))


def test_an_improper_posterior_is_refused():
    with pytest.raises(js.ModelError, match="too flat"):
        js.posterior(js.families.exponential(), js.Data([1, 2], [0, 0]), lambda theta: -jnp.log(theta["rate"]))
