"""The parametric regression forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_maximum,
    assert_replicates_refit,
    assert_same_fit,
    from_r,
    gbsg_data,
    general_weibull,
    regression,
    weibull,
)
from numpy.testing import assert_allclose

import jaxsurv as js

TIME, EVENT, Z = regression()
DATA = js.Data(TIME, EVENT, covariates=Z)
RNG = np.random.default_rng(0)
EXTRAS = {
    "entry": TIME * RNG.uniform(-1, 0.9, 200).clip(0),
    "weights": RNG.uniform(0.5, 2, 200),
    "counts": RNG.integers(0, 3, 200),
    "cluster": RNG.integers(0, 90, 200),
    "strata": np.where(np.arange(200) % 3, "b", "a"),
    "offset": RNG.normal(0, 0.3, 200),
}


@pytest.fixture(scope="module")
def fit():
    return js.fit(js.ProportionalHazards(weibull()), DATA)


def test_theorem_6_1_written_out(fit):
    k, b = fit.coef[:2]
    risk, u = np.exp(Z @ fit.coef[2:]), np.log(TIME / b)
    A, psi = np.exp(k * u), np.column_stack([1 / k + u, np.full(200, -k / b)])
    dpsi, Ad = np.array([[-1 / k**2, -1 / b], [-1 / b, k / b**2]]), np.column_stack([A * u, -A * k / b])
    mixed = -A * (1 + k * u) / b
    Add = np.array([[A * u**2, mixed], [mixed, A * k * (k + 1) / b**2]])  # ∫ (ψψᵗ + Dψ) α
    J11, J12, J22 = Add @ risk - EVENT.sum() * dpsi, (Ad.T * risk) @ Z, (Z.T * risk * A) @ Z
    L = np.hstack([psi * EVENT[:, None] - risk[:, None] * Ad, Z * (EVENT - risk * A)[:, None]])
    assert_allclose(L.sum(axis=0), 0, atol=1e-7)
    assert_allclose(fit.J, np.block([[J11, J12], [J12.T, J22]]) / 200, rtol=1e-6)
    assert_allclose(fit.K, L.T @ L / 200, rtol=1e-6)
    assert_allclose(fit.influence() @ fit.J, L, atol=1e-7)


def test_results_have_the_covariates_last(fit):
    assert fit.names == list(fit.theta) == ["shape", "scale", "z0", "z1"]
    table = fit.to_frame()
    assert_allclose(table["hazard ratio"], [np.nan, np.nan, *np.exp(fit.coef[2:])])
    assert_allclose(fit.derive(lambda theta: jnp.exp(theta["z1"])).se, np.exp(fit.coef[3]) * fit.se()[3])


@pytest.mark.parametrize(
    ("family", "bare"), [("weibull", True), ("weibull", False), ("lognormal", False), ("loglogistic", False)]
)
def test_accelerated_time_against_survreg(family, bare):
    baseline = weibull(scale=1000) if bare else getattr(js.families, family)()
    fit, r = js.fit(js.AcceleratedTime(baseline), gbsg_data("rfstime")), from_r(f"aft_{family}")
    own = [r["coef"][0], *r["scale"]] if family == "lognormal" else [*1 / r["scale"], np.exp(r["coef"][0])]
    assert_allclose(fit.coef, [*own, *r["coef"][1:]], rtol=1e-6)
    assert_allclose([fit.se()[2:], fit.se("model")[2:]], [r["se_robust"][1:4], r["se_model"][1:4]], rtol=1e-6)
    assert_allclose(fit.loglik, r["loglik"], rtol=1e-10)
    assert_allclose(fit.influence()[:25, 2:] / fit.n, r["dfbeta"][:, 1:4], rtol=1e-5, atol=1e-9)
    assert "time ratio" in str(fit)


@pytest.mark.parametrize("form", ["proportional", "accelerated", "general"])
def test_every_column_at_once(form):
    model = {"proportional": js.ProportionalHazards(weibull()), "accelerated": js.AcceleratedTime(weibull())}.get(form)
    fit = js.fit(model or general_weibull(), js.Data(TIME, EVENT, covariates=Z, **EXTRAS))
    stratum = (EXTRAS["strata"] == "b").astype(int)

    def terms(coef):
        k, b = coef[:2][stratum], coef[2:4][stratum]
        eta = (Z * coef[4:].reshape(-1, 2)[stratum if form == "general" else 0]).sum(axis=1) + EXTRAS["offset"]
        eta = -k * eta if form == "accelerated" else eta
        exposure = np.exp(eta) * ((TIME / b) ** k - (EXTRAS["entry"] / b) ** k)
        return EXTRAS["weights"] * EXTRAS["counts"] * (EVENT * (np.log(k / b * (TIME / b) ** (k - 1)) + eta) - exposure)

    assert fit.names[:4] == ["shape[a]", "shape[b]", "scale[a]", "scale[b]"]
    assert_maximum(lambda coef: terms(coef).sum(), fit)
    steps = 1e-5 * np.eye(len(fit.coef))
    scores = np.array([np.bincount(EXTRAS["cluster"], terms(fit.coef + h) - terms(fit.coef - h)) / 2e-5 for h in steps])
    assert_allclose(fit.K * fit.n, scores @ scores.T, rtol=1e-5, atol=1e-6)
    assert_replicates_refit(fit, 16)


def test_the_general_form_equals_the_proportional_one(fit):
    assert_same_fit(js.fit(general_weibull(), DATA), fit)


def test_bootstrap(fit):
    assert_allclose(assert_replicates_refit(fit, 1000).se(), fit.se(), rtol=0.15)


def test_a_spline_baseline_under_accelerated_time():
    fit = js.fit(js.AcceleratedTime(js.families.spline([0.5, 3, 10])), DATA)

    def loglik(coef):
        theta, speed = dict(zip(fit.names[:3], coef, strict=False)), np.exp(-Z @ coef[3:])
        baseline = fit.model.baseline
        return (
            np.log(baseline.hazard(TIME * speed, theta) * speed)[EVENT].sum()
            - baseline.cumulative(TIME * speed, theta).sum()
        )

    assert_maximum(loglik, fit)


@pytest.mark.parametrize(("mean", "spread"), [(2005, 8), (20_000, 100), (-300, 1)])
@pytest.mark.parametrize("form", [js.ProportionalHazards, js.AcceleratedTime])
def test_covariates_far_from_zero(form, mean, spread):
    plain = js.fit(form(js.families.weibull()), DATA)
    far = js.fit(form(js.families.weibull()), js.Data(TIME, EVENT, covariates=Z * [spread, 1] + [mean, 0]))
    assert_allclose(far.coef[2:] * [spread, 1], plain.coef[2:], rtol=1e-7)
    assert_allclose(far.se()[2:] * [spread, 1], plain.se()[2:], rtol=1e-6)
    assert_allclose(far.loglik, plain.loglik, rtol=1e-10)


def test_a_baseline_beyond_floating_point_keeps_the_coefficients(fit):
    with pytest.warns(js.AccuracyWarning, match="beyond floating point"):
        far = js.fit(fit.model, js.Data(TIME, EVENT, covariates=Z * [4, 1] + [20_000, 0]))
    assert_allclose([far.coef[2:] * [4, 1], far.se()[2:] * [4, 1]], [fit.coef[2:], fit.se()[2:]], rtol=1e-5)


def test_centring_does_not_change_a_baseline_without_a_free_level():
    z = Z + np.array([100, 0])
    with pytest.warns(js.AccuracyWarning, match="cannot absorb"):
        fit = js.fit(js.ProportionalHazards(js.Hazard(lambda s, k: s**k, 0.0)), js.Data(TIME, EVENT, covariates=z))
    assert fit.names == ["theta", "z0", "z1"]
    assert_maximum(
        lambda c: (c[0] * np.log(TIME) + z @ c[1:])[EVENT].sum() - np.exp(z @ c[1:]) @ TIME ** (c[0] + 1) / (c[0] + 1),
        fit,
    )


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (np.full(200, 3.0), "scale and b cannot be told apart.*constant or collinear"),
        (np.zeros(200), "b has no effect"),
        (-2 * Z[:, 0], "a and b cannot be told apart"),
        (~EVENT & (Z[:, 1] == 1), "b runs to minus infinity"),
    ],
)
def test_columns_without_a_coefficient_are_named(second, message):
    with pytest.warns(js.ConvergenceWarning, match=message):
        js.fit(js.ProportionalHazards(weibull()), js.Data(TIME, EVENT, covariates={"a": Z[:, 0], "b": second}))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (weibull(), DATA, "would ignore"),
        (general_weibull(), js.Data(TIME), "data have none"),
        (js.ProportionalHazards(weibull()), js.Data(TIME, covariates={"shape": TIME}), "'shape' names both"),
        (js.AcceleratedTime(js.families.piecewise([3])), DATA, "baseline jumps"),
    ],
)
def test_refusals(model, data, message):
    with pytest.raises(js.ModelError, match=message):
        js.fit(model, data)
