"""Each short cut gives what the plain way gives."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_maximum, assert_replicates_refit, assert_same_fit, regression, weibull
from numpy.testing import assert_allclose
from scipy import integrate

import jaxsurv as js
from jaxsurv.data import rows
from jaxsurv.estimation import search
from jaxsurv.fitting.estimates import inside
from jaxsurv.likelihoods import interval_censored, termwise
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.resampling import replicates, shared_grid
from jaxsurv.resampling.bootstrap import refits_of
from jaxsurv.support.runtime import in_float64

TIME, EVENT, Z = regression(300)
PLACE = np.arange(300)
ROLES = {"entry": TIME * (PLACE % 3) / 5, "strata": PLACE % 2, "offset": np.cos(PLACE) / 4}


def shaped(s, t, z):
    return t["a"] * s ** t["k"] * jnp.exp(z @ t["b"] + t["g"] * z[0] * jnp.exp(-s / 3))


SHAPED = js.Hazard(shaped, {"a": 0.1, "k": 0.2, "g": 0.0, "b": np.zeros(2)}, positive="a", covariates=True)


def test_the_general_form_is_at_the_maximum_of_a_naive_likelihood():
    def loglik(c):
        def log_hazard(s):
            return np.log(c[0]) + c[1] * np.log(s) + Z @ c[3:] + c[2] * Z[:, 0] * np.exp(-s / 3)

        exposure = integrate.quad_vec(lambda v: np.exp(log_hazard(TIME * v**5)) @ TIME * 5 * v**4, 0, 1, epsrel=1e-13)
        return EVENT @ log_hazard(TIME) - exposure[0]

    assert_maximum(loglik, js.fit(SHAPED, js.Data(TIME, EVENT, covariates=Z)))


@pytest.mark.parametrize("roles", [{}, ROLES])
def test_equal_rows_of_covariates_share_a_curve(roles, monkeypatch):
    data = js.Data(TIME, EVENT, covariates=1.0 * (Z > 0), **roles)
    shared = js.fit(SHAPED, data)
    assert_replicates_refit(shared, 10)
    monkeypatch.setattr(rows, "MOST_GROUPS", 1)
    apart = js.fit(SHAPED, data)
    assert_same_fit(shared, apart)
    assert_allclose(shared.influence(), apart.influence(), rtol=1e-5, atol=1e-6)


def test_large_data_are_fitted_from_a_sample_and_on_all_cores(monkeypatch):
    time, event, z = regression(9000)
    data = js.Data(time, event, covariates=z)
    plain = js.fit(SHAPED, data)
    monkeypatch.setattr(search, "SAMPLE_ROWS", 1000)
    # Shares of three blocks: the last overlaps the one before it, and some are all padding.
    monkeypatch.setattr(termwise, "SHARE", 40_000)
    assert_same_fit(js.fit(SHAPED, data), plain)
    halves = [
        js.log_likelihood(SHAPED, plain.theta, js.Data(time[k::2], event[k::2], covariates=z[k::2]), plain.grid)
        for k in (0, 1)
    ]
    assert_allclose(sum(halves), plain.loglik, rtol=1e-5)
    assert_allclose(plain.influence().mean(axis=0), 0, atol=1e-6)


def test_a_bootstrap_spares_low_edges_but_not_those_of_a_narrow_early_peak():
    def peaked(s, t, z):
        return shaped(s, t, z) * (1 + 50 * jnp.exp(-((jnp.log(s / 0.002) / 0.05) ** 2)))

    data = js.Data(np.append(1e-4, TIME[1:]), EVENT, covariates=Z)
    for model in (SHAPED, js.Hazard(peaked, SHAPED.init, positive="a", covariates=True)):
        fit = js.fit(model, data)
        boot = js.bootstrap(fit, 3)
        for b in range(3):
            assert_allclose((js.fit(model, boot.data(b)).coef - boot.coef[b]) / fit.se(), 0, atol=1e-6)
        if model is SHAPED:
            plan = refits_of(boot).replicates.plan
            assert count_terms(plan.shared) < count_terms(refits_of(boot).replicates.fit.likelihood)


@in_float64
def test_a_grid_whose_nodes_all_miss_a_peak_is_not_taken():
    def peaked(s, t, z):
        return shaped(s, t, z) * (1 + 200 * jnp.exp(-((jnp.log(s / 0.01) / 0.002) ** 2)))

    model = js.Hazard(peaked, SHAPED.init, positive="a", covariates=True, breaks=[0.0099, 0.0101])
    estimate, plain = (inside(js.fit(own, js.Data(TIME, EVENT, covariates=Z))).estimate for own in (model, SHAPED))
    blind = plain.grid
    assert evaluator(estimate.problem.likelihood(blind), estimate.problem.rows.units)(estimate.x).error < 1e-7
    assert shared_grid._will_do(estimate, estimate.grid, [estimate.x], 1e-7)
    assert not shared_grid._will_do(estimate, blind, [estimate.x], 1e-7)


def count_terms(likelihood):
    return sum(term.likelihood.blocks.real.sum() for term in likelihood.terms)


def test_intervals_on_shared_nodes(monkeypatch):
    lower = np.where(PLACE % 7 == 0, 0, TIME * (1 - 0.3 * 10.0 ** -(PLACE % 8)))
    upper = np.where(EVENT, TIME * (1 + PLACE % 2), np.inf)
    data = js.Data.from_intervals(lower, upper, covariates=Z, strata=PLACE % 2, offset=ROLES["offset"])
    shared = js.fit(js.ProportionalHazards(weibull()), data)
    monkeypatch.setattr(interval_censored, "MOST_CELLS", 0)
    assert_same_fit(shared, js.fit(js.ProportionalHazards(weibull()), data))


@pytest.mark.filterwarnings("ignore:Drawing rows breaks up")
@pytest.mark.parametrize("size", [2, 40, 150])
def test_replicates_of_cox_in_strata_of_any_size(size):
    assert_replicates_refit(
        js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=Z, strata=PLACE // size)),
        8,
        within="strata" if size > 2 else None,
    )


def test_doubtful_replicates_get_the_same_verdict_in_batches(monkeypatch):
    rare = np.isin(PLACE, [np.flatnonzero(EVENT)[0], *np.flatnonzero(~EVENT)[:2]])
    fit = js.fit(js.Cox("breslow"), js.Data(TIME, EVENT, covariates=np.column_stack([Z, rare])))
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        singly = js.bootstrap(fit, 40)
        monkeypatch.setattr(replicates, "FEW_DOUBTFUL", 1)
        batched = js.bootstrap(fit, 40)
        assert_allclose(batched.converged, [js.fit(fit.model, batched.data(b)).converged for b in range(40)])
    assert 5 < batched.converged.sum() < 35
    assert_allclose(batched.coef, singly.coef, rtol=1e-6)


@pytest.mark.parametrize("kind", ["robust", "model"])
def test_cox_s_medians_are_where_the_band_of_each_curve_crosses(kind):
    fit = js.fit(js.Cox(), js.Data(np.ceil(10 * TIME) / 10, EVENT, covariates=Z, strata=PLACE % 2))
    times, asked = np.unique(fit.data.time[EVENT]), {"covariates": Z[:6], "strata": PLACE[:6] % 2, "kind": kind}
    for given in (None, 0.75):
        median, band = (
            fit.predict("quantile", 0.3, **asked, given=given),
            fit.predict("survival", times, **asked, given=given),
        )
        for name in ("value", "lower", "upper"):
            assert_allclose(getattr(median, name), np.where(getattr(band, name) <= 0.7, times, np.inf).min(axis=1))


def test_robust_errors_of_kaplan_meier_are_the_derivatives_in_the_weights():
    weights, cluster, at = 1 + PLACE % 4 / 2, PLACE % 40, [0.01, 1, 4, 11]

    def curve(weights):
        return js.kaplan_meier(js.Data(TIME, EVENT, entry=ROLES["entry"], weights=weights, cluster=cluster), at)

    changes = [curve(weights * (1 + h)).value - curve(weights * (1 - h)).value for h in 1e-5 * np.eye(40)[:, cluster]]
    assert_allclose(curve(weights).se, np.linalg.norm(changes, axis=0) / 2e-5, rtol=1e-6)
