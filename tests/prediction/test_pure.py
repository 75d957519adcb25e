"""`predict`, `sample` and pointwise log-likelihoods under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import general_weibull, regression, weibull
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsurv as js

GRID, KEY = js.Grid.between(0, 60), jax.random.key(0)
TIME, EVENT, Z = regression(120)
THETA = {"shape": 1.5, "scale": 4.0, "z0": 0.3, "z1": -0.4}
LINKED = js.Regression(js.families.weibull(), {"scale": ["z0", "z1"]})
# Each with its parameters for the Weibull law whose scale is 4 exp(0.3 z0 − 0.4 z1).
FORMS = {
    "proportional": (js.ProportionalHazards(weibull()), THETA | {"z0": -0.45, "z1": 0.6}),
    "accelerated": (js.AcceleratedTime(weibull()), THETA),
    "general": (general_weibull(), {"shape": 1.5, "scale": 4.0, "beta": np.array([-0.45, 0.6])}),
    "linked": (LINKED, {"shape": 1.5, "scale": 4.0, "scale:z0": 0.3, "scale:z1": -0.4}),
}
SCALES = 4 * np.exp(Z[:3] @ [0.3, -0.4])[:, None]
LAW = stats.weibull_min(1.5, scale=SCALES)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_curves_and_their_gradients(form, x64):
    (model, theta), times, rtol = FORMS[form], np.array([0, 1.0, 5]), 1e-7 if x64 else 3e-4
    gain = (times / SCALES) ** 1.5
    area = SCALES * special.gamma(1 + 1 / 1.5) * special.gammainc(1 / 1.5, gain)
    expected = {"survival": LAW.sf(times), "cumulative_hazard": gain, "rmst": area, "density": LAW.pdf(times)}
    # The derivatives in the logarithm of the scale.
    slopes = {
        "survival": times * LAW.pdf(times),
        "cumulative_hazard": -1.5 * gain,
        "rmst": area - times * LAW.sf(times),
    }
    slopes["density"] = 1.5 * (gain - 1) * LAW.pdf(times)
    with jax.enable_x64(x64):
        for quantity in expected if form == "accelerated" else ["survival"]:

            def total(theta, quantity=quantity):
                found = js.predict(model, theta, quantity, times, Z[:3], grid=GRID)
                return found.sum(), found

            gradient, found = jax.jit(jax.grad(total, has_aux=True))(theta)
            assert_allclose(found, expected[quantity], rtol=rtol, atol=1e-12)
            assert_allclose(4 * gradient["scale"], slopes[quantity].sum(), rtol=10 * rtol)


@pytest.mark.usefixtures("float64")
def test_quantiles_means_shapes_and_what_is_beyond_the_grid():
    model, theta = FORMS["proportional"]

    def ask(quantity, at, z=Z[:3], **options):
        return js.predict(model, theta, quantity, at, z, **{"grid": GRID} | options)

    assert_allclose(ask("quantile", [0.1, 0.9]), LAW.ppf([0.1, 0.9]), rtol=1e-7)
    assert_allclose(ask("mean", None), LAW.mean()[:, 0], rtol=1e-7)
    assert_allclose(jax.grad(lambda share: ask("quantile", share, Z[0]))(0.5), 1 / LAW.pdf(LAW.median())[0], rtol=1e-6)
    assert_allclose(jax.grad(lambda t: ask("rmst", t, Z[0]))(3.0), LAW.sf(3)[0], rtol=1e-6)
    assert_allclose(jax.vmap(lambda z: ask("survival", 3, z, given=1))(Z[:3]), (LAW.sf(3) / LAW.sf(1))[:, 0], rtol=1e-7)
    assert_allclose(ask("survival", 3, {"z1": Z[:3, 1], "z0": Z[:3, 0]}), LAW.sf(3)[:, 0], rtol=1e-7)
    assert np.isnan(ask("survival", [1, 61, -1])).tolist() == [[False, True, True]] * 3
    assert np.isinf(ask("quantile", 0.9, grid=js.Grid.between(0, 1))).all()
    assert np.isnan(js.predict(model, theta | {"shape": -1.0}, "survival", 1, Z[0], grid=GRID))
    one = {"shape": 1.5, "scale": 4.0, "z0": 1.0}
    assert js.predict(model, one, "survival", [1, 2], Z[:5, 0], grid=GRID).shape == (5, 2)


@pytest.mark.usefixtures("float64")
def test_frailty_strata_breaks_and_histories_agree_with_the_fit():
    stratified = js.Data(TIME, EVENT, covariates=Z[:, 0], strata=Z[:, 1])
    causes = js.Data.from_causes(TIME, EVENT * (1 + Z[:, 1]))
    cases = [
        (js.ProportionalHazards(js.families.piecewise([1, 3])), stratified, "rmst", stratified, {}),
        (js.Frailty(weibull()), js.Data(TIME, EVENT), "survival", None, {"fixed": {"frailty_variance": 0.7}}),
        (js.MultiState.competing_risks({1: weibull(), 2: weibull()}), causes, "occupation", None, {}),
    ]
    for model, data, quantity, rows, options in cases:
        fit = js.fit(model, data, **options)
        found = js.predict(model, fit.theta, quantity, [1, 6], rows, strata=data.strata, grid=GRID)
        assert_allclose(found, fit.predict(quantity, [1, 6], rows).value, rtol=1e-7)


@pytest.mark.parametrize("form", ["accelerated", "general"])
def test_samples_and_their_gradients(form):
    (model, theta), z = FORMS[form], np.tile(Z[:3], (400, 1))
    draw = jax.jit(lambda theta: js.sample(KEY, model, theta, covariates=z, grid=js.Grid.between(0, 9)))
    lives, (scales, gains) = draw(theta), (np.tile(SCALES[:, 0], 400), jax.random.exponential(KEY, (1200,)))
    expected = scales * gains ** (1 / 1.5)
    assert_allclose(lives, np.where(expected < 9, expected, np.inf), rtol=1e-4)
    gradient = jax.grad(lambda theta: jnp.minimum(draw(theta), 8).sum())(theta)
    assert_allclose(gradient["scale"], expected[expected < 8].sum() / 4, rtol=1e-3)


def test_samples_after_an_entry_in_a_vmap():
    def draw(key):
        return js.sample(key, js.families.exponential(), {"rate": 2.0}, n=500, entry=1, grid=GRID)

    assert stats.kstest(np.ravel(jax.vmap(draw)(jax.random.split(KEY, 3))), stats.expon(1, 0.5).cdf).pvalue > 0.01


@pytest.mark.usefixtures("float64")
def test_pointwise_log_likelihoods():
    weights, law = 1 + Z[:, 1], stats.weibull_min(1.5, scale=4 * np.exp(Z @ [0.3, -0.4]))
    data = js.Data(TIME, EVENT, entry=TIME / 3, covariates=Z, weights=weights)
    expected = weights * (np.where(EVENT, law.logpdf(TIME), law.logsf(TIME)) - law.logsf(TIME / 3))
    for model, theta in FORMS.values():
        assert_allclose(js.log_likelihood(model, theta, data, GRID, pointwise=True), expected, rtol=1e-7)
    eta, at_risk = Z @ [0.3, -0.4], (TIME[:, None] <= TIME) & (TIME[:, None] > TIME / 3)
    found = js.log_likelihood(js.Cox(), {"z0": 0.3, "z1": -0.4}, data, pointwise=True)
    assert_allclose(found, weights * EVENT * (eta - np.log(at_risk @ (weights * np.exp(eta)))), atol=1e-12)


@pytest.mark.parametrize("x64", [False, True])
def test_the_baseline_of_a_cox_solution(x64):
    data = js.Data(np.ceil(TIME), EVENT, covariates=Z[:, 0], strata=Z[:, 1])
    expected = js.fit(js.Cox(), data).predict("cumulative_hazard", [0.5, 3, 7], 0, strata=[0, 1]).value
    with jax.enable_x64(x64):
        solution = js.solve(js.Cox(), data)
        assert_allclose(solution.baseline([0.5, 3, 7]), expected, rtol=1e-8 if x64 else 1e-4)
        assert_allclose(solution.baseline().cumulative_hazard.max(), solution.baseline(99).max(), rtol=1e-5)


def test_cox_does_not_overflow_in_float32():
    score, order = 40 * Z[:, 0], np.argsort(-TIME, kind="stable")
    time = TIME + 1e-3 * np.arange(120)[::-1] * (TIME == 12)
    expected = (score[order] - np.logaddexp.accumulate(score[order])) @ EVENT[order]
    data = js.Data(time, EVENT, covariates=score)
    value, gradient = jax.value_and_grad(lambda theta: js.log_likelihood(js.Cox(), theta, data))({"z0": 1.0})
    assert_allclose(value, expected, rtol=1e-5)
    assert np.isfinite(gradient["z0"])


@pytest.mark.usefixtures("float64")
def test_solve_adds_the_models_breaks_to_the_grid():
    time, model = np.ceil(TIME), js.families.piecewise([2, 5])
    edges, data = np.array([0, 2, 5, 99]), js.Data(time, EVENT)
    rates = np.bincount(np.searchsorted(edges, time) - 1, EVENT) / np.diff(np.minimum(time[:, None], edges)).sum(axis=0)
    for run in (lambda grid: js.solve(model, data, grid), jax.jit(lambda grid: js.solve(model, data, grid))):
        assert run(GRID).converged
        assert_allclose(run(GRID).coef, rates, rtol=1e-8)


@pytest.mark.parametrize("name", ["cox", "proportional", "linked", "gamma", "frailty"])
def test_every_float32_product_asks_a_gpu_for_full_precision(name):
    others = {"cox": js.Cox(), "gamma": js.AcceleratedTime(js.families.gamma()), "frailty": js.Frailty(LINKED)}
    model = others.get(name) or FORMS[name][0]

    def pipeline(z, time):
        found = js.solve(model, data := js.Data(time, EVENT, covariates=z), GRID)
        total = js.log_likelihood(model, found.theta, data, GRID, pointwise=True).sum()
        if name == "cox":
            return total + found.baseline(3) + found.cov.sum()
        lives = js.sample(KEY, model, found.theta, covariates=z, grid=GRID)
        return total + lives.sum() + js.predict(model, found.theta, "rmst", 3, z, grid=GRID).sum()

    function = jax.grad(pipeline) if name in ("cox", "proportional") else pipeline
    text = jax.jit(function).trace(Z, TIME).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.usefixtures("float64")
def test_strata_are_positions_in_theta_and_are_never_guessed():
    model, theta = weibull(), {"shape": np.array([1.0, 2, 3]), "scale": np.array([4.0, 5, 6])}
    curve = jax.jit(lambda strata: js.predict(model, theta, "survival", 3.0, strata=strata, grid=GRID))
    assert_allclose(curve(np.array([2, 1, 3])), [np.exp(-(0.5**3)), np.exp(-(0.6**2)), np.nan])
    assert_allclose(js.predict(model, theta, "survival", 3.0, strata=0, grid=GRID), np.exp(-0.75))
    for options in ({"covariates": js.Data([1, 1, 1], strata=[*"cba"])}, {"strata": ["a"]}, {"strata": [3]}):
        with pytest.raises(js.DataError, match="position"):
            js.predict(model, theta, "survival", 3.0, grid=GRID, **options)
    with pytest.raises(js.ModelError, match="first axis"):
        js.predict(model, theta, "survival", 3.0, grid=GRID)


def test_a_vector_that_may_be_a_row_or_a_column_is_refused():
    model = js.Hazard(lambda s, b, z: jnp.exp(b * z[0]), 0.5, covariates=True)
    with pytest.raises(js.DataError, match=r"z\[:, None\]"):
        js.sample(KEY, model, 0.5, n=3, covariates=np.arange(3.0), grid=GRID)
    lives = js.sample(KEY, model, 0.5, covariates=js.Data([9] * 3, entry=[4] * 3, covariates=np.arange(3.0)), grid=GRID)
    assert_allclose(lives, 4 + jax.random.exponential(KEY, (3,)) * np.exp(-np.arange(3) / 2), rtol=1e-4)


@pytest.mark.usefixtures("float64")
def test_a_quantile_has_its_second_derivative():
    def found(shape):
        return js.predict(weibull(), {"shape": shape, "scale": 2.0}, "quantile", 0.8, grid=GRID)

    assert_allclose(jax.jit(jax.hessian(found))(1.5), jax.hessian(lambda k: 2 * np.log(5) ** (1 / k))(1.5), rtol=1e-6)


def test_a_mean_is_not_guessed_from_the_end_of_the_grid():
    model, theta = js.families.gompertz(), {"shape": -0.1, "rate": 1.2}
    assert np.isnan(js.predict(model, theta, "mean", grid=js.Grid.between(0, 10)))
