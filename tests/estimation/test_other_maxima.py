"""Likelihoods with several maxima: the highest is kept, and the others are told of."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import frame, regression, weibull
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js
from jaxsurv.estimation import search

ROWS = frame("survival/rotterdam")
TIME = np.asarray(ROWS.dtime / 365.25)
EVENT = np.asarray(ROWS.death == 1)
NODES = np.log1p(np.asarray(ROWS.nodes))
POOR = {"a": 0.02, "k": 0.5, "m": 9.0, "b": 0.9, "fade": 0.08}
GOOD = {"a": 0.04, "k": 2.0, "m": 1.0, "b": 0.9, "fade": 0.08}


def waning(s, theta, z, xp=jnp):
    hump = theta["a"] * s ** theta["k"] / (1 + (s / theta["m"]) ** 2)
    return hump * xp.exp(theta["b"] * z[0] * xp.exp(-theta["fade"] * s))


MODEL = js.Hazard(waning, POOR, positive=("a", "m"), covariates=True)
DATA = js.Data(TIME, EVENT, covariates=NODES)


@pytest.fixture(scope="module")
def maxima():
    """The lesser log-likelihood and the higher, from a general optimiser and Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    shares = (nodes[:, None] + 1) / 2

    def loss(x):
        theta = dict(zip(POOR, [np.exp(x[0]), x[1], np.exp(x[2]), *x[3:]], strict=True))
        exposure = weights @ (waning(TIME * shares**2, theta, [NODES], np) * shares) @ TIME
        return exposure - np.log(waning(TIME, theta, [NODES], np)) @ EVENT

    starts = ([np.log(t["a"]), t["k"], np.log(t["m"]), t["b"], t["fade"]] for t in (POOR, GOOD))
    return [-optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-5).fun for start in starts]


def test_by_default_a_poor_start_ends_at_the_highest_maximum(maxima):
    assert maxima[1] > maxima[0] + 5
    for options in ({"start": POOR}, {"starts": 1}):
        assert_allclose(js.fit(MODEL, DATA, **options).loglik, maxima[0], atol=1e-3)
    for options in ({}, {"starts": [GOOD]}, {"start": GOOD, "starts": [POOR]}, {"start": POOR, "starts": 10}):
        fit = js.fit(MODEL, DATA, **options)
        assert_allclose(fit.loglik, maxima[1], atol=1e-3)
        assert f"lesser maximum, {maxima[0]:.2f}"[:-1] in " ".join(str(fit).split())


def test_the_further_starts_compile_nothing(compilations):
    js.fit(MODEL, DATA, start=GOOD)
    compilations.clear()
    assert "lesser maximum" in js.fit(MODEL, DATA, start=GOOD, starts=25).message
    assert not compilations


def hump(s, theta):
    return theta["a"] * s ** theta["k"] / (1 + (s / theta["m"]) ** 2)


def log_normal_lives(seed):
    rng = np.random.default_rng(seed)
    life = np.exp(1 + rng.normal(size=400))
    end = np.minimum(rng.exponential(10, 400), 10)
    return js.Data(np.minimum(life, end), life <= end)


HUMP = js.Hazard(hump, {"a": 0.2, "k": 0.5, "m": 4.0}, positive=("a", "m"))


def test_a_maximum_that_is_about_as_high_is_told_of(tmp_path):
    fit = js.fit(HUMP, log_normal_lives(11))
    assert "hardly choose" in fit.message
    js.save(fit, tmp_path / "fit.npz")
    assert js.load(tmp_path / "fit.npz", HUMP).message == fit.message


def test_the_highest_maximum_is_found_in_another_writing_too():
    model = js.Hazard(lambda s, t: t["a"] * s ** t["k"] / (1 + t["r"] * s**2), {"a": 0.2, "k": 0.5, "r": 0.06})
    data = log_normal_lives(37)
    highest = js.fit(HUMP, data, start={"a": 2.0, "k": 2.0, "m": 0.5}).loglik
    assert js.fit(model, data, starts=1).loglik < highest - 5
    assert_allclose(js.fit(model, data).loglik, highest, rtol=1e-9)


def test_a_profile_or_a_bootstrap_that_meets_a_higher_likelihood_warns():
    lesser = js.fit(HUMP, log_normal_lives(37), starts=1)
    with pytest.warns(js.AccuracyWarning, match="The profile met.*only a local maximum"):
        lesser.profile_interval(names="k", kind="robust")
    with pytest.warns(js.ConvergenceWarning) as caught:
        js.bootstrap(lesser, 50)
    assert any("The bootstrap met" in str(warning.message) for warning in caught)


def log_linear(s, theta, z):
    return theta[0] * s ** theta[1] * jnp.exp(theta[2] * z[0] * jnp.exp(-s / 3) + theta[3] * z[1])


@pytest.mark.parametrize(
    "model",
    [
        js.ProportionalHazards(weibull()),
        js.AcceleratedTime(weibull()),
        js.Hazard(log_linear, np.full(4, 0.1), covariates=True),
        js.ProportionalHazards(js.families.royston_parmar(k=1)),
    ],
)
def test_a_likelihood_that_is_concave_in_some_writing_gets_no_further_start(model, monkeypatch):
    monkeypatch.setattr(search, "seeded_starts", None)
    time, event, z = regression()
    assert js.fit(model, js.Data(time, event, covariates=z)).converged


@pytest.mark.parametrize("starts", [0, 2.5, "many", POOR])
def test_starts_are_a_count_or_a_list(starts):
    with pytest.raises(ValueError, match="starts must be"):
        js.fit(MODEL, DATA, starts=starts)
