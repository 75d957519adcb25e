"""Frailty, against likelihoods and curves that are written out."""

import jax
import numpy as np
import pytest
from helpers import assert_maximum, assert_replicates_refit, assert_same_fit, central, frame, weibull
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxsurv as js
from jaxsurv.likelihoods.frailty_laws import Gamma, Law

MODEL = js.ProportionalHazards(weibull())


def families(clusters=50, size=4, seed=0, variance=0.8):
    rng, cluster = np.random.default_rng(seed), np.arange(clusters * size) // size
    z, frailty = rng.normal(size=len(cluster)), rng.gamma(1 / variance, variance, clusters)[cluster]
    life, end = 2 * (rng.exponential(size=len(z)) / frailty / np.exp(0.5 * z)) ** (1 / 1.5), rng.uniform(1, 9, len(z))
    return {"time": np.minimum(life, end), "event": life <= end, "covariates": z, "cluster": cluster}


def log_integral(law, events, exposure, variance):
    """log E[Z^events exp(−Z exposure)]."""
    if law == "gamma":
        a = 1 / variance
        return special.gammaln(a + events) - special.gammaln(a) + a * np.log(a) - (a + events) * np.log(a + exposure)
    square, v = np.log1p(variance), np.linspace(-14, 14, 2801)[:, None]
    b = np.sqrt(square) * v - square / 2
    return special.logsumexp(events * b - exposure * np.exp(b) + stats.norm.logpdf(v), axis=0) + np.log(0.01)


def terms(c, data, law="gamma", accelerated=False, selected=True):
    def cumulative(t):
        eta = c[2] * data.covariates[:, 0]
        return (t / c[1]) ** c[0] * np.exp(-c[0] * eta if accelerated else eta)

    def sums(values):
        return np.bincount(np.arange(len(data)) if data.cluster is None else data.cluster, values)

    whole, before = sums(cumulative(data.time)), sums(cumulative(0 if data.entry is None else data.entry))
    events = sums(data.event * np.log(c[0] * cumulative(data.time) / data.time))
    if not selected:
        whole, before = whole - before, 0 * before
    return events + log_integral(law, sums(data.event), whole, c[3]) - log_integral(law, 0, before, c[3])


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
@pytest.mark.parametrize("case", ["shared", "large", "individual", "delayed", "accelerated"])
def test_the_fit_and_its_errors(law, case):
    columns = families(*{"large": (12, 25), "individual": (400, 1)}.get(case, ()))
    if case == "individual":
        del columns["cluster"]
    if case in ("delayed", "accelerated"):
        columns["entry"] = columns["time"] * (np.arange(200) % 3) / 5
    model, data = js.AcceleratedTime(weibull()) if case == "accelerated" else MODEL, js.Data(**columns)
    fit = js.fit(js.Frailty(model, law), data)

    def each(c):
        return terms(c, data, law, case == "accelerated")

    assert fit.names[-1] == "frailty_variance"
    assert_maximum(lambda c: each(c).sum(), fit)
    bread = np.linalg.inv(-central(lambda c: central(each, c, 1e-4).sum(axis=0), fit.coef, 1e-4))
    assert_allclose(fit.se("model"), np.sqrt(bread.diagonal()), rtol=1e-4)
    assert_allclose(fit.influence() / fit.n, central(each, fit.coef) @ bread, atol=2e-5)
    assert (np.diff(fit.interval(kind="corrected")) > np.diff(fit.interval(kind="robust"))).all()
    assert ("conditional on survival to entry" in str(fit)) == ("entry" in columns)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_predictions_and_posterior_means(law):
    data = js.Data(**families())
    fit = js.fit(js.Frailty(MODEL, law), data)

    def survival(t, c=fit.coef, z=0.3):
        return np.exp(log_integral(law, 0, (np.atleast_1d(t) / c[1]) ** c[0] * np.exp(c[2] * z), c[3]))

    times, slopes = np.array([0.5, 3, 40]), central(lambda c: survival([0.5, 3, 40], c), fit.coef)
    found = fit.predict("survival", times, 0.3)
    assert_allclose(
        [found.value, found.se], [survival(times), np.sqrt((slopes @ fit.cov() * slopes).sum(1))], rtol=1e-6
    )
    assert_allclose(fit.predict("survival", 3, 0.3, given=0.5).value, survival(3) / survival(0.5))
    assert_allclose(fit.predict("density", 3, 0.3).value, -central(survival, [3.0])[0], rtol=1e-6)
    assert_allclose(fit.predict("quantile", 0.99, 0.3).value, optimize.brentq(lambda t: survival(t)[0] - 0.01, 1, 1e4))
    for quantity, end in (("rmst", 5), ("mean", np.inf)):
        expected = integrate.quad(lambda t: survival(t)[0], 0, end)[0]
        assert_allclose(fit.predict(quantity, None if quantity == "mean" else end, 0.3).value, expected, rtol=1e-6)
    assert_allclose(fit.predict("survival", 3, [[0.3], [1]], average=True).value, (survival(3) + survival(3, z=1)) / 2)
    (shape, scale, beta, variance), given = fit.coef, np.array([0.5, 2])
    assert_allclose(fit.predict("survival", 3, 0, frailty=given).value, np.exp(-given * (3 / scale) ** shape))
    assert_allclose(fit.predict("quantile", 0.5, 0, frailty=1e-3).value, scale * (1e3 * np.log(2)) ** (1 / shape))
    events = np.bincount(data.cluster, data.event)
    exposure = np.bincount(data.cluster, (data.time / scale) ** shape * np.exp(beta * data.covariates[:, 0]))
    expected = log_integral(law, events + 1, exposure, variance) - log_integral(law, events, exposure, variance)
    assert_allclose(fit.frailties(), np.exp(expected), rtol=1e-7)


