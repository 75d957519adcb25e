"""Hazards that are hard to integrate, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_maximum, sample, weibull, weibull_mle
from numpy.testing import assert_allclose
from scipy import special

import jaxsurv as js


def draw(cumulative, upper, n=400, seed=1):
    """Times with this cumulative hazard, censored at `upper`."""
    grid, target = np.linspace(0, upper, 400_001), np.random.default_rng(seed).exponential(size=n)
    return np.interp(target, cumulative(grid), grid), target < cumulative(upper)


def check(hazard, cumulative, truth, init, upper, **options):
    """`hazard(xp, s, *coef)` is fitted without `cumulative(t, *coef)`, and judged by it."""
    time, event = draw(lambda t: cumulative(t, *truth), upper)
    model = js.Hazard(lambda s, theta: hazard(jnp, s, *theta), np.array(init, float), **options)
    fit = js.fit(model, js.Data(time, event))
    assert fit.integration_error <= 1e-9
    assert_maximum(lambda coef: np.log(hazard(np, time[event], *coef)).sum() - cumulative(time, *coef).sum(), fit)
    assert_allclose(model.cumulative(time, fit.theta), cumulative(time, *fit.coef), rtol=1e-8)
    return fit


@pytest.mark.parametrize("shape", [0.03, 0.3, 1.0, 8.0, 80.0])
def test_weibull_of_any_shape(shape):
    time, event = sample(shape=shape)
    fit = js.fit(weibull(), js.Data(time, event))
    assert_allclose(fit.coef, weibull_mle(time, event), rtol=1e-7)


def test_sum_of_two_powers_infinite_at_zero():
    check(
        lambda xp, s, a, b: a * 0.3 * s**-0.7 + b * 0.9 * s**-0.1,
        lambda t, a, b: a * t**0.3 + b * t**0.9,
        (0.3, 0.5),
        (1, 1),
        5,
        positive=True,
    )


def test_gompertz_at_human_ages():
    check(
        lambda xp, s, a, b: a * xp.exp(b * s),
        lambda t, a, b: a * np.expm1(b * t) / b,
        (2e-5, 0.1),
        (0.01, 0.01),
        110,
        positive=[0],
    )


def test_yearly_cycle_that_starts_with_no_amplitude():
    check(
        lambda xp, s, a, b: a * (1 + b * xp.sin(2 * np.pi * s)),
        lambda t, a, b: a * (t + b * np.sin(np.pi * t) ** 2 / np.pi),
        (0.06, 0.7),
        (0.1, 0),
        30,
        bounds={0: (0, None), 1: (-1, 1)},
    )


@pytest.mark.parametrize("width", [0.05, 0.002])
def test_narrow_spike(width):
    check(
        lambda xp, s, a, b: a + b * xp.exp(-(((s - 3.3) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)),
        lambda t, a, b: a * t + b * special.ndtr((t - 3.3) / width),
        (0.1, 0.4),
        (0.2, 0.2),
        10,
        positive=True,
    )


@pytest.mark.parametrize("breaks", [(), (2.7,)])
def test_jump_declared_or_not(breaks):
    fit = check(
        lambda xp, s, a, b: xp.where(s < 2.7, a, b),
        lambda t, a, b: a * np.minimum(t, 2.7) + b * np.maximum(t - 2.7, 0),
        (0.1, 0.5),
        (0.2, 0.2),
        8,
        positive=True,
        breaks=breaks,
    )
    assert_allclose(fit.grid.breaks, [2.7], rtol=1e-12)


def test_undeclared_kink():
    check(
        lambda xp, s, a, b: a + b * abs(s - 2),
        lambda t, a, b: a * t + b * (2 + (t - 2) * abs(t - 2) / 2),
        (0.1, 0.1),
        (0.2, 0.2),
        6,
        positive=True,
    )


@pytest.mark.parametrize("breaks", [(), (3,)])
@pytest.mark.parametrize("closed", [False, True])
def test_an_event_on_a_jump_gets_what_the_function_returns(closed, breaks):
    time = np.ceil(sample()[0])
    model = js.Hazard(
        lambda s, rates: jnp.where(s <= 3 if closed else s < 3, *rates), [1, 1], positive=True, breaks=breaks
    )
    early = (time <= 3 if closed else time < 3).sum()
    exposure = np.minimum(time, 3).sum()
    assert_allclose(
        js.fit(model, js.Data(time)).coef, [early / exposure, (200 - early) / (time.sum() - exposure)], rtol=1e-9
    )


def test_a_hazard_of_zero_before_the_first_event():
    time, event = sample()
    model = js.Hazard(lambda s, rate: jnp.where(s > 1, rate, 0), 1, positive=True)
    assert_allclose(js.fit(model, js.Data(time + 1, event)).coef, event.sum() / time.sum(), rtol=1e-9)


def test_nothing_below_the_first_entry_is_evaluated():
    time, event = sample()
    model = js.Hazard(lambda s, a: a / jnp.sqrt(s - 0.999), 1, positive=True)
    fit = js.fit(model, js.Data(time + 1, event, entry=1))
    assert_allclose(fit.coef, event.sum() / (2 * np.sqrt(time + 0.001) - 2 * np.sqrt(0.001)).sum(), rtol=1e-9)


def test_a_missed_tolerance_is_reported():
    model = js.Hazard(lambda s, a: a * (1.5 + jnp.sin(1e6 * s)), 1, positive=True)
    with pytest.warns(js.ConvergenceWarning, match="error left is"):
        fit = js.fit(model, js.Data(*sample()))
    assert fit.integration_error > 1e-9
    assert not fit.converged


def test_a_closed_form_rescues_what_the_grid_cannot_do():
    time, event = sample()
    model = js.Hazard(
        lambda s, a: a * (1.5 + jnp.sin(1e6 * s)),
        1,
        positive=True,
        cumulative=lambda t, a: a * (1.5 * t + (1 - jnp.cos(1e6 * t)) / 1e6),
    )
    assert_allclose(
        js.fit(model, js.Data(time, event)).coef, event.sum() / (1.5 * time + (1 - np.cos(1e6 * time)) / 1e6).sum()
    )


def test_a_wrong_closed_form_is_refused():
    model = js.Hazard(lambda s, a: a * s, 1, positive=True, cumulative=lambda t, a: a * t**2)
    with pytest.raises(js.ModelError, match="not the integral"):
        js.fit(model, js.Data(*sample()))


@pytest.mark.parametrize("power", [-1.0, -1.5])
def test_an_integral_that_diverges_is_refused(power):
    with pytest.raises(js.ModelError, match=r"a = 1.*diverges at s = 0"):
        js.fit(js.Hazard(lambda s, theta: theta["a"] * s**power, {"a": 1}), js.Data(*sample()))
