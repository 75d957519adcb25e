"""Closed forms and identities from sections 1 to 3 of the paper."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exponential, hump, sample, weibull
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsurv as js

TIME, EVENT = sample()


def exponential_population(order=150):
    """Unit exponential times and weights that integrate smooth functions of log t almost exactly."""
    u = np.linspace(-30, 3.6, order)
    weights = np.exp(u - np.exp(u))
    return np.exp(u), weights * order / weights.sum()


def test_example_1_1_exponential_without_censoring():
    fit, mean, variance = js.fit(exponential(), js.Data(TIME)), TIME.mean(), TIME.var()
    assert_allclose(fit.coef, 1 / mean, rtol=1e-10)
    assert_allclose([fit.J.item(), fit.K.item()], [mean**2, variance], rtol=1e-7)
    assert_allclose(200 * fit.cov("model"), 1 / mean**2, rtol=1e-7)
    assert_allclose(200 * fit.cov(), variance / mean**4, rtol=1e-7)


def test_example_2_1_exponential_with_censoring():
    fit, rate, share = js.fit(exponential(), js.Data(TIME, EVENT)), EVENT.sum() / TIME.sum(), EVENT.mean()
    K = ((EVENT / rate - TIME) ** 2).mean()
    assert_allclose(fit.coef, rate, rtol=1e-10)
    assert_allclose([fit.J.item(), fit.K.item()], [share / rate**2, K], rtol=1e-7)
    assert_allclose(200 * fit.cov("model"), rate**2 / share, rtol=1e-7)
    assert_allclose(200 * fit.cov(), rate**4 / share**2 * K, rtol=1e-7)
    assert_allclose(fit.loglik, EVENT.sum() * (np.log(rate) - 1), rtol=1e-12)


def test_example_1_2_the_variance_estimators_vary_as_1_to_2():
    # Each estimator's own variance is the mean square of its influence function, found by adding a point.
    time, weights = exponential_population()

    def variances(x, mass):
        counts = np.append(np.round(weights * 1e10), mass)
        fit = js.fit(exponential(), js.Data(np.append(time, x), counts=counts))
        return fit.n * np.array([fit.cov("model").item(), fit.cov().item()])

    points, masses = np.polynomial.laguerre.laggauss(4)
    influence = np.array([(variances(x, 1.5e7) - variances(x, 0)) / 1e-5 for x in points])
    assert_allclose(masses @ influence**2, [4, 8], rtol=5e-3)


def test_theorem_2_1_on_the_population_itself():
    # True hazard 3s², censoring at rate 0.5 and at T = 1.3. Quadrature nodes stand for the population.
    x, w = np.polynomial.legendre.leggauss(40)
    s, w = 0.65 * (x + 1), 0.65 * w
    at_risk = np.exp(-(s**3) - 0.5 * s)
    mass = np.concatenate([w * at_risk * 3 * s**2, w * at_risk * 0.5, [np.exp(-(1.3**3) - 0.65)]])
    data = js.Data([*s, *s, 1.3], np.arange(81) < 40, counts=np.round(mass * 1e13))
    fit = js.fit(exponential(), data)
    assert_allclose([fit.coef[0], fit.J.item(), fit.K.item()], [0.8557928889, 0.8118588443, 0.3276270494], rtol=1e-7)


def test_2_5_J_equals_K_at_the_model():
    time, weights = exponential_population()
    fit = js.fit(weibull(), js.Data(3 * time ** (1 / 1.7), counts=np.round(weights * 1e11)))
    assert_allclose(fit.coef, [1.7, 3], rtol=1e-7)
    assert_allclose(fit.J, fit.K, rtol=1e-6)


def test_remark_in_3_one_parameter_weibull():
    time, weights = exponential_population()
    model = js.Hazard(lambda s, theta: theta * s ** (theta - 1), 1, positive=True)
    fit = js.fit(model, js.Data(time ** (1 / 2.5), counts=np.round(weights * 1e11)))
    assert_allclose(fit.J * fit.theta**2, 1.8236806609, rtol=1e-7)


@pytest.fixture(scope="module")
def fit():
    return js.fit(hump(), js.Data(TIME, EVENT))


def by_hand(fit):
    """α and ψ of the hump, and the integral of a function over each gap between the sorted times."""
    a, k, b = fit.coef

    def gaps(function):
        ends = np.append(0, np.unique(TIME))
        return np.array([integrate.quad_vec(function, lo, hi, epsrel=1e-11)[0] for lo, hi in itertools.pairwise(ends)])

    return (
        (lambda s: a * s**k * np.exp(-b * np.sqrt(s))),
        (lambda s: np.array([1 / a + 0 * s, np.log(s), -np.sqrt(s)])),
        gaps,
    )


def test_2_6_J_written_with_psi_and_dpsi(fit):
    alpha, psi, gaps = by_hand(fit)
    dpsi = np.diag([-1 / fit.coef[0] ** 2, 0, 0])
    at_risk = (np.unique(TIME)[:, None] <= TIME).sum(axis=1)
    J = np.tensordot(at_risk, gaps(lambda s: (np.outer(psi(s), psi(s)) + dpsi) * alpha(s)), 1) - EVENT.sum() * dpsi
    assert_allclose(fit.J, J / 200, rtol=1e-7)
    assert_allclose(fit.model.psi(TIME, fit.theta), psi(TIME).T, rtol=1e-12, atol=1e-14)
    assert_allclose(fit.model.dpsi(2.0, fit.theta), dpsi, rtol=1e-12, atol=1e-14)


def test_2_7_the_three_forms_of_K(fit):
    alpha, psi, gaps = by_hand(fit)
    times, place = np.unique(TIME, return_inverse=True)
    at_risk, deaths = (times[:, None] <= TIME).sum(axis=1), np.bincount(place, EVENT)
    gain = gaps(lambda s: psi(s) * alpha(s))
    Ad, jumps = np.cumsum(gain, axis=0), psi(times).T * deaths[:, None]
    # Between two times, Y is constant and ∫ Ad dAdᵗ + its transpose is a difference of outer products.
    squares = np.diff(Ad[:, :, None] * Ad[:, None], axis=0, prepend=np.zeros((1, 3, 3)))
    events = jumps.T @ psi(times).T

    before = np.cumsum(jumps - at_risk[:, None] * gain, axis=0) - jumps + at_risk[:, None] * gain
    cross = gain.T @ before
    first = events + cross + cross.T - (gain.T * at_risk) @ gain
    second = events - (Ad.T @ jumps + jumps.T @ Ad) + np.tensordot(at_risk, squares, 1)
    scores = psi(TIME).T * EVENT[:, None] - Ad[place]
    for form in (first, second, scores.T @ scores):
        assert_allclose(fit.K, form / 200, rtol=1e-6)
    assert_allclose(fit.influence(), scores @ np.linalg.inv(fit.J), rtol=1e-6, atol=1e-7)


def test_3_4_influences_sum_to_zero_and_give_the_sandwich(fit):
    influence, inverse = fit.influence(), np.linalg.inv(fit.J)
    assert_allclose(influence.sum(axis=0), 0, atol=1e-8)
    assert_allclose(influence.T @ influence / 200**2, fit.cov(), rtol=1e-9)
    assert_allclose(fit.cov(), inverse @ fit.K @ inverse / 200, rtol=1e-8)
    assert_allclose(fit.cov("model"), inverse / 200, rtol=1e-8)


@pytest.mark.parametrize("row", [0, 57, 199])
def test_3_5_influence_is_n_times_the_derivative_in_a_weight(fit, row):
    step = 1e-3 * (np.arange(200) == row)
    up, down = (js.fit(hump(), js.Data(TIME, EVENT, weights=1 + sign * step)).coef for sign in (1, -1))
    assert_allclose(fit.influence()[row], 200 * (up - down) / 2e-3, rtol=1e-5, atol=1e-6)


def test_sphered_influence_uses_the_symmetric_root(fit):
    values, vectors = np.linalg.eigh(200 * fit.cov())
    assert_allclose(fit.influence(sphered=True), fit.influence() @ vectors / np.sqrt(values) @ vectors.T, atol=1e-8)


def test_ellipsoid_of_section_2(fit):
    region = fit.ellipsoid(0.9)
    points = np.random.default_rng(0).multivariate_normal(fit.coef, 2 * fit.cov(), 500)
    form = np.einsum("ij,jk,ik->i", points - fit.coef, fit.J @ np.linalg.solve(fit.K, fit.J), points - fit.coef)
    assert (region.contains(points) == (form <= stats.chi2.ppf(0.9, 3) / 200)).all()
    assert region.contains(fit.theta)
    pair = fit.ellipsoid(0.9, names=["k", "b"])
    assert_allclose(pair.distance(pair.boundary()) ** 2, stats.chi2.ppf(0.9, 2))


def test_intervals_respect_bounds(fit):
    z, (a, k, _), se = stats.norm.ppf(0.95), fit.coef, fit.se("model")
    limits = fit.interval(0.9, "model")
    assert_allclose(limits[0], a * np.exp(np.array([-z, z]) * se[0] / a))
    assert_allclose(limits[1], k + np.array([-z, z]) * se[1])


def test_derive_is_the_delta_method():
    fit = js.fit(weibull(), js.Data(TIME, EVENT))
    shape, scale = fit.coef
    median = scale * np.log(2) ** (1 / shape)
    slope = np.array([-median * np.log(np.log(2)) / shape**2, median / scale])
    result = fit.derive(lambda theta: theta["scale"] * jnp.log(2) ** (1 / theta["shape"]))
    se = np.sqrt(slope @ fit.cov() @ slope)
    assert_allclose([result.value, result.se, result.upper], [median, se, median + 1.959963984540054 * se])
    both = fit.derive(lambda theta: [theta["shape"], theta["scale"]], kind="model")
    assert_allclose(both.se, fit.se("model"))
