"""What JAX remembers by identity must reach neither a fit nor, after it, the user's own code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sample
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.tracing import fresh_trace

TIME, EVENT = sample(60)
DATA = js.Data(TIME, EVENT)
RATE = EVENT.sum() / TIME.sum()

# Ways to write rate × Σ factors, by how the array meets JAX.
READERS = {
    "operator": lambda factors: lambda s, rate: (rate * factors).sum(),
    "primitive": lambda factors: lambda s, rate: jax.lax.mul(jnp.full(2, rate), factors).sum(),
    "asarray": lambda factors: lambda s, rate: rate * jnp.asarray(factors).sum(),
    "scan": lambda factors: lambda s, rate: jax.lax.scan(lambda a, f: (a + rate * f, None), 0 * rate, factors)[0],
}


def exponential_loglik(rate):
    return EVENT.sum() * np.log(rate) - rate * TIME.sum()


@pytest.mark.parametrize("reader", READERS)
def test_the_users_float32_calls_and_a_fit_do_not_share_an_array(reader):
    factors = np.array([0.1, 0.2])
    hazard = jax.jit(READERS[reader](factors))
    assert_allclose(hazard(1.0, 2.0), 0.6, rtol=1e-6)
    factors[1] = 0.6
    # In float32 the factors would be out by 1e-8.
    assert_allclose(js.Hazard(hazard, 1.0).hazard(1.0, 1.0), 0.7, rtol=1e-14)
    assert_allclose(js.fit(js.Hazard(hazard, 1.0, positive=True), DATA).coef, RATE / 0.7, rtol=1e-8)
    assert_allclose(jax.jit(READERS[reader](factors))(1.0, 2.0), 1.4, rtol=1e-6)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jitted", "plain"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_float32_follows_a_change_to_an_array_that_another_trace_holds(wrap, shape):
    factors = np.ones(shape)
    holder = jax.jit(READERS["operator"](factors))
    holder(1.0, 1.0)
    model = js.Hazard(wrap(READERS["operator"](factors)), 1.0)
    for value in (0.5, 2.0):
        factors[...] = value
        found = js.log_likelihood(model, 0.1, DATA, js.Grid.between(0, 12))
        assert_allclose(found, exponential_loglik(0.1 * factors.sum()), rtol=1e-5)


def test_data_grids_and_covariates_are_closed_over_in_both_precisions():
    data = js.Data(TIME, EVENT)
    grid = js.Grid.between(0, 12)
    times = np.array([1.0, 2.0])
    model = js.families.exponential()

    def figures(rate):
        theta = {"rate": rate}
        solved = js.solve(model, data, grid).coef[0]
        survival = js.predict(model, theta, "survival", times, grid=grid)[1]
        return js.log_likelihood(model, theta, data, grid), solved, survival

    expected = exponential_loglik(0.2), RATE, np.exp(-0.4)
    assert_allclose(jax.jit(figures)(0.2), expected, rtol=1e-4)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(figures)(0.2), expected, rtol=1e-8)
    assert_allclose(jax.jit(lambda rate: figures(rate)[0])(0.2), expected[0], rtol=1e-4)


@pytest.mark.parametrize("helper", ["closure_convert", "frompyfunc", "custom_root"])
@pytest.mark.parametrize("in_a_sum", [False, True])
def test_a_helper_that_jax_inlines_from_memory_is_traced_again(helper, in_a_sum):
    settings = {"factor": 1.0}

    def scaled(rate):
        return rate * settings["factor"]

    def solver(residual, guess):
        return scaled(guess)

    call = {
        "closure_convert": lambda rate: jax.closure_convert(scaled, rate)[0](rate),
        "frompyfunc": jnp.frompyfunc(scaled, 1, 1),
        "custom_root": lambda rate: jax.lax.custom_root(lambda x: x - scaled(rate), rate, solver, lambda g, y: y),
    }[helper]
    model = js.Hazard(lambda s, theta: call(theta["own"]), {"own": 1.0})
    model = js.families.sum_of(own=model, other=js.families.exponential()) if in_a_sum else model
    for factor in (1.0, 3.0):
        settings["factor"] = factor
        assert_allclose(model.hazard(1.0, jax.tree.map(np.ones_like, model.init)), factor + in_a_sum)


def test_a_helper_inside_a_derivative_rule_is_traced_again():
    settings = {"power": 2.0}
    slope = jax.jit(lambda x: settings["power"] * x ** (settings["power"] - 1))
    raised = jax.custom_jvp(lambda x: x ** settings["power"])
    raised.defjvp(lambda primals, tangents: (raised(*primals), slope(*primals) * tangents[0]))
    model = js.Hazard(lambda s, x: raised(x), 1.0, log=True)
    for power in (2.0, 3.0):
        settings["power"] = power
        assert_allclose(model.psi(1.0, 2.0), power * 2 ** (power - 1))
        assert_allclose(model.dpsi(1.0, 2.0), power * (power - 1) * 2 ** (power - 2))


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jitted", "plain"])
def test_a_ref_is_read_as_it_is_at_each_call(wrap):
    factors = jax.new_ref(jnp.array([2.0, 4.0]))
    model = js.Hazard(
        wrap(lambda s, rate: rate * factors[(s > 100).astype(int)] * factors[1:][0] / 4), 1.0, positive=True
    )
    first = js.fit(model, DATA)
    factors[0] = 8.0
    assert_allclose(js.fit(model, DATA).coef, RATE / 8, rtol=1e-8)
    assert_allclose(first.predict("hazard", 1.0).value, RATE, rtol=1e-8)
    assert js.bootstrap(first, 4).converged.all()


def test_a_hazard_that_writes_to_a_ref_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def hazard(s, rate):
        calls[...] += 1
        return rate

    with pytest.raises(js.ModelError, match="writes to a jax"):
        js.fit(js.Hazard(hazard, 1.0), DATA)


def test_sums_of_hazards_that_differ_only_in_a_derivative_rule_are_told_apart():
    def sum_with(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (same(*primals), slope * tangents[0]))
        return js.families.sum_of(own=js.Hazard(lambda s, rate: same(rate), 1.0), other=js.families.exponential())

    for slope in (1.0, 3.0):
        model = sum_with(slope)
        assert_allclose(model.psi(1.0, jax.tree.map(np.ones_like, model.init)), [slope / 2, 1 / 2])


@pytest.mark.parametrize(("hinge", "in_a_sum"), [(jax.nn.softplus, False), (jax.nn.relu, False), (jnp.abs, True)])
def test_a_plain_hazard_is_spared_the_slow_trace(hinge, in_a_sum, monkeypatch):
    knots = np.array([1.0, 2.0])
    model = js.Hazard(lambda s, w: jnp.exp(w @ hinge(s - knots)) + jnp.where(s < 1, 1.0, 2.0), np.zeros(2))
    model = js.families.sum_of(own=model, other=js.families.weibull()) if in_a_sum else model
    expected = model.hazard(1.0, model.init)
    monkeypatch.setattr(fresh_trace, "_afresh", lambda number: pytest.fail("traced with nothing remembered"))
    assert model.hazard(1.0, model.init) == expected
