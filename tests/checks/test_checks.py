"""Residuals, tests and profile intervals, against R and against formulas written out."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central, exponential, from_r, gbsg_data, regression, sample, weibull
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js


@functools.cache
def cox(ties):
    return js.fit(js.Cox(ties), gbsg_data())


@functools.cache
def regressed(form):
    time, event, z = regression()
    return js.fit(form(weibull()), js.Data(time, event, covariates=z, entry=time / 2 * (np.arange(200) % 3 == 0)))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_residuals_match_r(ties):
    r, fit = from_r(f"cox_plain_{ties}"), cox(ties)
    for kind in ("martingale", "deviance"):
        assert_allclose(fit.residuals(kind)[:25], r[kind], rtol=1e-7)
    assert_allclose(fit.residuals("cox_snell")[:25], fit.data.event[:25] - r["martingale"], rtol=1e-7)
    by_time = np.lexsort((fit.data.time, ~fit.data.event))[:25]
    assert_allclose(fit.residuals("schoenfeld")[by_time], r["schoenfeld"], rtol=1e-7)
    assert_allclose(fit.residuals("scaled_schoenfeld")[by_time], r["scaledsch"], rtol=1e-6)
    assert np.isnan(fit.residuals("schoenfeld")[~fit.data.event]).all()


def test_martingale_residuals_match_r_with_every_kind_of_column():
    fit = js.fit(js.Cox(), gbsg_data(entry="entry", strata="meno", offset="off", weights="w", cluster="id"))
    assert_allclose(fit.residuals()[:25], from_r("cox_full_efron")["martingale"], rtol=1e-7)


@pytest.mark.parametrize("form", [js.ProportionalHazards, js.AcceleratedTime])
def test_parametric_residuals_are_their_definitions(form):
    fit = regressed(form)
    data, (shape, scale, *beta) = fit.data, fit.coef
    risk = np.exp(data.covariates @ beta * (1 if form is js.ProportionalHazards else -shape))
    expected = risk * ((data.time / scale) ** shape - (data.entry / scale) ** shape)
    assert_allclose(fit.residuals("cox_snell"), expected, rtol=1e-8)
    assert_allclose(fit.residuals(), data.event - expected, atol=1e-8)
    weights = ((data.entry < data.time[:, None]) & (data.time >= data.time[:, None])) * risk
    centred = data.covariates - weights @ data.covariates / weights.sum(axis=1)[:, None]
    assert_allclose(fit.residuals("schoenfeld")[data.event], centred[data.event], atol=1e-8)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_test_of_proportional_hazards_matches_cox_zph(ties):
    for transform in ("km", "log", "rank", "identity"):
        found = cox(ties).test_proportional_hazards(transform)
        assert_allclose(
            [*found.details["χ²"], found.statistic], from_r(f"cox_plain_{ties}")[f"zph_{transform}"], rtol=1e-6
        )
    assert found.df == 3
    assert_allclose(found.p, stats.chi2.sf(found.statistic, 3))


def test_a_parametric_fit_is_tested_in_cox_s_model_and_crossing_hazards_are_found():
    parametric = js.fit(js.ProportionalHazards(js.families.weibull()), gbsg_data())
    assert_allclose(
        parametric.test_proportional_hazards().statistic, from_r("cox_plain_efron")["zph_km"][-1], rtol=1e-6
    )
    (early, a), (late, b) = sample(343, 1, shape=0.8), sample(343, 2, shape=2)
    z = np.column_stack([np.repeat([0, 1], 343), np.random.default_rng(0).normal(size=(686, 2))])
    found = js.fit(js.Cox("breslow"), js.Data(np.append(early, late), np.append(a, b), covariates=z))
    details = found.test_proportional_hazards(kind="robust").details
    assert details["p"][0] < 1e-8 < 0.01 < details["p"][1:].min()
    assert details["trend"][0] == "rising"


def test_goodness_of_fit_of_a_constant_hazard_is_pearson_s():
    time, event = sample()
    cuts = np.array([0, 1.5, 3, 6, np.inf])
    exposure = np.diff(np.minimum(time[:, None], cuts)).sum(axis=0)
    observed, expected = np.histogram(time[event], cuts)[0], exposure * event.sum() / time.sum()
    found = js.fit(exponential(), js.Data(time, event)).goodness_of_fit(cuts[1:-1])
    assert_allclose([found.details["observed"], found.details["expected"]], [observed, expected], rtol=1e-7)
    assert_allclose([found.statistic, found.p], stats.chisquare(observed, expected), rtol=1e-6)
    assert found.df == 3
    assert "χ² = " in str(found)


def test_goodness_of_fit_allows_for_the_estimate_in_a_regression():
    fit, cuts = regressed(js.ProportionalHazards), np.array([1e-300, 2, 4, 7, 99])
    data = fit.data

    def expected(coef):
        reached = np.clip(cuts, data.entry[:, None], data.time[:, None])
        return np.diff((reached / coef[1]) ** coef[0]) * np.exp(data.covariates @ coef[2:])[:, None]

    differences = np.eye(4)[np.searchsorted(cuts[1:], data.time)] * data.event[:, None] - expected(fit.coef)
    terms = (differences - fit.influence() / 200 @ central(expected, fit.coef).sum(axis=0).T)[:, :-1]
    total = differences.sum(axis=0)[:-1]
    robust = fit.goodness_of_fit(cuts[1:-1], kind="robust")
    assert robust.df == 3
    assert_allclose(robust.statistic, total @ np.linalg.solve(terms.T @ terms, total), rtol=1e-5)
    # Both forms are one model here, so the statistic cannot depend on how it is written.
    model, accelerated = fit.goodness_of_fit(), regressed(js.AcceleratedTime).goodness_of_fit()
    assert_allclose(model.statistic, accelerated.statistic, rtol=1e-5)


def test_wald_tests():
    fit = cox("efron")
    found = fit.wald()
    assert (found.df, found.statistic) == (3, pytest.approx(fit.coef @ np.linalg.solve(fit.cov(), fit.coef)))
    r = from_r("cox_plain_efron")
    assert_allclose(fit.wald("age").p, 2 * stats.norm.sf(abs(r["coef"][1]) / r["se_robust"][1]), rtol=1e-6)
    assert_allclose(
        fit.wald("nodes", 0.05, "model").statistic, ((r["coef"][2] - 0.05) / r["se_model"][2]) ** 2, rtol=1e-5
    )
    twice = fit.wald(lambda theta: jnp.array([1, 2]) * (theta["age"] - theta["nodes"]))
    contrast = np.array([0, 1, -1])
    assert (twice.df, twice.statistic) == (
        1,
        pytest.approx((contrast @ fit.coef) ** 2 / (contrast @ fit.cov() @ contrast)),
    )


def test_profile_intervals_are_where_the_likelihood_has_fallen_enough():
    time, event = sample(25)
    fit = js.fit(weibull(), js.Data(time, event))

    def loglik(shape, scale):
        return event @ np.log(shape / scale * (time / scale) ** (shape - 1)) - ((time / scale) ** shape).sum()

    def profile(j, value):
        def loss(u):
            return -loglik(*np.insert(np.exp([u]), j, value))

        return -optimize.minimize_scalar(loss, bracket=(0, 1), tol=1e-12).fun

    for kind in ("model", "robust"):
        falls = [
            [fit.loglik - profile(j, limit) for limit in pair] for j, pair in enumerate(fit.profile_interval(0.9, kind))
        ]
        ratios = (fit.se(kind) / fit.se("model")) ** 2
        assert_allclose(falls, np.outer(ratios, [1, 1]) * stats.chi2.ppf(0.9, 1) / 2, rtol=1e-5)


def test_a_profile_that_never_falls_enough_ends_at_the_bound():
    time, event = sample(60, seed=3, shape=1.1)
    fit = js.fit(js.Hazard(lambda s, t: t["a"] + t["b"] * s, {"a": 0.1, "b": 0.1}, positive=True), js.Data(time, event))
    constant = event.sum() * (np.log(event.sum() / time.sum()) - 1)
    assert 0 < fit.loglik - constant < 1.92
    ((lower, upper),) = fit.profile_interval(kind="model", names="b")
    assert lower == 0 < fit.coef[1] < upper < 1


def test_checks_that_have_no_meaning_are_refused():
    one = js.fit(exponential(), js.Data(*sample()))
    for call, message in [
        (cox("efron").goodness_of_fit, "no fit to test"),
        (one.test_proportional_hazards, "needs covariates"),
        (one.wald, "Say what to test"),
        (lambda: one.residuals("schoenfeld"), "need covariates"),
        (lambda: one.residuals("pearson"), "must be one of"),
        (lambda: one.goodness_of_fit([100.0]), "nothing to test"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_robust_test_with_few_clusters_warns_that_it_cannot_reject():
    with pytest.warns(js.AccuracyWarning, match="12 independent units"):
        js.fit(exponential(), js.Data(*sample(), cluster=np.arange(200) % 12)).goodness_of_fit()


def test_a_covariate_far_from_0_leaves_a_family_s_coefficient_and_its_profile_as_they_are():
    time, event, z = regression()
    model = js.ProportionalHazards(js.families.weibull())
    near, year = (js.fit(model, js.Data(time, event, covariates=10 * z[:, :1] + shift)) for shift in (0, 2000))
    assert_allclose(year.profile_interval(names="z0"), near.profile_interval(names="z0"), rtol=1e-5)
    assert np.isfinite(year.profile_interval(names="scale")).all()
    with pytest.warns(js.AccuracyWarning, match="beyond floating point"):
        far = js.fit(model, js.Data(time, event, covariates=3 * z[:, :1] + 20_000))
    assert_allclose(3 * far.coef[2], 10 * near.coef[2], rtol=1e-6)


def test_the_default_cells_even_out_the_expected_events_not_the_observed():
    details = js.fit(exponential(), js.Data(*sample(shape=3))).goodness_of_fit().details
    assert np.ptp(details["expected"]) < 0.2 * details["expected"].mean() < np.ptp(details["observed"])
