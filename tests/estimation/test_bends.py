"""A hazard that bends at an estimated time: the highest of the kinks' maxima, and errors that are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_fit, central
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js

FALLING = {"a": 0.6, "b": -0.7, "tau": 2.0}
RISING = {"a": 0.05, "b": 0.8, "tau": 2.0}
POSITIVE = ("a", "tau")
TIMES = (np.arange(2000) + 0.5) / 200


def hinge(s, theta):
    return theta["a"] * jnp.exp(theta["b"] * jnp.minimum(s, theta["tau"]))


def cumulative(s, theta, xp=jnp):
    early = xp.minimum(s, theta["tau"])
    return theta["a"] * (xp.expm1(theta["b"] * early) / theta["b"] + xp.exp(theta["b"] * early) * (s - early))


def lives(theta, n, seed):
    """Censored at 10, as (time, event). The parameters may have a value for each row."""
    a, b, tau = theta.values()
    gain = np.random.default_rng(seed).exponential(size=n)
    by_the_bend = a * np.expm1(b * tau) / b
    life = np.log1p(b * np.minimum(gain, by_the_bend) / a) / b + np.maximum(gain - by_the_bend, 0) / (
        a * np.exp(b * tau)
    )
    return np.minimum(life, 10), life < 10


def profile(tau, time, event):
    """The log-likelihood at its best a and b."""

    def loss(b):
        exposure = cumulative(time, {"a": 1, "b": b, "tau": tau}, np).sum()
        return -event.sum() * (np.log(event.sum() / exposure) - 1) - b * np.minimum(time, tau) @ event

    return -optimize.minimize_scalar(loss, bounds=(-3, 3.1), method="bounded", options={"xatol": 1e-9}).fun


def highest(time, event):
    """Over every event from 1 to 3.5, and every stretch between two of them."""
    kinks = np.sort(time[event & (time > 1) & (time < 3.5)])
    at_kinks = np.array([profile(tau, time, event) for tau in kinks])
    near = np.flatnonzero(np.maximum(at_kinks[:-1], at_kinks[1:]) > at_kinks.max() - 0.2)
    between = [optimize.minimize_scalar(lambda tau: -profile(tau, time, event), bounds=kinks[k : k + 2]) for k in near]
    return max(at_kinks.max(), *(-found.fun for found in between))


def fisher_errors(log_hazard, coef, n):
    """For a log hazard that is (n or 1, times) on `TIMES`."""
    mass = np.exp(log_hazard(coef)) / 200
    weights = mass * np.exp(mass / 2 - np.cumsum(mass, axis=1)) * n / len(mass)
    psi = central(log_hazard, coef, 1e-7)
    return np.sqrt(np.diag(np.linalg.inv(np.tensordot(psi * weights[..., None], psi, ([0, 1], [0, 1])))))


def plain_log_hazard(coef):
    return np.log(coef[0]) + coef[1] * np.minimum(TIMES[None], coef[2])


MODEL = js.Hazard(hinge, FALLING, positive=POSITIVE)


@pytest.mark.parametrize(("truth", "seed"), [(FALLING, 0), (FALLING, 1), (RISING, 0), (RISING, 1)])
def test_the_highest_maximum_and_the_errors_of_fishers_information(truth, seed):
    time, event = lives(truth, 800, seed)
    fit = js.fit(MODEL, js.Data(time, event))
    assert fit.converged
    assert_allclose(fit.loglik, highest(time, event), atol=1e-5, rtol=0)
    # Each kind has its own sampling error: K rests on the few dozen events before a rising hazard bends.
    for kind, spread in {"expected": 0.02, "model": 0.05, "robust": 0.15, "corrected": 0.15}.items():
        assert_allclose(fit.se(kind), fisher_errors(plain_log_hazard, fit.coef, 800), rtol=spread)


WRITINGS = {
    "abs": lambda s, t: t["a"] * jnp.exp(t["b"] * (s + t["tau"] - abs(s - t["tau"])) / 2),
    "maximum": lambda s, t: t["a"] * jnp.exp(t["b"] * (s - jnp.maximum(s - t["tau"], 0))),
    "where": lambda s, t: t["a"] * jnp.where(s < t["tau"], jnp.exp(t["b"] * s), jnp.exp(t["b"] * t["tau"])),
    "in a loop": lambda s, t: jax.lax.scan(lambda _, own: (hinge(own, t), None), s, s[None])[0],
}


@pytest.mark.parametrize("writing", [*WRITINGS, "cumulative", "no bounds"])
def test_any_way_to_write_the_bend_gives_the_same_fit(writing):
    data = js.Data(*lives(RISING, 400, 2))
    options = {"positive": () if writing == "no bounds" else POSITIVE}
    options |= {"cumulative": cumulative} if writing == "cumulative" else {}
    model = js.Hazard(WRITINGS.get(writing, hinge), RISING, **options)
    assert_same_fit(js.fit(model, data, start=RISING), js.fit(MODEL, data, start=RISING), rtol=1e-4)


def test_a_maximum_on_many_tied_events_has_the_same_errors_in_any_unit():
    time, event = lives(RISING, 400, 5)
    fits = []
    for unit in (1, 365.25):
        start = {"a": 0.05 / unit, "b": 0.8 / unit, "tau": 2.0 * unit}
        fits.append(js.fit(MODEL, js.Data(np.ceil(2 * time) / 2 * unit, event), start=start))
    assert_allclose(2 * fits[0].coef[2], np.round(2 * fits[0].coef[2]), rtol=1e-6)
    assert_allclose(fits[1].se() / fits[1].coef, fits[0].se() / fits[0].coef, rtol=1e-5)
    assert_allclose(fits[0].se(), fits[0].se("model"), rtol=0.3)


def moving_hinge(s, theta, z):
    return hinge(s, theta | {"tau": theta["tau"] * jnp.exp(theta["g"] * z[0])})


Z = np.random.default_rng(9).normal(size=400)
REGRESSIONS = {
    "a bend at each row's own time": (
        js.Hazard(moving_hinge, FALLING | {"g": 0.0}, positive=POSITIVE, covariates=True),
        lambda c, z: {"a": c[0], "b": c[1], "tau": c[2] * np.exp(c[3] * z)},
    ),
    "proportional": (
        js.ProportionalHazards(MODEL),
        lambda c, z: {"a": c[0] * np.exp(c[3] * z), "b": c[1], "tau": c[2]},
    ),
    "accelerated": (
        js.AcceleratedTime(MODEL),
        lambda c, z: {"a": c[0] * np.exp(-c[3] * z), "b": c[1] * np.exp(-c[3] * z), "tau": c[2] * np.exp(c[3] * z)},
    ),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_bends_with_covariates(name, tmp_path):
    model, own = REGRESSIONS[name]
    time, event = lives(own([*FALLING.values(), 0.3], Z), 400, 3)
    fit = js.fit(model, js.Data(time, event, covariates=Z), starts=1)

    def loglik(coef):
        theta = own(coef, Z)
        logs = np.log(theta["a"]) + theta["b"] * np.minimum(time, theta["tau"])
        return logs @ event - cumulative(time, theta, np).sum()

    def log_hazard(coef):
        theta = own(coef, Z[:, None])
        return np.log(theta["a"]) + theta["b"] * np.minimum(TIMES, theta["tau"])

    assert fit.converged
    assert_allclose(fit.loglik, loglik(fit.coef), rtol=1e-9)
    nearby = (
        np.random.default_rng(0).multivariate_normal(0 * fit.coef, fit.cov(), 300) * np.geomspace(1e-3, 1, 300)[:, None]
    )
    assert max(loglik(fit.coef + move) for move in nearby) < fit.loglik + 1e-6
    assert_allclose(fit.se("model"), fisher_errors(log_hazard, fit.coef, 400), rtol=0.1)
    js.save(fit, tmp_path / "fit.npz")
    assert_allclose(js.load(tmp_path / "fit.npz", model).se("corrected"), fit.se("corrected"), rtol=1e-8)


def test_a_known_kink_moves_under_accelerated_time():
    # Log lives with Laplace's law make this median regression, whose model-based variance is 1 / Σ z² for a scale of 1.
    def hazard(s, theta):
        u = jnp.log(s) - theta
        return jnp.where(u > 0, 1, 1 / (2 * jnp.exp(-jnp.minimum(u, 0)) - 1)) / s

    log_life = 0.5 * Z + np.random.default_rng(1).laplace(size=400)
    model = js.AcceleratedTime(js.Hazard(hazard, 0.0))
    fit = js.fit(model, js.Data(np.exp(log_life), covariates=Z), fixed={"theta": 0.0}, starts=1)
    ratios = log_life / Z
    median = ratios[np.argmin([abs(log_life - ratio * Z).sum() for ratio in ratios])]
    assert_allclose(fit.coef[1], median, rtol=1e-5)
    assert_allclose(fit.se()[1], 1 / np.sqrt(Z @ Z), rtol=0.15)


def test_under_a_wrong_model_the_errors_allow_for_the_misfit_at_the_bend():
    # The truth has no bend, so the fitted hazard misses it most there.
    def truth(s):
        return 0.1 + 0.6 * np.exp(-s)

    mass = truth(TIMES) / 200
    at_risk = np.exp(mass / 2 - np.cumsum(mass))
    life = np.interp(
        np.random.default_rng(0).exponential(size=200_000), np.append(0, np.cumsum(mass)), np.arange(2001) / 200
    )
    fit = js.fit(MODEL, js.Data(life, life < 10), starts=1)

    def mean_score(coef):
        return (at_risk * (mass - np.exp(plain_log_hazard(coef)[0]) / 200)) @ central(plain_log_hazard, coef, 5e-3)[0]

    J = -central(mean_score, fit.coef, 0.02)
    bread = np.linalg.inv(J)
    expected = np.sqrt((bread @ fit.K @ bread.T)[2, 2] / 200_000)
    assert expected > 1.25 * fisher_errors(plain_log_hazard, fit.coef, 200_000)[2]
    assert_allclose(fit.se("robust")[2], expected, rtol=0.12)


def test_profiles_and_replicates_reach_the_highest_maximum_too():
    time, event = lives(RISING, 400, 4)
    fit = js.fit(MODEL, js.Data(time, event), start=RISING)
    for tau in fit.profile_interval(kind="model", names="tau")[0]:
        assert_allclose(2 * (fit.loglik - profile(tau, time, event)), 3.841459, rtol=1e-4)
    boot = js.bootstrap(fit, 2)
    for b, coef in enumerate(boot.coef):
        rows = np.repeat(np.arange(len(boot.data(b))), boot.data(b).case_weights.astype(int))
        own = boot.data(b).time[rows], boot.data(b).event[rows]
        assert_allclose(profile(coef[2], *own), highest(*own), atol=1e-4, rtol=0)


def test_solve_uses_the_cumulative_and_has_the_same_errors(float64):
    data = js.Data(*lives(FALLING, 400, 0))
    solution = js.solve(
        js.Hazard(hinge, FALLING, positive=POSITIVE, cumulative=cumulative), data, js.Grid.between(0, 10, panels=12)
    )
    assert solution.converged
    assert_allclose(solution.se(), fisher_errors(plain_log_hazard, np.asarray(solution.coef), 400), rtol=0.1)


def test_solve_flags_a_cumulative_that_is_wrong():
    model = js.Hazard(lambda s, rate: rate, 1.0, positive=True, cumulative=lambda s, rate: 1.1 * rate * s)
    assert js.solve(model, js.Data([1.0, 2, 3]), js.Grid.between(0, 3)).status == js.Status.GRID_TOO_COARSE


@pytest.mark.parametrize(
    ("rise", "words"),
    [(lambda lag: lag > 0, "jumps at"), (lambda lag: (lag > 0) * abs(lag) ** 0.7, "an infinite slope at")],
)
def test_a_jump_or_a_cusp_at_an_estimated_time_has_no_wald_interval(rise, words):
    model = js.Hazard(
        lambda s, t: t["a"] + t["b"] * rise(s - t["tau"]), {"a": 0.1, "b": 0.1, "tau": 2.0}, positive=True
    )
    with pytest.warns(js.ConvergenceWarning, match=f"{words}.*not regular"):
        fit = js.fit(model, js.Data(*lives(RISING, 200, 0)))
    assert fit.status == js.Status.NOT_SMOOTH
    assert_allclose(fit.interval()[2], [0, np.inf])
