"""What a user may write as a hazard, and what is said when it cannot work."""

import math
import pickle
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, sample, weibull, weibull_mle
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)
RATE = EVENT.sum() / TIME.sum()


class Pair(NamedTuple):
    shape: float
    scale: float


@pytest.mark.parametrize(
    ("init", "read", "names"),
    [
        ({"shape": 1, "scale": 1}, lambda t: (t["shape"], t["scale"]), ["shape", "scale"]),
        (np.ones(2), lambda t: t, ["theta[0]", "theta[1]"]),
        (Pair(1, 1), lambda t: t, ["shape", "scale"]),
        ({"z": {"k": 1}, "a": jnp.ones(1)}, lambda t: (t["z"]["k"], t["a"][0]), ["z.k", "a[0]"]),
    ],
)
def test_any_pytree_keeps_its_order_and_shape(init, read, names):
    def hazard(s, theta):
        shape, scale = read(theta)
        return shape / scale * (s / scale) ** (shape - 1)

    fit = js.fit(js.Hazard(hazard, init, positive=True), DATA)
    assert fit.names == names
    assert jax.tree.structure(fit.theta) == jax.tree.structure(init)
    assert_allclose(read(fit.theta), weibull_mle(TIME, EVENT), rtol=1e-9)
    assert type(fit.coef) is np.ndarray


def test_a_hazard_that_ignores_s_from_an_integer_start():
    assert_allclose(js.fit(js.Hazard(lambda s, rate: rate, 1), DATA).theta, RATE, rtol=1e-10)


def test_log_hazard():
    model = js.Hazard(
        lambda s, t: jnp.log(t[0] / t[1]) + (t[0] - 1) * jnp.log(s / t[1]), [1, 1], positive=True, log=True
    )
    assert_same_fit(js.fit(model, DATA), js.fit(weibull(), DATA))


def test_negative_factors_that_cancel():
    assert_allclose(js.fit(js.Hazard(lambda s, a: (-a) * (s - 20) / (20 - s), 1), DATA).coef, RATE, rtol=1e-9)


def test_derived_functions():
    model, theta, s = weibull(), {"scale": 2.0, "shape": 0.7}, np.array([[0.5, 3.0]])
    assert_allclose(model.hazard(s, theta), 0.35 * (s / 2) ** -0.3, rtol=1e-13)
    assert_allclose(model.cumulative([0, 1e-9, 3, 1e6], theta), (np.array([0, 1e-9, 3, 1e6]) / 2) ** 0.7, rtol=1e-9)
    assert_allclose(model.psi(3, theta), [1 / 0.7 + np.log(1.5), -0.35], rtol=1e-13)
    assert_allclose(model.dpsi(3, theta), [[-1 / 0.49, -0.5], [-0.5, 0.7 / 4]], rtol=1e-13)
    assert model.dpsi(s, theta).shape == (1, 2, 2, 2)
    slope = jax.jit(jax.grad(lambda t: model.cumulative(t, theta)))(3.0)
    assert_allclose(slope, 0.35 * 1.5**-0.3, rtol=1e-5)


def test_a_value_that_the_hazard_reads_may_change_between_fits():
    factor = {"value": 1.0}
    model = js.Hazard(lambda s, rate: rate * factor["value"], 1.0, positive=True)
    assert_allclose(js.fit(model, DATA).coef, RATE)
    factor["value"] = 4.0
    assert_allclose(js.fit(model, DATA).coef, RATE / 4)


@pytest.mark.parametrize(
    ("hazard", "message"),
    [
        (lambda s, t: np.exp(t["a"] * s), "jnp.exp for np.exp"),
        (lambda s, t: math.exp(t["a"]), "jnp.exp for math.exp"),
        (lambda s, t: t["a"] if s < 1 else 2 * t["a"], "jnp.where"),
        (lambda s, t: t["a"] * jnp.ones(3), r"one real number.*\(3,\)"),
        (lambda s, t: None, "must return one number"),
        (lambda s, t: t["b"], "asks for 'b'.*'a'"),
        (lambda s, t: jax.scipy.special.gammaincc(t["a"], s), "log_gammaincc"),
        (lambda s, t: jax.scipy.special.betainc(t["a"], 1.0, s / 20), "log_betainc"),
        (lambda s, t: t["a"] - s, r"a = 1.*negative or NaN at s = \d"),
        (lambda s, t: jnp.sqrt(t["a"] - 2) + s, r"a = 1.*negative or NaN at s = \d"),
        (lambda s, t: t["a"] * (s > 3), r"a = 1.*is 0, negative or NaN at s = .*event"),
    ],
)
def test_unusable_hazards(hazard, message):
    with pytest.raises(js.ModelError, match=message):
        js.fit(js.Hazard(hazard, {"a": 1.0}), DATA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fn": lambda s: s}, r"must take \(s, theta\)"),
        ({"fn": lambda s, theta, z: s}, "covariates=True"),
        ({"positive": ("b",)}, "no parameter 'b'"),
        ({"init": {"a": 0.0}, "positive": ("a",)}, "a = 0 must be finite and strictly inside"),
        ({"init": {"a": np.nan}}, "a = nan"),
        ({"init": {"a": "one"}}, "real number"),
        ({"init": {}}, "no parameters"),
        ({"bounds": {"a": (2, 1)}}, "no room"),
        ({"breaks": [-1]}, "breaks must be times"),
    ],
)
def test_unusable_arguments(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.Hazard(**({"fn": lambda s, theta: theta["a"], "init": {"a": 1.0}} | arguments))


def test_summary_shows_both_errors():
    fit = js.fit(weibull(), DATA)
    line = next(line for line in str(fit).splitlines() if line.startswith("shape"))
    figures = [fit.coef[0], fit.se()[0], fit.se("model")[0], *fit.interval()[0]]
    assert_allclose([float(word) for word in line.split()[1:]], figures, rtol=1e-3)
    assert f"200 rows, {EVENT.sum()} events" in fit.summary()


def test_a_fit_survives_pickle():
    fit = js.fit(weibull(), DATA)
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit, rtol=1e-13)


def test_importing_is_light_and_changes_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxsurv
assert dict(jax.config.values) == before and not jax.live_arrays()
assert not {"optax", "formulaic", "narwhals", "tqdm", "matplotlib", "pandas"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
