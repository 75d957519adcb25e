"""The user's settings and meshes change no result."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regression, weibull, weibull_mle
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT, Z = regression(64)
GRID = js.Grid.between(0, 12)
THETA = {"shape": 1.4, "scale": 5.0}


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_host_verbs_work_under_the_strictest_settings():
    with strict(), jax.debug_nans(True), jax.debug_infs(True), jax.transfer_guard("disallow"):
        fit = js.fit(weibull(), js.Data(TIME, EVENT))
        boot = js.bootstrap(fit, 4)
        median = fit.derive(lambda theta: theta["scale"] * np.log(2) ** (1 / theta["shape"]))
        assert_allclose(fit.predict("quantile", 0.5).se, median.se, rtol=1e-6)
    assert_allclose(fit.coef, weibull_mle(TIME, EVENT), rtol=1e-7)
    assert boot.converged.all()


def test_a_derivative_of_solve_works_where_promotion_is_forbidden(float64):
    def rate(weights):
        return js.solve(js.families.exponential(), js.Data(TIME, EVENT, weights=weights), GRID).coef[0]

    with strict():
        found = jax.jit(jax.grad(rate))(np.ones(64))
    assert_allclose(found, (EVENT - TIME * EVENT.sum() / TIME.sum()) / TIME.sum(), rtol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_one_model_serves_under_several_meshes(kind):
    model = js.families.exponential()
    data = js.Data(TIME, EVENT)
    for name in ("rows", "batch"):
        with jax.set_mesh(jax.make_mesh((1,), (name,), axis_types=(kind,))):
            assert_allclose(js.fit(model, data).coef, EVENT.sum() / TIME.sum())
            assert_allclose(js.log_likelihood(model, {"rate": 1.0}, data, GRID), -TIME.sum(), rtol=1e-5)


def over_rows(function, **options):
    """The sum of a function of (θ, time, event) over the devices' parts of the rows, as a function of θ."""
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(AxisType.Auto,))
    specs = {"in_specs": (PartitionSpec(), *[PartitionSpec("rows")] * 2), "out_specs": PartitionSpec()}
    mapped = jax.shard_map(lambda *parts: jax.lax.psum(function(*parts), "rows"), mesh=mesh, **specs, **options)
    return lambda theta: mapped(theta, TIME, EVENT)


def with_helpers(s, theta):
    """A hazard with a custom derivative, a jitted function, a loop and a branch."""
    level = jax.lax.fori_loop(0, 2, lambda _, x: x * theta["shape"], jax.nn.softplus(s))
    return jax.lax.cond(s > 0, lambda: level / theta["scale"], lambda: jnp.ones_like(s)) + jax.nn.relu(theta["shape"])


@pytest.mark.parametrize("model", [js.families.weibull(), js.Hazard(with_helpers, THETA)], ids=["family", "own"])
def test_log_likelihood_and_its_gradient_inside_shard_map(model):
    def loglik(theta, time, event):
        return js.log_likelihood(model, theta, js.Data(time, event), GRID)

    found = jax.jit(jax.value_and_grad(over_rows(loglik)))(THETA)
    expected = jax.jit(jax.value_and_grad(loglik))(THETA, TIME, EVENT)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-4)


def test_solve_inside_shard_map_names_the_option_that_it_needs():
    def rate(_, time, event):
        return js.solve(js.families.exponential(), js.Data(time, event), GRID).coef

    with pytest.raises(js.ModelError, match="check_vma=False"):
        jax.jit(over_rows(rate))(0.0)
    assert_allclose(jax.jit(over_rows(rate, check_vma=False))(0.0), EVENT.sum() / TIME.sum(), rtol=1e-4)


TWO_DEVICES = """
import jax, numpy as np, jaxsurv as js
from jax.sharding import AxisType, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)
time, model, grid = np.arange(1.0, 41), js.families.exponential(), js.Grid.between(0, 40)
jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,)))

def total(rate, part):
    return jax.lax.psum(js.log_likelihood(model, {"rate": rate}, js.Data(part), grid), "rows")

slope = jax.jit(jax.grad(jax.shard_map(total, in_specs=(P(), P("rows")), out_specs=P())))(0.5, time)
np.testing.assert_allclose(slope, 40 / 0.5 - time.sum(), rtol=1e-5)
jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,)))
loglik = jax.jit(lambda rows: js.log_likelihood(model, {"rate": 1.0}, js.Data(rows), grid))
np.testing.assert_allclose(loglik(jax.device_put(time, P("rows"))), -time.sum(), rtol=1e-5)
boot = js.bootstrap(js.fit(model, js.Data(time)), 4)
rows = boot.data(3)
np.testing.assert_allclose(boot.coef[3], 1 / np.average(rows.time, weights=rows.case_weights), rtol=1e-7)
"""


def test_a_gradient_and_a_bootstrap_under_a_mesh_of_two_devices():
    done = subprocess.run([sys.executable, "-c", TWO_DEVICES], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
