"""How a fit without a single maximum ends, and what can still be said of it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import frame, regression
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT, Z = regression()
WEIBULL = js.ProportionalHazards(js.families.weibull())
RATES = js.ProportionalHazards(js.families.exponential())


def unconverged(model, data, status, **options):
    with pytest.warns(js.ConvergenceWarning):
        fit = js.fit(model, data, **options)
    assert fit.status == status, fit.message
    return fit


def in_strata(count, *others):
    rng = np.random.default_rng(0)
    strata = np.arange(10 * count) % count
    x = rng.normal(size=len(strata))
    covariates = {"x": x} | dict.fromkeys(others, strata % 2)
    return js.Data(rng.exponential(size=len(x)) * np.exp(-0.4 * x), strata=strata, covariates=covariates)


@pytest.mark.parametrize("count", [20, 401])
def test_a_covariate_that_is_constant_in_each_stratum_leaves_the_other_errors(count):
    fit = unconverged(RATES, in_strata(count, "urban"), js.Status.UNIDENTIFIED)
    without = js.fit(RATES, in_strata(count))
    assert_allclose(fit.se("robust")[-2:], [without.se("robust")[-1], np.inf], rtol=1e-6)
    assert_allclose(fit.se("model")[0:count:2], without.se("model")[0:count:2], rtol=1e-6)
    assert np.isinf(fit.se("model")[1:count:2]).all()


def test_without_a_matrix_the_verdicts_are_the_same():
    fit = unconverged(RATES, in_strata(40, "urban"), js.Status.UNIDENTIFIED, optimizer="lbfgs")
    assert "rate[1], rate[3]" in fit.message
    assert "urban" in str(fit)
    data = in_strata(40)
    assert js.fit(RATES, data, optimizer="lbfgs").converged
    eventless = js.Data(data.time, data.strata != 7, strata=data.strata, covariates=data.covariates)
    assert "rate[7] runs to its bound 0" in unconverged(RATES, eventless, js.Status.AT_BOUND, optimizer="lbfgs").message


@pytest.mark.filterwarnings("ignore:The robust interval for")
@pytest.mark.parametrize("idle", [0 * Z[:, 1], 2 * Z[:, 1]])
@pytest.mark.parametrize("model", [js.Cox(), WEIBULL])
def test_a_column_of_zeros_or_a_copy_leaves_the_other_errors(model, idle):
    fit = unconverged(model, js.Data(TIME, EVENT, covariates=np.column_stack([Z, idle])), js.Status.UNIDENTIFIED)
    without = js.fit(model, js.Data(TIME, EVENT, covariates=Z))
    for kind in ("robust", "model", "corrected"):
        assert_allclose(fit.se(kind)[:-2], without.se(kind)[:-1], rtol=1e-5)
        assert np.isinf(fit.se(kind)[-2]) == idle.any()
    found = fit.predict("survival", 4, [1, 1, idle.max()])
    assert_allclose(found.se, without.predict("survival", 4, [1, 1]).se, rtol=1e-5)


def test_a_ridge_in_a_hazard_of_ones_own_leaves_what_the_data_do_determine():
    def hazard(s, theta):
        return jnp.exp(theta["u"] + theta["v"]) * s ** theta["k"] / (1 + s / 9)

    data = js.Data(TIME, EVENT)
    model = js.Hazard(hazard, {"u": -2.0, "v": 0.0, "k": 0.5})
    fit = unconverged(model, data, js.Status.UNIDENTIFIED)
    held = js.fit(model, data, fixed={"v": 0.0})
    assert_allclose(fit.se(), [np.inf, np.inf, held.se()[2]], rtol=1e-5)
    assert_allclose(fit.derive(lambda theta: theta["u"] + theta["v"]).se, held.se()[0], rtol=1e-5)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_log_normal_on_its_way_to_a_power_law(side):
    lengths = np.random.default_rng(1).gamma(0.8, 0.6, 150)
    time = 10 * np.exp(lengths if side == "left" else -lengths)
    data = js.Data(time, **{"entry" if side == "left" else "truncation": np.full(150, 10.0)})
    fit = unconverged(js.families.lognormal(), data, js.Status.AT_INFINITY)
    # In the limit the lengths in log time are exponential.
    assert_allclose(fit.loglik, -150 * (np.log(lengths.mean()) + 1) - np.log(time).sum(), atol=0.1)


def test_a_level_that_runs_away_before_the_first_entry_leaves_the_effects():
    trial = js.datasets.gbsg()
    data = js.Data(
        trial["age"] + trial["rfstime"] / 365.25, trial["status"], entry=trial["age"], covariates=trial["hormon"]
    )
    fit = unconverged(js.ProportionalHazards(js.families.royston_parmar(k=2)), data, js.Status.AT_INFINITY)
    assert_allclose(fit.se("model")[-1], js.fit(js.Cox(), data).se("model"), rtol=0.03)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_cured_share_cancels_under_right_truncation(seed):
    time = 10 * np.random.default_rng(seed).weibull(2, 300)
    data = js.Data(time[time < 15], truncation=np.full((time < 15).sum(), 15.0))
    fit = unconverged(js.families.mixture_cure(js.families.weibull()), data, js.Status.UNIDENTIFIED)
    assert_allclose(fit.se(), [np.inf, *js.fit(js.families.weibull(), data).se()], rtol=1e-4)


def test_a_hazard_that_would_turn_negative_ends_at_the_highest_point_where_it_does_not():
    time = np.random.default_rng(0).exponential(0.5, 200)
    end = np.append(time, np.full(50, 9.0))
    event = np.arange(250) < 200
    model = js.Hazard(lambda s, t: t[0] + t[1] * s, np.array([0.5, 0]))
    # On the edge the hazard is c (9 − s), and the best c is the number of events over its integrals.
    level = 200 / (9 * end - end**2 / 2).sum()
    best = np.log(level * (9 - time)).sum() - 200
    fit = unconverged(model, js.Data(end, event), js.Status.STALLED)
    assert fit.loglik > best - 1e-6
    # The grid's last node lies a little before 9.
    assert_allclose(fit.coef, [9 * level, -level], rtol=0.01)


def test_a_spline_with_more_coefficients_ends_no_lower():
    data = js.Data.from_frame(frame("survival/nwtco"), time="edrel", event="rel", covariates="histol")
    model = js.Regression(js.families.royston_parmar(k=2), {"gamma0": ["histol"], "gamma1": ["histol"]})
    # flexsurvspline's log-likelihood with histol on gamma0 alone.
    assert unconverged(model, data, js.Status.STALLED).loglik > -5406.7825


def test_a_variance_at_0_has_a_finite_profile_limit():
    data = js.Data(TIME, EVENT, covariates=Z, cluster=np.argsort(np.argsort(TIME)) % 10)
    fit = unconverged(js.Frailty(WEIBULL), data, js.Status.AT_BOUND)
    lower, upper = fit.profile_interval(names="frailty_variance")[0]
    assert lower == 0
    at_limit = js.fit(js.Frailty(WEIBULL), data, fixed={"frailty_variance": upper})
    assert_allclose(2 * (js.fit(WEIBULL, data).loglik - at_limit.loglik), 3.841459, rtol=1e-5)


def test_so_has_the_effect_of_a_level_without_events():
    idle = ~EVENT & (np.arange(200) % 4 == 0)
    fit = unconverged(RATES, js.Data(TIME, EVENT, covariates=idle), js.Status.AT_INFINITY)
    ratio = np.expm1(3.841459 / 2 / EVENT.sum()) * TIME[~idle].sum() / TIME[idle].sum()
    assert_allclose(fit.profile_interval(names="z0")[0], [-np.inf, np.log(ratio)], rtol=1e-5)


def test_the_place_where_a_profile_breaks_off_is_not_taken_for_its_limit():
    model = js.Hazard(lambda s, rate: rate + 0 * jnp.sqrt(0.6 - rate), 0.4, positive=True)
    fit = js.fit(model, js.Data([1.0, 2, 3, 2]))
    with pytest.warns(js.ConvergenceWarning, match="could not be followed"):
        lower, upper = fit.profile_interval(kind="model")[0]
    assert upper == np.inf
    assert_allclose(2 * (4 * np.log(0.5 / lower) - 8 * (0.5 - lower)), 3.841459, rtol=1e-5)
