"""The schemes of sections 4 and 7C, the intervals of 7D, and the jackknife."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_replicates_refit, exponential, regression, sample, weibull
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsurv as js

TIME, EVENT = sample(shape=2.5)
RATE = EVENT.sum() / TIME.sum()


@pytest.fixture(scope="module")
def wrong():
    """A constant hazard, fitted to a rising one."""
    return js.fit(exponential(), js.Data(TIME, EVENT))


@pytest.fixture(scope="module")
def boot(wrong):
    return js.bootstrap(wrong, 6000)


def test_4_5_the_nonparametric_bootstrap_tends_to_the_sandwich(wrong, boot):
    assert wrong.se() < 0.75 * wrong.se("model")
    assert_allclose(boot.se(), wrong.se(), rtol=0.04)


def test_4_4_the_parametric_bootstrap_tends_to_the_inverse_information(wrong):
    # For a constant hazard that is rate² over the expected number of events, under Ĝ.
    order = np.argsort(TIME)
    uncensored = np.cumprod(1 - ~EVENT[order] / np.arange(200, 0, -1))
    expected = 200 * (1 + np.diff(uncensored, prepend=1) @ np.exp(-RATE * TIME[order]))
    boot = assert_replicates_refit(wrong, 6000, scheme="parametric")
    assert_allclose(boot.se(), RATE / np.sqrt(expected), rtol=0.04)
    data = boot.data(0)
    assert set(data.time[~data.event]) <= set(TIME[~EVENT])


def test_example_1_2_the_two_bootstraps_variances_vary_as_1_to_2():
    # At the model, without censoring. Each bootstrap's variance is shown to be a closed form of its sample, so
    # that many more samples can be compared than could be bootstrapped.
    samples = np.random.default_rng(0).exponential(size=(40_000, 200))
    rates = 1 / samples.mean(axis=1)
    closed = {"parametric": rates**2 / 200, "nonparametric": rates**4 * samples.var(axis=1) / 200}
    for k in np.argsort(closed["nonparametric"] / closed["parametric"])[[400, 20_000, -400]]:
        fit = js.fit(exponential(), js.Data(samples[k]))
        for scheme, variances in closed.items():
            assert_allclose(js.bootstrap(fit, 8000, scheme=scheme).cov().item(), variances[k], rtol=0.07)
    assert_allclose(closed["nonparametric"].var() / closed["parametric"].var(), 2, rtol=0.1)


def test_known_censoring_times_and_a_sampler(wrong):
    known = np.linspace(1, 9, 200)
    data = js.bootstrap(wrong, 2, scheme="parametric", censoring=known).data(1)
    assert_array_equal(data.time[~data.event], known[~data.event])
    assert (data.time <= known).all()
    sampled = js.bootstrap(
        wrong, 3000, scheme="parametric", censoring=lambda key, n: 2 * jax.random.exponential(key, (n,))
    )
    assert_allclose(sampled.se(), RATE / np.sqrt(200 * RATE / (RATE + 0.5)), rtol=0.05)


def test_bayesian_weights_are_dirichlet(wrong):
    boot = assert_replicates_refit(wrong, 3000, scheme="bayesian")
    weights = boot.data(5).weights
    assert_allclose(weights.sum(), 200)
    assert stats.kstest(weights / 200, stats.beta(1, 199).cdf).pvalue > 0.01
    assert_allclose(boot.se(), wrong.se(), rtol=0.05)


def test_drawing_within_groups(wrong):
    boot = js.bootstrap(wrong, 5, within=EVENT)
    assert [boot.data(b).event.sum() for b in range(5)] == [EVENT.sum()] * 5
    assert_allclose(boot.coef[4], EVENT.sum() / boot.data(4).time.sum(), rtol=1e-7)


def test_parametric_regression_with_resampled_covariates_and_delayed_entry():
    time, event, z = regression()
    fit = js.fit(js.ProportionalHazards(weibull()), js.Data(time, event, covariates=z, entry=time * (z[:, 1] / 4)))
    boot = assert_replicates_refit(fit, 600, scheme="parametric", covariates="resampled")
    assert len(set(boot.data(0).covariates[:, 0])) < 150
    assert_allclose(boot.se(), fit.se("model"), rtol=0.15)
    assert_allclose((boot.coef.mean(axis=0) - fit.coef) / fit.se(), 0, atol=0.4)


def test_schemes_3_and_4_for_cox():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 1))
    fit = js.fit(js.Cox("breslow"), js.Data(*sample(seed=1, eta=z[:, 0] ** 2), covariates=z))
    third, fourth = (assert_replicates_refit(fit, 500, scheme=scheme) for scheme in ("semiparametric", "smooth"))
    # Scheme 3 makes the fitted model true, so its spread is the model-based error on its own data.
    assert_allclose(third.se(), np.mean([js.fit(fit.model, third.data(b)).se("model") for b in range(20)]), rtol=0.12)
    for boot, bends in ((third, False), (fourth, True)):
        data = boot.data(0)
        assert set(data.time[data.event]) <= set(fit.data.time[fit.data.event])
        assert_array_equal(data.covariates, z)
        assert (stats.spearmanr(z[:, 0] ** 2, data.time).statistic < -0.25) == bends


def test_bca_against_scipy(boot):
    def rate(time, event, axis=-1):
        return event.sum(axis) / time.sum(axis)

    class Given:
        bootstrap_distribution = boot.coef[:, 0]

    # SciPy takes the acceleration from the jackknife, which differs from the influence values by O(1/n).
    expected = stats.bootstrap((TIME, 1.0 * EVENT), rate, paired=True, n_resamples=0, bootstrap_result=Given())
    assert_allclose((boot.interval(method="bca")[0] - expected.confidence_interval) / boot.se(), 0, atol=3e-3)
    assert_allclose(
        np.exp(boot.derive(lambda theta: jnp.log(theta["rate"]), method="bca").upper),
        boot.interval(method="bca")[0, 1],
        rtol=1e-6,
    )


def test_basic_normal_and_studentized_by_hand(wrong):
    boot = js.bootstrap(wrong, 200)
    rates, z = boot.coef[:, 0], stats.norm.ppf(0.95)
    assert_allclose(boot.interval(0.9, "basic")[0], 2 * RATE - np.quantile(rates, [0.95, 0.05]))
    assert_allclose(boot.interval(0.9, "normal")[0], RATE + np.array([-z, z]) * rates.std(ddof=1))
    errors = np.array(
        [
            np.sqrt(((d.event - r * d.time) ** 2).sum()) / d.time.sum()
            for r, d in zip(rates, map(boot.data, range(200)), strict=True)
        ]
    )
    expected = RATE - wrong.se() * np.quantile((rates - RATE) / errors, [0.95, 0.05])
    assert_allclose(boot.interval(0.9, "studentized")[0], expected, rtol=1e-6)
    mean = boot.derive(lambda theta: 1 / theta["rate"], 0.9, "studentized")
    pivots = (1 / rates - 1 / RATE) * rates**2 / errors
    assert_allclose(
        [mean.lower, mean.upper], 1 / RATE - wrong.se() / RATE**2 * np.quantile(pivots, [0.95, 0.05]), rtol=1e-6
    )


def test_monte_carlo_error_is_the_spread_over_seeds(wrong):
    runs = [js.bootstrap(wrong, 1000, seed=seed) for seed in range(60)]
    spread = np.std([run.interval() for run in runs], axis=0)
    assert_allclose(np.mean([run.monte_carlo_error() for run in runs], axis=0), spread, rtol=0.3)


def test_the_exact_jackknife(wrong):
    jack = js.jackknife(wrong)
    without = (EVENT.sum() - EVENT) / (TIME.sum() - TIME)
    assert_allclose(jack.values[:, 0], 200 * (RATE - without), rtol=1e-6)
    assert_allclose(
        [jack.se(), jack.bias()], [[np.sqrt(199 * without.var())], [199 * (without.mean() - RATE)]], rtol=1e-4
    )


@pytest.mark.parametrize("unit", [1e-6, 3e7])
def test_simulate_inverts_the_cumulative_hazard(unit):
    # With one seed, every model inverts the same unit exponentials.
    gains = js.simulate(weibull(), {"shape": 1, "scale": 1}, 200, seed=3).time
    assert stats.kstest(gains, "expon").pvalue > 0.01
    for shape in (0.2, 6):
        theta = {"shape": shape, "scale": unit}
        assert_allclose(js.simulate(weibull(), theta, 200, seed=3).time, unit * gains ** (1 / shape), rtol=1e-7)
    late = js.simulate(weibull(), {"shape": 2, "scale": unit}, 200, entry=unit, seed=3)
    assert_allclose(late.time, unit * np.sqrt(1 + gains), rtol=1e-7)


def test_simulate_regressions_and_a_hazard_that_leaves_some_alive():
    gains, z = js.simulate(weibull(), {"shape": 1, "scale": 1}, 200, seed=3).time, np.linspace(-2, 2, 200)
    theta = {"shape": 2, "scale": 1, "dose": 0.5}
    for form, factor in ((js.ProportionalHazards, np.exp(-z / 4)), (js.AcceleratedTime, np.exp(z / 2))):
        assert_allclose(
            js.simulate(form(weibull()), theta, covariates={"dose": z}, seed=3).time, factor * gains**0.5, rtol=1e-7
        )
    fading, theta = js.families.gompertz(), {"shape": -1, "rate": 1}
    with pytest.raises(js.ModelError, match="some never have the event"):
        js.simulate(fading, theta, 200)
    data = js.simulate(fading, theta, 200, horizon=50, seed=3)
    assert_array_equal(data.event, gains < 1)
    assert_allclose(data.time[data.event], -np.log1p(-gains[gains < 1]), rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "columns", "scheme", "message"),
    [
        (js.Cox("breslow"), {"covariates": np.arange(200) % 7}, "parametric", "semiparametric"),
        (exponential(), {}, "smooth", "needs covariates"),
        (exponential(), {"cluster": np.arange(200) // 2}, "parametric", "clusters"),
    ],
)
def test_schemes_without_meaning_are_refused(model, columns, scheme, message):
    with pytest.raises(js.ModelError, match=message):
        js.bootstrap(js.fit(model, js.Data(TIME, EVENT, **columns)), scheme=scheme)


def test_the_step_baseline_is_kaplan_meier_on_tied_data():
    data = js.Data(np.ceil(TIME / 2), EVENT)
    boot = js.bootstrap(js.fit(exponential(), data), 150, scheme="semiparametric")
    curves = [js.kaplan_meier(boot.data(b), [1, 2, 3]).value for b in range(150)]
    assert_allclose(np.mean(curves, axis=0), js.kaplan_meier(data, [1, 2, 3]).value, atol=0.008)


def test_intervals_are_centred_on_the_parameter_of_the_law():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(800, 1))
    data = js.Data(*sample(800, shape=2.5, eta=2 * abs(z[:, 0]) + z[:, 0]), covariates=z)
    for model in (js.ProportionalHazards(exponential()), js.Cox()):
        fit = js.fit(model, data)
        boot = js.bootstrap(fit, 300, scheme="smooth", covariates="resampled", bandwidth=0.7)
        assert_allclose((boot.centre - boot.coef.mean(axis=0)) / boot.se(), 0, atol=0.25)
        assert abs((boot.centre - fit.coef) / boot.se()).max() > 0.6 or isinstance(model, js.Cox)
        for method in ("percentile", "basic", "studentized", "bca"):
            assert_allclose((boot.interval(0.5, method).mean(axis=1) - fit.coef) / boot.se(), 0, atol=0.25)
        curve = boot.predict("survival", [2, 4], [0.5], level=0.5)
        assert_allclose(((curve.lower + curve.upper) / 2 - curve.value) / curve.se, 0, atol=0.25)
