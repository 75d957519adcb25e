"""The population theory, against exact figures and against fits to large samples."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exponential, weibull
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxsurv as js
from jaxsurv import time_weights

SETTING = {"truth": lambda s: 3 * s**2, "censoring": lambda s: 0.5, "horizon": 1.3}


def test_theorem_2_1():
    limit = js.least_false(exponential(), **SETTING)
    found = [limit.coef[0], limit.J.item(), limit.K.item(), limit.distance]
    assert_allclose(found, [0.8557928889, 0.8118588443, 0.3276270494, 0.3696410807], rtol=1e-8)
    assert_allclose(
        limit.coverage(), 2 * stats.norm.cdf(stats.norm.ppf(0.975) * np.sqrt(0.8118588443 / 0.3276270494)) - 1
    )
    expected = (np.array([1, 0, 0]) / 0.8557928889 - [0.4, 0.4, 1.3]) / 0.8118588443
    assert_allclose(limit.influence([0.4, 0.4, 2], [1, 0, 1])[:, 0], expected, rtol=1e-8)


def test_an_estimated_weight_outside_the_model():
    estimated = js.least_false(exponential(), **SETTING, time_weight=time_weights.inverse_at_risk())
    known = js.least_false(exponential(), **SETTING, time_weight=lambda s: jnp.exp(s**3 + 0.5 * s))
    assert_allclose([estimated.coef, known.coef], 1.69, rtol=1e-8)
    assert_allclose(
        estimated.cov, integrate.quad(lambda s: 3 * s**2 * np.exp(s**3 + s / 2), 0, 1.3)[0] / 1.69, rtol=1e-7
    )
    assert (round(estimated.cov.item(), 3), round(known.cov.item(), 1)) == (8.271, 4.1)


def test_the_three_variances_of_5b():
    g, eps = 0.5, 0.2
    expected = [
        (1 + g) / (1 - eps ** (1 + g)),
        (1 - eps ** (1 - g)) / (1 - g) / (1 - eps) ** 2,
        (eps ** -(1 + g) - 1) / (1 + g) / np.log(eps) ** 2,
    ]
    assert_allclose(expected, [1.6473, 1.7275, 2.6201], atol=5e-5)
    for weight, variance in zip(
        [None, time_weights.inverse_censoring(), time_weights.inverse_at_risk()], expected, strict=True
    ):
        limit = js.least_false(
            exponential(), lambda s: 1.0, censoring=lambda s: g, horizon=np.log(5), time_weight=weight
        )
        assert_allclose([limit.cov, limit.model_cov], variance, rtol=1e-7)


def test_7_2_the_distance_becomes_kullback_leibler():
    # The truth is Weibull with shape 2. The nearest exponential has the same mean.
    limit, mean = js.least_false(exponential(), lambda s: 2 * s, horizon=8), special.gamma(1.5)
    assert_allclose(
        [limit.coef[0], limit.distance], [1 / mean, 1 + np.log(mean) - stats.weibull_min(2).entropy()], rtol=1e-8
    )


@pytest.mark.parametrize(
    ("model", "weight"),
    [
        (js.ProportionalHazards(weibull()), None),
        (js.Cox("breslow"), None),
        (js.ProportionalHazards(weibull()), time_weights.inverse_censoring()),
    ],
    ids=["parametric", "cox", "weighted"],
)
def test_against_a_fit_to_a_large_sample(model, weight):
    # The effect of z is neither log-linear nor proportional, and censoring depends on it.
    levels, rng = np.array([-1.0, 0, 0.5, 2]), np.random.default_rng(0)
    z = np.tile(levels, 10_000)
    shape = 1.5 + 0.4 * z
    life, censor = (rng.exponential(size=len(z)) / (1 + z**2)) ** (1 / shape), rng.exponential(3 / (1 + (z > 0)))
    fit = js.fit(
        model, js.Data(np.minimum(life, censor), life <= censor, covariates={"z": z}), horizon=1.5, time_weight=weight
    )
    limit = js.least_false(
        model,
        lambda s, z: (1 + z["z"] ** 2) * (1.5 + 0.4 * z["z"]) * s ** (0.5 + 0.4 * z["z"]),
        censoring=lambda s, z: (1 + (z["z"] > 0)) / 3,
        horizon=1.5,
        covariates={"z": levels},
        time_weight=weight,
    )
    assert limit.distance > 0.01
    assert_allclose((fit.coef - limit.coef) / fit.se(), 0, atol=3)
    for found, expected in ((fit.cov(), limit.cov), (fit.cov("model"), limit.model_cov)):
        assert_allclose(fit.n * np.diag(found), np.diag(expected), rtol=0.04)
    influence = limit.influence(fit.data.time[:50], fit.data.event[:50], {"z": z[:50]})
    assert_allclose((fit.influence()[:50] - influence) / np.sqrt(np.diag(limit.cov)), 0, atol=0.1)
