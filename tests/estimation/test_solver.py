"""Hard maxima are found, and fits without one say why."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, frame, hump, hump_hazard, sample, weibull, weibull_hazard, weibull_mle
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT = sample()
DATA = js.Data(TIME, EVENT)


def failed(model, data, match, **options):
    with pytest.warns(js.ConvergenceWarning, match=match):
        fit = js.fit(model, data, **options)
    assert not fit.converged
    assert (np.diag(fit.cov()) > 0).all()
    assert not np.isnan(fit.interval()).any()
    assert fit.message in str(fit)
    return fit


@pytest.mark.parametrize("shape", [0.01, 0.1, 1, 14, 100])
@pytest.mark.parametrize("scale", [1e-6, 0.5, 50, 1e8])
def test_starts_far_off(shape, scale):
    assert_allclose(js.fit(weibull(shape, scale), DATA).coef, weibull_mle(TIME, EVENT), rtol=1e-8)


@pytest.mark.parametrize("init", [(2, 5, 5), (0.02, 0.05, 0.05), (20, -0.5, -1), (1e-5, 3, 0)])
def test_starts_far_off_in_a_curved_valley(init):
    model = js.Hazard(hump_hazard, dict(zip("akb", init, strict=True)), positive=("a",))
    assert_same_fit(js.fit(model, DATA), js.fit(hump(), DATA))


@pytest.mark.parametrize("unit", [1e-6, 1, 3e7])
def test_parameters_without_declared_bounds(unit):
    model = js.Hazard(weibull_hazard, {"shape": 1, "scale": unit})
    assert_allclose(js.fit(model, js.Data(TIME * unit, EVENT)).coef, weibull_mle(TIME * unit, EVENT), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 3e7])
def test_gompertz_from_a_start_in_the_wrong_unit(unit):
    model = js.Hazard(lambda s, t: t["a"] * jnp.exp(t["b"] * s), {"a": 0.1, "b": 0.1}, positive=("a",))
    assert_allclose(js.fit(model, js.Data(TIME * unit, EVENT)).coef * unit, js.fit(model, DATA).coef, rtol=1e-7)


def test_almost_all_censored():
    life = 5 * np.random.default_rng(0).weibull(1.4, 1000)
    end = np.sort(life)[9] * 1.01
    time, event = np.minimum(life, end), life <= end
    assert_allclose(js.fit(weibull(), js.Data(time, event)).coef, weibull_mle(time, event), rtol=1e-7)


def test_one_event_in_five_rows():
    time, event = np.array([1.0, 2, 3, 4, 5]), [0, 0, 1, 0, 0]
    assert_allclose(js.fit(weibull(), js.Data(time, event)).coef, weibull_mle(time, event), rtol=1e-8)


def test_no_events():
    with pytest.raises(js.DataError, match="no events"):
        js.fit(weibull(), js.Data(TIME, 0 * EVENT))
    with pytest.raises(js.DataError, match="beyond the horizon"):
        js.fit(weibull(), DATA, horizon=TIME.min() / 2)


@pytest.mark.parametrize("data", [js.Data([3.0] * 20), js.Data([1, 2, 3, 3], [0, 0, 1, 1]), js.Data([7.0])])
def test_all_events_at_one_time(data):
    fit = failed(weibull(), data, "shape runs to infinity.*all events are at one time")
    assert fit.status == js.Status.AT_INFINITY


def test_a_parameter_at_its_lower_bound():
    model = js.Hazard(lambda s, t: t["a"] + t["b"] * s, {"a": 0.1, "b": 0.1}, positive=True)
    time, event = sample(shape=0.6)
    fit = failed(model, js.Data(time, event), "b runs to its bound 0")
    assert fit.status == js.Status.AT_BOUND
    assert_allclose(fit.theta["a"], event.sum() / time.sum(), rtol=1e-6)
    for question in (lambda: fit.influence(sphered=True), fit.ellipsoid, lambda: js.bootstrap(fit)):
        with pytest.raises(js.ModelError, match=r"b runs to its bound|cannot include b"):
            question()


def test_a_parameter_at_its_upper_bound():
    model = js.Hazard(weibull_hazard, {"shape": 0.5, "scale": 1}, positive=True, bounds={"shape": (0, 1.1)})
    assert failed(model, DATA, "shape runs to its bound 1.1").status == js.Status.AT_BOUND


def test_a_maximum_just_inside_a_bound():
    best = weibull_mle(TIME, EVENT)
    model = js.Hazard(weibull_hazard, {"shape": 0.5, "scale": 1}, positive=True, bounds={"shape": (0, best[0] + 1e-3)})
    fit = js.fit(model, DATA)
    assert_allclose(fit.coef, best, rtol=1e-8)
    assert_allclose(fit.se(), js.fit(weibull(), DATA).se(), rtol=1e-5)


def test_a_parameter_at_infinity():
    model = js.Hazard(lambda s, t: t["a"] + t["late"] * (s > 11), {"a": 0, "late": 0}, log=True)
    fit = failed(model, js.Data(TIME, EVENT & (TIME < 11)), "late runs to minus infinity")
    assert fit.status == js.Status.AT_INFINITY


@pytest.mark.parametrize("positive", [False, True])
def test_parameters_that_cannot_be_told_apart(positive):
    model = js.Hazard(lambda s, t: t["a"] * t["b"] * s ** t["k"], {"a": 1, "b": 2, "k": 0.5}, positive=positive)
    assert failed(model, DATA, "a and b cannot be told apart").status == js.Status.UNIDENTIFIED


def test_a_parameter_that_is_not_used():
    failed(js.Hazard(lambda s, t: t["a"], {"a": 1, "idle": 1}, positive=("a",)), DATA, "idle has no effect")


def test_a_jump_whose_time_is_a_parameter():
    model = js.Hazard(lambda s, t: jnp.where(s < t["at"], t["a"], t["b"]), {"at": 2, "a": 0.1, "b": 0.3}, positive=True)
    assert failed(model, DATA, "jumps at s = 2").status == js.Status.NOT_SMOOTH


def test_a_saddle_is_left():
    # At b = 0 the gradient in b vanishes, though the maximum is elsewhere.
    model = js.Hazard(lambda s, t: t["a"] + t["b"] ** 2 * s, {"a": 0.2, "b": 0}, positive=("a",))
    linear = js.Hazard(lambda s, t: t["a"] + t["b"] * s, {"a": 0.1, "b": 0.1}, positive=True)
    assert_allclose(js.fit(model, DATA).coef ** [1, 2], js.fit(linear, DATA).coef, rtol=1e-7)


def test_running_out_of_steps():
    fit = failed(hump(), DATA, "ran out of steps", max_steps=2)
    assert fit.status == js.Status.OUT_OF_STEPS
    assert_same_fit(js.fit(hump(), DATA, start=fit.theta), js.fit(hump(), DATA))


def test_a_start_of_ones_finds_rates_per_day():
    eyes = frame("survival/retinopathy")
    model = js.Hazard(lambda s, t: t[0] * jnp.exp(-t[1] * s) + t[2], np.ones(3), positive=True)
    days, years = (js.fit(model, js.Data(eyes.futime * unit, eyes.status)) for unit in (30, 1 / 12))
    assert_allclose(days.coef * 360, years.coef, rtol=1e-5)
