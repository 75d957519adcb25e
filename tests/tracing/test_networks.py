"""Flax and Equinox modules, large and float32 networks, and hazards from ODEs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, sample
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
TIME, EVENT = sample()
DATA, GRID = js.Data(TIME, EVENT), js.Grid.between(0, 12)


def gompertz():
    return js.fit(js.Hazard(lambda s, w: w[0] * s + w[1], np.zeros(2), log=True), DATA)


def test_an_equinox_module_keeps_its_functions_and_settings():
    import equinox as eqx

    net = eqx.nn.Sequential([eqx.nn.MLP(1, 1, 4, 0, key=jax.random.key(0)), eqx.nn.Dropout(0.2, inference=True)])
    model = js.Hazard(lambda s, net: net(s[None])[0], net, log=True)
    assert_same_fit(fit := js.fit(model, DATA), gompertz())
    assert fit.theta.layers[1].p == 0.2
    gradient = eqx.filter_jit(eqx.filter_grad(lambda net: js.log_likelihood(model, net, DATA, GRID)))(fit.theta)
    assert all(abs(leaf).max() < 1e-2 for leaf in jax.tree.leaves(gradient))
    with pytest.raises(js.ModelError, match="make the Hazard again"):
        js.log_likelihood(model, eqx.nn.inference_mode(net, False), DATA, GRID)


def test_a_flax_module_keeps_its_random_keys_and_may_work_in_float32():
    from flax import nnx

    rngs, expected = nnx.Rngs(0), gompertz()
    net = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs, dtype=jnp.float32), nnx.Dropout(0.2, rngs=rngs))
    net.eval()
    fit = js.fit(js.Hazard(lambda s, net: net(s[None])[0], net, log=True), DATA)
    assert fit.converged
    assert len(fit.grid.rough) < 30
    assert_allclose([fit.coef[::-1], fit.se()[::-1]], [expected.coef, expected.se()], rtol=1e-4)
    assert_allclose(fit.predict("survival", 4).value, expected.predict("survival", 4).value, rtol=1e-4)
    assert js.bootstrap(fit, 20).converged.all()


def test_log_likelihood_takes_millions_of_parameters():
    model = js.Hazard(lambda s, theta: theta["w"].mean(), theta := {"w": jnp.full((1500, 1000), 0.25)}, log=True)
    found = js.log_likelihood(model, theta, DATA, js.Grid.between(0, 12, panels=8))
    assert_allclose(found, 0.25 * EVENT.sum() - np.exp(0.25) * TIME.sum(), rtol=1e-4)


def by_diffrax(**options):
    import diffrax

    def hazard(s, theta):
        term = diffrax.ODETerm(lambda u, y, args: s * theta["growth"] * y)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 1.0, 1 / 16, theta["level"], max_steps=16, throw=False, **options
        ).ys[0]

    return js.Hazard(hazard, {"growth": 0.0, "level": 0.2}, positive="level")


def test_a_hazard_from_an_ode():
    import diffrax

    fit, exact = js.fit(by_diffrax(adjoint=diffrax.DirectAdjoint()), DATA), js.fit(js.families.gompertz(), DATA)
    assert_same_fit(fit, exact)
    assert "ODE solver" in fit.message
    assert exact.message == "Converged."


def test_a_coarse_ode_solver_is_owned_up_to_and_its_remedy_measures_the_error():
    from diffrax import DirectAdjoint, Euler, ODETerm, diffeqsolve

    def in_steps(steps):
        @jax.jit
        def growth(rise):
            options = {"max_steps": steps, "throw": False, "adjoint": DirectAdjoint()}
            return diffeqsolve(ODETerm(lambda u, y, args: rise * y), Euler(), 0.0, 1.0, 1 / steps, 1.0, **options).ys[0]

        init = {"growth": 0.0, "level": 0.2}
        return js.fit(js.Hazard(lambda s, t: t["level"] * growth(s * t["growth"]), init, positive="level"), DATA)

    coarse, halved = in_steps(2), in_steps(4)
    error = coarse.coef[0] - js.fit(js.families.gompertz(), DATA).coef[0]
    assert coarse.integration_error < 1e-8 < 0.1 * coarse.coef[0] < error
    assert "leaves out that of the hazard's ODE solver" in " ".join(str(coarse).split())
    # Euler's error is in proportion to the step.
    assert_allclose(2 * (coarse.coef[0] - halved.coef[0]), error, rtol=0.25)


def test_a_helper_that_only_shares_the_solvers_name_is_no_ode():
    @jax.jit
    def diffeqsolve(rate):
        return 2 * rate

    assert js.fit(js.Hazard(lambda s, rate: diffeqsolve(rate), 1.0, positive=True), DATA).message == "Converged."


def test_other_ways_to_an_ode_are_told_that_one():
    import diffrax
    from jax.experimental.ode import odeint
    from scipy.integrate import solve_ivp

    backwards = jax.custom_vjp(lambda a: a)
    backwards.defvjp(lambda a: (a, None), lambda _, change: (change,))
    hazards = lambda s, a: odeint(lambda y, _: a * y, a, jnp.stack([0 * s, s]))[1], lambda s, a: backwards(a)
    hazards += (lambda s, a: solve_ivp(lambda _, y: a * y, (0, s), [a]).y[0, -1],)
    for model in (
        by_diffrax(),
        by_diffrax(adjoint=diffrax.BacksolveAdjoint()),
        *(js.Hazard(hazard, 0.1, positive=True) for hazard in hazards),
    ):
        with pytest.raises(js.ModelError, match="DirectAdjoint"):
            js.fit(model, DATA)


def test_a_module_that_updates_its_statistics_is_told_to_stop():
    from flax import nnx

    def model():
        return js.Hazard(lambda s, net: net(jnp.stack([s, 1])[None]).sum(), net, log=True)

    net = nnx.BatchNorm(2, rngs=nnx.Rngs(0))
    with pytest.raises(js.ModelError, match=r"eval\(\)"):
        js.log_likelihood(model(), net, DATA, js.Grid.between(0, 12))
    net.eval()
    expected = EVENT @ (TIME + 1) - np.e * np.expm1(TIME).sum()
    assert_allclose(js.log_likelihood(model(), net, DATA, js.Grid.between(0, 12)), expected, rtol=1e-3)
