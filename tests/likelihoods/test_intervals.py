"""Interval censoring and relative survival, against R and likelihoods written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_maximum,
    assert_replicates_refit,
    assert_same_fit,
    central,
    from_r,
    gbsg,
    general_weibull,
    regression,
    sample,
    weibull,
)
from numpy.testing import assert_allclose

import jaxsurv as js


def yearly_visits():
    g = gbsg()
    year, seen = g.rfstime / 365.25, np.arange(1, len(g) + 1) % 4 == 0
    lower = np.where((g.status == 0) | seen, year, np.floor(year))
    upper = np.where(g.status == 0, np.inf, np.where(seen, year, np.floor(year) + 1))
    return js.Data.from_frame(g.assign(a=lower, b=upper), time="a", upper="b", covariates="hormon + nodes")


def visits(time, event):
    """Two in three events lie between whole times."""
    vague = event & (np.arange(len(time)) % 3 > 0)
    return np.where(vague, np.floor(time), time), np.where(event, np.where(vague, np.ceil(time), time), np.inf)


def weibull_terms(coef, lower, upper, entry=0, risk=1, background=0):
    def A(t):
        return risk * (t / coef[1]) ** coef[0]

    with np.errstate(all="ignore"):
        exact = np.log(background + coef[0] * A(lower) / lower)
        within = np.log(-np.expm1(A(lower) - A(upper) - np.nan_to_num(background * (upper - lower))))
        return np.where(lower == upper, exact, within) - A(lower) + A(entry)


@pytest.mark.parametrize("dist", ["weibull", "lognormal"])
def test_interval_censored_regressions_match_survreg(dist):
    r = from_r(f"interval_{dist}")
    fit = js.fit(js.AcceleratedTime(weibull() if dist == "weibull" else js.families.lognormal()), yearly_visits())
    location, scale = (np.log(fit.coef[1]), 1 / fit.coef[0]) if dist == "weibull" else fit.coef[:2]
    assert_allclose([location, *fit.coef[2:], scale, fit.loglik], [*r["coef"], *r["scale"], *r["loglik"]], rtol=1e-7)
    assert_allclose(fit.se("model")[2:], r["se_model"][1:3], rtol=1e-6)
    assert "of them in intervals" in str(fit)


@pytest.mark.parametrize("general", [False, True])
def test_intervals_with_delayed_entry_and_covariates(general):
    time, event, z = regression()
    lower, upper = visits(time, event)
    entry = np.where(np.arange(200) % 4 == 0, np.where(lower > 0, lower / 2, upper / 4), 0)
    model = general_weibull() if general else js.ProportionalHazards(weibull())
    fit = js.fit(model, js.Data.from_intervals(lower, upper, entry=entry, covariates=z))

    def terms(coef):
        return weibull_terms(coef, np.maximum(lower, entry), upper, entry, np.exp(z @ coef[2:]))

    assert_maximum(lambda coef: terms(coef).sum(), fit)
    scores = central(terms, fit.coef)
    assert_allclose(fit.K, scores.T @ scores / 200, rtol=1e-6)


def test_very_narrow_intervals_are_exact_times():
    time, event = sample()
    upper = np.where(event, time * (1 + 1e-9), np.inf)
    narrow, exact = js.fit(weibull(), js.Data.from_intervals(time, upper)), js.fit(weibull(), js.Data(time, event))
    assert_allclose([narrow.coef, narrow.se()], [exact.coef, exact.se()], rtol=1e-7)
    assert_allclose(narrow.loglik, exact.loglik + np.log((upper - time)[event]).sum(), rtol=1e-10)


@pytest.mark.parametrize("end", [1e4, 1e300])
def test_very_wide_intervals_are_censorings_though_the_hazard_overflows(end):
    time, event = sample()
    model = js.Hazard(lambda s, t: t[0] * (1 + jnp.exp(t[1] * s)), np.array([0.1, 0.1]), positive=True)
    wide = js.fit(model, js.Data.from_intervals(time, np.where(event, time, end)))
    assert_same_fit(wide, js.fit(model, js.Data(time, event)))


def test_current_status_data_and_their_replicates():
    life, look = 5 * np.random.default_rng(0).weibull(1.4, 200), np.linspace(0.5, 10, 200)
    lower, upper = np.where(life < look, 0, look), np.where(life < look, look, np.inf)
    fit = js.fit(weibull(), js.Data.from_intervals(lower, upper))
    assert_maximum(lambda coef: weibull_terms(coef, lower, upper).sum(), fit)
    assert_replicates_refit(fit)
    with pytest.raises(js.ModelError, match="visits"):
        js.bootstrap(fit, scheme="parametric")


def test_a_background_hazard_is_added_to_the_model_s():
    time, event, z = regression()
    background = 0.04 * np.exp(z[:, 0] / 2) * (np.arange(200) % 7 > 0)
    for lower, upper in ((time, np.where(event, time, np.inf)), visits(time, event)):
        ends = {"event": event} if (lower == time).all() else {"upper": upper}
        fit = js.fit(js.ProportionalHazards(weibull()), js.Data(lower, covariates=z, background=background, **ends))
        assert_maximum(lambda c, a=lower, b=upper: weibull_terms(c, a, b, 0, np.exp(z @ c[2:]), background).sum(), fit)


def test_the_pure_log_likelihood_takes_intervals(float64):
    lower, upper = visits(*sample(30))
    data, theta = js.Data.from_intervals(lower, upper), {"shape": 1.3, "scale": 4.0}
    value, slope = jax.value_and_grad(js.log_likelihood, 1)(weibull(), theta, data, js.Grid.between(0, 12))
    assert_allclose(value, weibull_terms([1.3, 4], lower, upper).sum(), rtol=1e-9)
    assert_allclose(
        [slope["shape"], slope["scale"]], central(lambda c: weibull_terms(c, lower, upper).sum(), [1.3, 4]), rtol=1e-6
    )


def test_combinations_without_a_meaning_are_refused_with_the_reason():
    time, event, z = regression()
    data, excess = js.Data.from_intervals(*visits(time, event)), js.Data(time, event, covariates=z, background=0.01)
    for call, message in [
        (lambda: js.fit(js.Cox(), yearly_visits()), "in which order"),
        (lambda: js.fit(js.Cox(), excess), "background"),
        (lambda: js.fit(weibull(), data, time_weight=js.time_weights.inverse_at_risk()), "each event's time"),
        (lambda: js.fit(weibull(), data, horizon=2.5), "inside the interval"),
        (lambda: js.kaplan_meier(data), "exact time"),
        (lambda: js.nelson_aalen(excess), "background"),
        (lambda: js.Data.from_intervals([1, 3, 2], [2, 2.5, 2]), r"upper is below lower in 1 row \(row 1"),
        (lambda: js.Data.from_intervals([1, 3], [2, np.nan]), "Write np.inf"),
        (lambda: js.Data.from_intervals([1, 0], [2, 0]), "at time 0"),
        (lambda: js.Data.from_intervals([1, 3], [4, 4], entry=2), "entry is after lower"),
        (lambda: js.Data([1, 2], background=[0.1, -1]), "background is negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("breaks", [(), (60, 61)])
def test_a_bump_far_out_in_a_wide_interval_is_found(breaks):
    lower, upper = np.array([[0, 1, 1, 2, 3, 0, 1, 2, 3], [1, 2, 2, 3, np.inf, 100, 100, 100, 100]])
    model = js.Hazard(lambda s, a: a * ((1 + s) ** -2 + ((s > 60) & (s <= 61))), 0.5, positive=True, breaks=breaks)

    def loglik(coef):
        def survival(t):
            return np.exp(-coef[0] * (1 - 1 / (1 + t) + (t > 61))) * (t < np.inf)

        return np.log(survival(lower) - survival(upper)).sum()

    assert_maximum(loglik, js.fit(model, js.Data.from_intervals(lower, upper)))


def test_one_look_cannot_tell_two_parameters_apart():
    with pytest.warns(js.ConvergenceWarning, match=r"shape and scale cannot be told apart\. The"):
        js.fit(js.families.weibull(), js.Data.from_intervals([0, 0, 2, 2], [2, 2, np.inf, np.inf]))
