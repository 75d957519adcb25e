"""The built-in hazards, against SciPy's laws and on real data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_maximum, assert_same_fit, central, frame, hump, sample, weibull
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special, stats

import jaxsurv as js
from jaxsurv import families

# The source, the time, the event and the entry.
REAL = [
    ("survival/cancer", "time", "status == 2"),
    ("survival/gbsg", "rfstime", "status"),
    ("survival/veteran", "time", "status"),
    ("survival/pbc", "time", "status == 2"),
    ("survival/kidney", "time", "status"),
    ("survival/diabetic", "time", "status"),
    ("survival/myeloid", "futime", "death"),
    ("KMsurv/btrial", "time", "death"),
    ("survival/stanford2", "time", "status"),
    ("survival/ovarian", "futime", "fustat"),
    ("MASS/gehan", "time", "cens"),
    ("KMsurv/larynx", "time", "delta"),
    ("KMsurv/tongue", "time", "delta"),
    ("KMsurv/bmt", "t2", "d3"),
    ("MASS/Melanoma", "time", "status == 1"),
    ("KMsurv/kidtran", "time", "delta"),
]


def real_data():
    for source, time, event in REAL:
        table = frame(source)
        time, event = table.eval(time).to_numpy(float), table.eval(event).to_numpy(bool)
        yield source, time, event, js.Data(time, event)


def of_law(law):
    return lambda t: (law.logpdf(t) - law.logsf(t), -law.logsf(t))


def gengamma(mu, sigma, Q):
    return of_law(stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu + sigma / Q * np.log(Q * Q))))


def genf(mu, sigma, Q, P):
    delta = np.sqrt(Q * Q + 2 * P)
    law = stats.f(4 / (delta**2 + Q * delta), 4 / (delta**2 - Q * delta))

    def both(t):
        f = np.exp(delta * (np.log(t) - mu) / sigma)
        return law.logpdf(f) + np.log(f * delta / sigma / t) - law.logsf(f), -law.logsf(f)

    return both


def makeham(shape, rate, constant=0):
    return lambda t: (np.log(rate * np.exp(shape * t) + constant), rate * np.expm1(shape * t) / shape + constant * t)


def weibull_law(shape, scale):
    return lambda t: (np.log(shape / scale) + (shape - 1) * np.log(t / scale), (t / scale) ** shape)


def cure(share, shape, scale):
    law = stats.weibull_min(shape, scale=scale)
    return lambda t: (
        np.log((1 - share) / (share + (1 - share) * law.sf(t))) + law.logpdf(t),
        -np.log1p(-(1 - share) * law.cdf(t)),
    )


def weibull_plus_constant(rate, shape, scale):
    return lambda t: (np.logaddexp(np.log(rate), weibull_law(shape, scale)(t)[0]), rate * t + (t / scale) ** shape)


# Each family; its log hazard and cumulative hazard, made without the library; and parameters to try them at.
LAWS = {
    "exponential": (families.exponential, lambda rate: weibull_law(1, 1 / rate), [0.3]),
    "weibull": (families.weibull, weibull_law, [0.7, 3]),
    "gompertz": (families.gompertz, makeham, [-0.2, 0.3]),
    "gompertz_makeham": (families.gompertz_makeham, makeham, [0.05, 0.01, 0.1]),
    "lognormal": (families.lognormal, lambda m, s: of_law(stats.lognorm(s, scale=np.exp(m))), [1, 0.2]),
    "loglogistic": (families.loglogistic, lambda k, b: of_law(stats.fisk(k, scale=b)), [1.5, 3]),
    "gamma": (families.gamma, lambda a, rate: of_law(stats.gamma(a, scale=1 / rate)), [2.5, 0.8]),
    "gengamma": (families.gengamma, gengamma, [1, 0.9, -0.6]),
    "genf": (families.genf, genf, [1, 0.9, 0.4, 1.7]),
    "cure": (lambda: families.mixture_cure(families.weibull()), cure, [0.3, 1.2, 4]),
    "sum": (lambda: families.sum_of(families.exponential(), families.weibull()), weibull_plus_constant, [0.1, 3, 5]),
}


def assert_names_its_bound(fit, source):
    assert fit.status in (js.Status.AT_BOUND, js.Status.AT_INFINITY), (source, fit.message)
    assert any(f"{name} runs to" in fit.message for name in fit.names), (source, fit.message)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", LAWS)
def test_real_data_from_the_familys_own_start(name):
    family, law, _ = LAWS[name]
    model, converged = family(), 0
    for source, time, event, data in real_data():
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            fit = js.fit(model, data)
        if not fit.converged:
            assert_names_its_bound(fit, source)
            continue
        converged += 1

        def loglik(coef, time=time, event=event):
            log_hazard, cumulative = law(*coef)(time)
            return log_hazard[event].sum() - cumulative.sum()

        assert fit.integration_error <= 1e-9
        assert_maximum(loglik, fit, tolerance=1e-4)
    assert converged == 16 if len(model.names) < 3 else converged > 0


def test_a_sum_finds_a_part_that_sets_in_late():
    _, time, event, data = next(case for case in real_data() if case[0] == "survival/pbc")

    def loss(logs):
        log_hazard, cumulative = weibull_plus_constant(*np.exp(logs))(time)
        return cumulative.sum() - log_hazard[event].sum()

    best = optimize.minimize(loss, np.log([1e-4, 5, time.max()]), method="Nelder-Mead")
    assert_allclose(js.fit(LAWS["sum"][0](), data).loglik, -best.fun, atol=1e-3)


def test_piecewise_on_real_data():
    for _, time, event, _ in real_data():
        breaks = np.quantile(time[event], [1 / 3, 2 / 3], method="inverted_cdf")
        assert families.piecewise(pieces=3).adapt(js.Data(time, event)).breaks == tuple(breaks)
    for source, time, event, data in real_data():
        # In a unit that puts one break in the same place, so that all share a program.
        unit = np.quantile(time[event], 0.5, method="inverted_cdf")
        fit = js.fit(families.piecewise([1.0]), js.Data(data.time / unit, data.event))
        exposure = np.array([np.minimum(time / unit, 1).sum(), np.maximum(time / unit - 1, 0).sum()])
        assert_allclose(fit.coef, np.bincount(time > unit, event) / exposure, rtol=1e-8, err_msg=source)


def test_spline_on_real_data():
    for source, time, event, data in real_data():
        fit = js.fit(families.spline(), data)
        knots = np.log(fit.model.breaks)
        assert_allclose(knots[[0, -1]], np.log([time[event].min(), time[event].max()]), err_msg=source)
        assert fit.converged, (source, fit.message)
        # The level is free, so the expected number of events is the observed one.
        assert_allclose(fit.model.cumulative(time, fit.theta).sum(), event.sum(), rtol=1e-7)


def test_spline_is_the_natural_cubic_through_its_knots():
    model, theta = families.spline([1, 2, 5, 9]), {"gamma0": -1, "gamma1": 0.3, "gamma2": 0.4, "gamma3": -0.7}
    knots, u = np.log([1, 2, 5, 9]), np.linspace(-8, 12, 41)
    curve = interpolate.CubicSpline(knots, np.log(model.hazard(np.exp(knots), theta)), bc_type="natural")
    within = u.clip(knots[0], knots[-1])
    assert_allclose(np.log(model.hazard(np.exp(u), theta)), curve(within) + curve(within, 1) * (u - within), atol=1e-11)


@pytest.mark.parametrize("name", LAWS)
def test_values_and_second_derivatives_from_near_zero_to_the_far_tail(name):
    family, law, coef = LAWS[name]
    model, t = family(), np.array([0.01, 0.5, 2.6, 2.9, 11, 60, 400])
    theta = model.parameters.unflatten(np.array(coef, float))
    assert_allclose(model.hazard(t, theta), np.exp(law(*coef)(t)[0]), rtol=1e-9)
    assert_allclose(model.cumulative(t, theta), law(*coef)(t)[1], rtol=1e-9, atol=1e-15)
    if name in ("lognormal", "gamma", "gengamma", "genf"):
        expected = central(lambda c: central(lambda c: law(*c)(t)[0], c, 1e-3), coef, 1e-3)
        assert_allclose(model.dpsi(t, theta), expected, rtol=1e-3, atol=1e-4)


def test_tails_beyond_scipys_reach():
    # The gamma hazard for a shape of 2 is r² t / (1 + r t). The normal's is z + 1/z − 2/z³ + ...
    t = np.array([1e-30, 1e4, 1e12, 1e100])
    assert_allclose(families.gamma().hazard(t, {"shape": 2, "rate": 3}), 9 * t / (1 + 3 * t), rtol=1e-11)
    assert_allclose(
        families.lognormal().hazard(np.e, {"meanlog": 0, "sdlog": 1e-4}), (1e4 + 1e-4) * 1e4 / np.e, rtol=1e-12
    )


def test_generalised_gamma_is_smooth_through_the_log_normal():
    t, expected = np.array([0.01, 0.5, 2.6, 2.9, 11, 60, 400]), of_law(stats.lognorm(0.9, scale=np.e))
    model = families.gengamma()
    assert_allclose(model.hazard(t, {"mu": 1, "sigma": 0.9, "Q": 0}), np.exp(expected(t)[0]), rtol=1e-11)
    at_zero, near = (model.dpsi(t, {"mu": 1, "sigma": 0.9, "Q": Q}) for Q in (0, 1e-7))
    assert_allclose(at_zero, near, rtol=1e-5, atol=1e-5)


@pytest.mark.usefixtures("float64")
def test_special_functions():
    a = np.array([0.01, 0.5, 3, 200])[:, None]
    x = special.gammainccinv(a, [0.999, 0.5, 0.1, 1e-200])
    assert_allclose(jax.jit(js.special.log_gammaincc)(a, x), np.log(special.gammaincc(a, x)), rtol=1e-10)
    x = np.array([0, 1e-1, 0.3, 0.97, 1])
    assert_allclose(jnp.exp(jax.jit(js.special.log_betainc)(a, 1.7, x)), special.betainc(a, 1.7, x), rtol=1e-11)


def test_a_family_equals_the_same_hazard_written_by_hand():
    data = js.Data(*sample())
    assert_same_fit(js.fit(families.weibull(), data), js.fit(weibull(), data))


def test_a_cure_model_over_a_bare_hazard():
    time, event = sample()
    cured = np.arange(200) % 3 == 0
    data = js.Data(np.where(cured, 25, time), event & ~cured)
    assert_same_fit(js.fit(families.mixture_cure(weibull(scale=5)), data), js.fit(LAWS["cure"][0](), data))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: families.sum_of(hump()), "at least two"),
        (lambda: families.mixture_cure(families.weibull), r"families.weibull\(\)"),
        (lambda: families.piecewise([3, 1]), "increasing"),
        (lambda: families.spline(3), "k=3"),
        (lambda: families.spline().hazard(1, families.spline().init), "takes its knots from the data"),
        (lambda: js.fit(families.spline(k=3), js.Data([1, 1, 2, 2])), "too few distinct times"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(js.ModelError, match=message):
        make()