def test_recurrent_events():
    gaps = families(seed=3)
    stop = np.cumsum(gaps["time"].reshape(-1, 4), axis=1).ravel()
    start, columns = np.where(np.arange(200) % 4, np.roll(stop, 1), 0), gaps | {"time": stop}
    columns["event"] = gaps["event"] = gaps["event"] | (np.arange(200) % 4 < 3)
    data = js.Data(**columns, entry=start)
    assert_maximum(lambda c: terms(c, data, selected=False).sum(), js.fit(js.Frailty(MODEL), data))
    with_gaps = js.Data(**columns, entry=start + np.minimum(0.02, gaps["time"] / 2))
    fit = js.fit(js.MultiState.recurrent(js.Frailty(MODEL)), with_gaps)
    assert_maximum(lambda c: terms(c, with_gaps, selected=False).sum(), fit)
    reset = js.Frailty(js.MultiState.recurrent(MODEL, clock="reset"))
    assert_same_fit(js.fit(reset, data), js.fit(js.Frailty(MODEL), js.Data(**gaps)))
    with jax.enable_x64(True):
        lives = js.log_likelihood(js.Frailty(MODEL, continued=False), fit.theta, data, js.Grid.between(0, 40))
    assert_allclose(lives, terms(fit.coef, data).sum())


def test_a_variance_at_0_is_named_and_leaves_the_others_their_errors():
    columns = families(variance=1e-6)
    columns["cluster"] = np.argsort(np.argsort(columns["time"])) % 50  # less alike than by chance
    plain = js.fit(MODEL, data := js.Data(**columns))
    for law in ("gamma", "lognormal"):
        with pytest.warns(js.ConvergenceWarning, match="frailty_variance runs to its bound 0"):
            fit = js.fit(js.Frailty(MODEL, law), data)
        held = js.fit(fit.model, data, fixed={"frailty_variance": 0})
        for found in (fit, held):
            assert_allclose([found.coef[:3], found.se()[:3]], [plain.coef, plain.se()], rtol=1e-5)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_the_bootstrap_solve_and_saving(law, tmp_path):
    columns = families(seed=1)
    data = js.Data(**columns, entry=columns["time"] * (np.arange(200) % 3) / 5, weights=1 + columns["cluster"] % 2)
    fit = js.fit(js.Frailty(js.ProportionalHazards(js.families.weibull()), law), data)
    assert_replicates_refit(fit, 8)
    js.save(fit, tmp_path / "fit.npz")
    assert_same_fit(js.load(tmp_path / "fit.npz"), fit)
    with jax.enable_x64(True):
        solution = js.solve(fit.model, data, fit.grid)
        assert_allclose([solution.coef, solution.se()], [fit.coef, fit.se()], rtol=1e-6)
    assert js.compare(fit, js.fit(MODEL, data)).columns["parameters"] == [4, 3]
    assert js.likelihood_ratio(js.fit(js.Frailty(weibull(), law), data.without_covariates()), fit).df == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda data: js.Frailty(js.Cox()), "no baseline"),
        (lambda data: js.Frailty(js.Frailty(MODEL)), "not Frailty"),
        (lambda data: js.Frailty(MODEL, "stable"), "law must be"),
        (
            lambda data: js.fit(js.MultiState({(0, 1): js.Frailty(MODEL)}), data.unchecked(cluster=None)),
            "no one transition",
        ),
        (lambda data: js.fit(js.Frailty(MODEL), data, time_weight=lambda s: s), "no time weight"),
        (lambda data: js.fit(js.Frailty(MODEL), data.unchecked(weights=data.time)), "one weight"),
        (lambda data: js.fit(js.Frailty(MODEL), data.unchecked(background=data.time)), "without a background"),
        (lambda data: js.fit(js.Frailty(MODEL), data).residuals(), "a frailty hides"),
        (lambda data: js.fit(MODEL, data).predict("survival", 1, 0, frailty=2), "has no frailty"),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(js.Data(**families()))


def test_the_written_out_derivatives_of_the_gamma_law():
    arguments = np.array([0.0, 1, 3, 40]), np.array([1e-6, 0.7, 90, 30]), np.float64(-0.4)
    assert_allclose(Gamma().expanded(*arguments), Law.expanded(Gamma(), *arguments), rtol=1e-10, atol=1e-15)


def test_a_large_variance_with_a_steep_hazard():
    kidney = frame("survival/kidney")
    data = js.Data(kidney.time, kidney.status, covariates=kidney.sex)
    fit = js.fit(js.Frailty(js.ProportionalHazards(js.families.weibull())), data, fixed={"frailty_variance": 30})
    assert fit.converged
    assert_allclose(fit.loglik, terms(fit.coef, data).sum(), rtol=1e-8)
    with pytest.raises(js.ModelError, match="inside their bounds"):
        js.likelihood_ratio(js.fit(fit.model, data, fixed={"frailty_variance": 0}), js.fit(fit.model, data))


def test_a_far_covariate_that_the_baseline_cannot_absorb():
    veteran = frame("survival/veteran")
    data = js.Data(veteran.time, veteran.status, covariates={"year": 1990 + veteran.age / 5, "karno": veteran.karno})
    with pytest.warns(js.AccuracyWarning, match="cannot absorb"):
        fit = js.fit(js.Frailty(MODEL), data, fixed={"scale": 100})
    shape, scale, *beta, variance = fit.coef
    plain = data.unchecked(covariates=data.covariates @ np.array(beta)[:, None])
    assert_allclose(fit.loglik, terms([shape, scale, 1, variance], plain).sum())
    assert fit.converged
    assert variance > 0.5
