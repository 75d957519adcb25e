"""`solve` and `log_likelihood` under JAX's transformations."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regression, sample, weibull, weibull_hazard, weibull_mle
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js

TIME, EVENT, Z = regression(60)
GRID = js.Grid.between(0, 13, panels=24)
in_float64 = pytest.mark.usefixtures("float64")


@in_float64
def test_every_input_of_a_proportional_model():
    def solution(inputs):
        model = js.Hazard(
            lambda s, t: weibull_hazard(s, t) + inputs["closed over"], {"shape": 1, "scale": 3}, positive=True
        )
        columns = {name: inputs[name] for name in ("entry", "covariates", "weights", "offset")}
        data = js.Data(inputs["time"], EVENT, **columns, cluster=np.arange(60) // 2)
        return js.solve(js.ProportionalHazards(model), data, GRID, penalty=lambda t: inputs["strength"] * t["z0"] ** 2)

    def summary(inputs):
        found = solution(inputs)
        return found.coef @ jnp.arange(1.0, 5) + found.loglik

    inputs = {"time": TIME, "entry": TIME / 9, "covariates": Z, "weights": 1 + Z[:, 1], "offset": Z[:, 0] ** 2 / 9}
    inputs |= {"closed over": 0.01, "strength": 2.0}
    both, rng = jax.jit(jax.value_and_grad(summary)), np.random.default_rng(0)
    gradient = both(inputs)[1]
    for name, value in inputs.items():
        direction = rng.normal(size=np.shape(value)) * value
        up, down = (both(inputs | {name: value + h * direction})[0] for h in (1e-5, -1e-5))
        assert_allclose(np.vdot(gradient[name], direction), (up - down) / 2e-5, rtol=1e-5, err_msg=name)


def general():
    def hazard(s, t, z):
        return t["level"] + z[0] * t["effect"] * jnp.exp(-s / 5)

    return js.Hazard(hazard, {"level": 0, "effect": 0}, log=True, covariates=True)


@in_float64
@pytest.mark.parametrize(
    "model", [js.Cox(), js.AcceleratedTime(weibull(scale=3)), general()], ids=["cox", "accelerated", "general"]
)
def test_the_weight_derivative_is_the_influence_function(model):
    fit = js.fit(model, js.Data(TIME, EVENT, covariates=Z))

    def coef(weights, z):
        return js.solve(model, js.Data(TIME, EVENT, covariates=z, weights=weights), GRID).coef

    direction = np.random.default_rng(0).normal(size=60)
    forward = jax.jit(lambda z, *tangents: jax.jvp(coef, (np.ones(60), z), tangents))
    value, slope = forward(Z, direction, 0 * Z)
    assert_allclose(value, fit.coef, rtol=1e-7)
    assert_allclose(60 * slope, direction @ fit.influence(), rtol=1e-5)
    up, down = (forward(Z + h * Z**2, direction, 0 * Z)[0] for h in (1e-5, -1e-5))
    assert_allclose(forward(Z, 0 * direction, Z**2)[1], (up - down) / 2e-5, rtol=1e-5)


def rayleigh(x):
    """The estimate and its variance beside their closed forms, for a unit of time and a tilt of the weights."""
    time, weights = TIME * x[0], jnp.exp(x[1] * Z[:, 0])
    found = js.solve(
        js.Hazard(lambda s, rate: rate * s, 1.0, positive=True), js.Data(time, EVENT, weights=weights), GRID
    )
    rate = 2 * weights @ EVENT / (weights @ time**2)
    variance = ((weights * (EVENT / rate - time**2 / 2)) ** 2).sum() * rate**4 / (weights @ EVENT) ** 2
    return jnp.stack([found.theta, rate]), jnp.stack([found.cov[0, 0], variance])


@in_float64
def test_second_derivatives_against_a_closed_form():
    found, expected = jax.jit(jax.hessian(lambda x: rayleigh(x)[0]))(np.array([0.9, 0.3]))
    assert_allclose(found, expected, rtol=1e-7)


@in_float64
def test_the_derivative_of_the_covariance_against_a_closed_form():
    found, expected = jax.jit(jax.jacrev(lambda x: rayleigh(x)[1]))(np.array([0.9, 0.3]))
    assert_allclose(found, expected, rtol=1e-7)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_solve_is_the_fit_and_traces_the_hazard_once_a_call(self):
        data = js.Data(TIME, EVENT)
        fit, model = (
            js.fit(weibull(), data),
            js.Hazard(chex.assert_max_traces(lambda s, t: weibull_hazard(s, t), 2), weibull().init, positive=True),
        )
        with jax.enable_x64(True):
            solve = self.variant(lambda data: js.solve(model, data, fit.grid))
            solution, other = solve(data), solve(js.Data(TIME * 1.5, EVENT))
        assert solution.status == js.Status.CONVERGED
        assert solution.names == ("shape", "scale")
        assert_allclose(solution.coef, fit.coef, rtol=1e-9)
        assert_allclose([solution.cov, solution.model_cov], [fit.cov(), fit.cov("model")], rtol=1e-6)
        assert_allclose(solution.loglik, fit.loglik, rtol=1e-12)
        assert_allclose(other.coef, fit.coef * [1, 1.5], rtol=1e-9)
        chex.clear_trace_counter()


@in_float64
def test_failed_lanes_have_a_status_and_contaminate_nothing():
    time, event = map(np.array, zip(*[sample(60, seed) for seed in range(8)], strict=True))
    event = event.astype(float)
    time[1, 0], time[2, 0], time[3, 0], event[4], event[5, 0], time[6] = np.nan, -1, 100, 0, 2, 3
    expected = ["CONVERGED", "INVALID_DATA", "INVALID_DATA", "OUTSIDE_GRID", "NO_EVENTS", "INVALID_DATA"]

    def total(factor):
        model = js.Hazard(lambda s, t: factor * weibull_hazard(s, t), {"shape": 1, "scale": 1}, positive=True)
        found = jax.vmap(lambda *columns: js.solve(model, js.Data(*columns), GRID))(time, event)
        return jnp.log(found.theta["scale"]).sum(), found

    slope, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert [js.Status(code).name for code in found.status[:6].tolist()] == expected
    assert_array_equal(found.converged, [1, 0, 0, 0, 0, 0, 0, 1])
    best = np.array([weibull_mle(time[k], event[k]) for k in (0, 7)])
    assert_allclose(np.array(found.coef)[[0, 7]], best, rtol=1e-8)
    assert np.isinf(found.se()[1:7]).all()
    assert_allclose(slope, (1 / best[:, 0]).sum(), rtol=1e-7)


@in_float64
def test_lanes_of_weights_and_covariates_fail_alone_and_share_one_sort():
    weights, z = np.ones((4, 60)), np.stack([Z] * 4)
    weights[1, 0], weights[2, 0], z[3, 0, 0] = np.nan, -1, np.inf
    model = js.ProportionalHazards(weibull())

    def loglik(weights, z):
        found = js.solve(model, js.Data(TIME, EVENT, covariates=z, weights=weights), GRID)
        return found.loglik, found

    lanes = jax.jit(jax.vmap(jax.grad(loglik, has_aux=True))).trace(weights, z)
    assert set(re.findall(r"\[([\d,]*60)\] = sort\[", str(lanes.jaxpr))) == {"60"}
    slopes, found = lanes.lower().compile()(weights, z)
    assert_array_equal(found.status, [js.Status.CONVERGED] + [js.Status.INVALID_DATA] * 3)
    assert_array_equal(slopes[1:], 0)
    shape, scale, *beta = found.coef[0]
    risks = np.exp(Z @ np.array(beta))
    terms = EVENT * np.log(shape / scale * (TIME / scale) ** (shape - 1) * risks) - (TIME / scale) ** shape * risks
    assert_allclose(slopes[0], terms, atol=1e-7)


@in_float64
def test_an_invalid_lane_of_the_likelihood_leaves_shared_covariates_their_gradient():
    model, theta = js.ProportionalHazards(weibull()), {"shape": 1.0, "scale": 4.0, "z0": 0.3, "z1": -0.2}
    weights, beta = np.stack([np.ones(60), -np.ones(60)]), np.array([0.3, -0.2])

    def total(z):
        lanes = jax.vmap(lambda w: js.log_likelihood(model, theta, js.Data(TIME, EVENT, covariates=z, weights=w), GRID))
        return jnp.nansum(lanes(weights))

    assert_allclose(jax.jit(jax.grad(total))(Z), np.outer(EVENT - TIME / 4 * np.exp(Z @ beta), beta), atol=1e-8)


@in_float64
def test_an_invalid_lane_whose_other_columns_overflow_spoils_no_baseline():
    time, offset = np.stack([TIME, TIME * np.nan]), np.stack([0 * TIME, 900.0 * (-1) ** np.arange(60)])

    def total(weights):
        found = jax.vmap(lambda t, o: js.solve(js.Cox("breslow"), js.Data(t, EVENT, weights=weights, offset=o)))(
            time, offset
        )
        return jnp.where(found.converged, found.baseline(3.0), 0).sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(np.ones(60))
    # Those of Nelson and Aalen's estimate.
    at_risk = TIME[:, None] >= TIME
    jumps = EVENT * (TIME <= 3) / at_risk.sum(axis=0)
    assert_allclose(slopes, jumps - at_risk @ (jumps / at_risk.sum(axis=0)), atol=1e-12)
    assert (found.status[1], found.loglik[1]) == (js.Status.INVALID_DATA, 0)


@in_float64
def test_a_grid_that_cannot_see_the_hazard_gives_a_status():
    @jax.jit
    def solve(place, width):
        model = js.Hazard(lambda s, rate: rate * (1 + 50 * jnp.exp(-(((s - place) / width) ** 2))), 1.0, positive=True)
        return js.solve(model, js.Data(TIME, EVENT), GRID)

    assert solve(5.0, 3.0).converged
    for width in (0.02, 1e-6):
        assert solve(TIME[EVENT][0], width).status == js.Status.GRID_TOO_COARSE
    assert solve(5.0, 0.02).integration_error > 1e-6


@pytest.mark.parametrize("model", [js.ProportionalHazards(js.families.weibull()), js.Cox("breslow")], ids=repr)
def test_float32(model):
    time, event, z = regression(2000)
    data = js.Data(time, event, covariates=z)
    fit = js.fit(model, data)
    solution = js.solve(model, data, GRID)
    assert solution.converged
    assert solution.coef.dtype == solution.cov.dtype == np.float32
    assert list(solution.theta) == fit.names
    assert_allclose((solution.coef - fit.coef) / fit.se(), 0, atol=1e-3)
    assert_allclose(solution.se(), fit.se(), rtol=1e-3)


@in_float64
def test_log_likelihood():
    @jax.jit
    def loglik(theta, time):
        return js.log_likelihood(weibull(), theta, js.Data(time, EVENT), GRID)

    theta = {"shape": 1.3, "scale": 4.0}
    assert_allclose(
        loglik(theta, TIME), np.log(weibull_hazard(TIME, theta))[EVENT].sum() - ((TIME / 4) ** 1.3).sum(), rtol=1e-11
    )
    assert np.isnan(loglik(theta, TIME * 10))
    assert np.isnan(loglik(theta | {"scale": -1.0}, TIME))


def test_a_call_that_cannot_be_traced_says_to_use_solve():
    for transform in (jax.jit, jax.grad):
        with pytest.raises(js.ModelError, match=r"Use solve"):
            transform(lambda w: js.fit(weibull(), js.Data(TIME, EVENT, weights=w)).loglik)(np.ones(60))
    with pytest.raises(js.ModelError, match=r"Grid.between"):
        js.solve(weibull(), js.Data(TIME))
