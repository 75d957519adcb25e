"""Each call sees a user's function as it is now, and each result keeps its own copy."""

import copy
import functools
import pickle
import sys
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import exponential, sample
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)
SETTINGS = types.SimpleNamespace(power=0.0)


def rate_for(power):
    return EVENT.sum() / (TIME ** (power + 1) / (power + 1)).sum()


def reads_settings(s, rate):
    return rate * s**SETTINGS.power


@pytest.mark.parametrize("make", [lambda: np.zeros(1), lambda: pd.Series([0.0]), lambda: [0.0], lambda: {0: 0.0}])
def test_a_refit_follows_a_change_and_a_finished_fit_does_not(make):
    holder = make()
    model = js.Hazard(lambda s, rate: rate * s ** holder[0], 1.0, positive=True)
    first = js.fit(model, DATA)
    holder[0] = 1.0
    assert_allclose(js.fit(model, DATA).coef, rate_for(1), rtol=1e-8)
    assert_allclose(copy.deepcopy(first).predict("cumulative_hazard", 2).value, 2 * rate_for(0), rtol=1e-8)
    assert_allclose(first.se("model"), rate_for(0) / np.sqrt(EVENT.sum()), rtol=1e-7)


class Powered(typing.NamedTuple):
    rate: float

    def at(self, s):
        return self.rate * s**SETTINGS.power


def imports_settings(s, rate):
    import shared_settings

    return rate * s**shared_settings.power


@pytest.mark.parametrize(
    ("function", "init"),
    [
        (reads_settings, 1.0),
        (imports_settings, 1.0),
        (lambda s, rate: (lambda: reads_settings(s, rate))(), 1.0),
        (lambda s, rate, settings=SETTINGS: rate * s**settings.power, 1.0),
        (lambda s, rate, *, settings=SETTINGS: rate * s**settings.power, 1.0),
        (functools.partial(lambda settings, s, rate: rate * s**settings.power, SETTINGS), 1.0),
        (lambda s, theta: theta.at(s), Powered(1.0)),
        (lambda s, theta: theta["f"](s, theta["rate"]), {"rate": 1.0, "f": reads_settings}),
    ],
)
def test_every_way_to_read_a_setting_is_followed(function, init, monkeypatch):
    monkeypatch.setitem(sys.modules, "shared_settings", SETTINGS)
    model = js.Hazard(function, init, positive=True)
    for power in (0.0, 1.0):
        monkeypatch.setattr(SETTINGS, "power", power)
        assert_allclose(js.fit(model, DATA).coef, rate_for(power), rtol=1e-8)


def test_a_function_of_its_arguments_alone_is_traced_once_until_it_is_edited(monkeypatch):
    def hazard(s, theta):
        return theta["rate"] * jnp.ones_like(s)

    model, traces, ones_like = js.Hazard(hazard, {"rate": 1.0}, positive=True), [], jnp.ones_like
    js.fit(model, DATA)
    monkeypatch.setattr(jnp, "ones_like", lambda s: traces.append(s) or ones_like(s))
    assert_allclose(js.fit(model, DATA).coef, rate_for(0), rtol=1e-8)
    assert not traces
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "jnp", types.SimpleNamespace(ones_like=lambda s: s**2))
        assert_allclose(js.fit(model, DATA).coef, rate_for(2), rtol=1e-8)
    # As a notebook's autoreload does.
    hazard.__code__ = (lambda s, theta: theta["rate"] * s).__code__
    assert_allclose(js.fit(model, DATA).coef, rate_for(1), rtol=1e-8)


def test_penalties_time_weights_priors_and_derive():
    k = np.array([3.0])
    options = {"penalty": lambda t: (k * t["rate"]).sum(), "time_weight": lambda s: (k + 0 * s).sum()}
    post = js.posterior(exponential(), DATA, lambda t: -(k * t["rate"]).sum(), draws=500)
    for value in (3.0, 50.0):
        k[0] = value
        fit = js.fit(exponential(), DATA, **options)
        assert_allclose(fit.coef, EVENT.sum() / (TIME.sum() + 1), rtol=1e-8)
        assert_allclose(fit.derive(lambda t: k * t["rate"]).value, value * fit.coef)
    k[0] = 1.0
    assert_allclose(fit.penalty, 50 * fit.coef)
    assert_allclose(jax.jit(post.log_density)(np.zeros(1)), -TIME.sum() - 3, rtol=1e-5)


def test_an_unpickled_fit_is_refused_if_its_hazard_has_changed(monkeypatch):
    stored = pickle.dumps(js.fit(js.Hazard(reads_settings, 1.0, positive=True), DATA))
    monkeypatch.setattr(SETTINGS, "power", 1.0)
    with pytest.raises(js.ModelError, match="not the model that was fitted"):
        pickle.loads(stored)


def test_a_bootstrap_keeps_its_censoring_times(tmp_path):
    ends = np.full(200, 3.0)
    boot = js.bootstrap(js.fit(js.families.exponential(), DATA), 3, scheme="parametric", censoring=ends)
    ends[:] = 9
    js.save(boot, tmp_path / "boot.npz")
    assert js.load(tmp_path / "boot.npz").data(0).time.max() == 3


def test_custom_derivatives_and_callbacks_tell_hazards_apart():
    def model(power, slope):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvp(lambda primals, tangents: (scaled(*primals), slope * tangents[0]))

        def log_hazard(s, level):
            shape = jax.ShapeDtypeStruct((), s.dtype)
            return scaled(level) + jax.pure_callback(lambda s: power * np.log(s), shape, s, vmap_method="expand_dims")

        return js.Hazard(log_hazard, 0.0, log=True)

    for power, slope in ((1, 1), (2, 1), (2, 3)):
        assert_allclose([model(power, slope).hazard(2.0, 0.0), *model(power, slope).psi(2.0, 0.0)], [2**power, slope])


def test_a_numpy_constant_serves_both_precisions():
    powers = np.array([0.0, 1.0])
    model = js.Hazard(lambda s, w: w @ jnp.log(s) ** powers, np.zeros(2), log=True)
    single = js.log_likelihood(model, np.zeros(2), DATA, js.Grid.between(0, 12))
    fit = js.fit(model, DATA)
    assert_allclose([single, js.log_likelihood(model, fit.theta, DATA, fit.grid)], [-TIME.sum(), fit.loglik], rtol=1e-5)


@pytest.mark.parametrize("helper", ["loop", "branch", "checkpoint", "jit"])
def test_a_refit_sees_an_array_inside_a_helper_that_jax_remembers(helper):
    factor = np.array([1.0])

    def scaled(rate):
        return rate * factor[0]

    def body(_, rate):
        return scaled(rate)

    call = {
        "loop": lambda rate: jax.lax.fori_loop(0, 1, body, rate),
        "branch": lambda rate: jax.lax.cond(rate > 0, scaled, scaled, rate),
        "checkpoint": jax.checkpoint(scaled),
        "jit": jax.jit(scaled),
    }[helper]
    model, data = js.Hazard(lambda s, rate: call(rate), 0.5, positive=True), js.Data([1, 3, 4], [1, 1, 0])
    np.testing.assert_allclose(js.fit(model, data).coef, 0.25)
    factor *= 2
    np.testing.assert_allclose(js.fit(model, data).coef, 0.125)
