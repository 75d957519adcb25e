"""The semiparametric model, against R and against Theorem 6.2 written out."""

import warnings

import numpy as np
import pytest
from helpers import assert_replicates_refit, assert_same_fit, from_r, gbsg_data, regression
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.fitting.estimates import inside
from jaxsurv.likelihoods.likelihood import Likelihood

TIME, EVENT, Z = regression()
BOTH = pytest.mark.parametrize("ties", ["efron", "breslow"])
FULL = {"entry": "entry", "strata": "meno", "offset": "off", "weights": "w", "cluster": "id"}


@BOTH
@pytest.mark.parametrize("kind", ["plain", "full"])
def test_against_coxph(kind, ties):
    fit, r = js.fit(js.Cox(ties), gbsg_data(**(FULL if kind == "full" else {}))), from_r(f"cox_{kind}_{ties}")
    assert_allclose((fit.coef - r["coef"]) / fit.se(), 0, atol=1e-7)
    assert_allclose([fit.se(), fit.se("model")], [r["se_robust"], r["se_model"]], rtol=1e-7)
    assert_allclose(fit.loglik, r["loglik"], rtol=1e-11)
    assert_allclose(fit.influence()[:25] / fit.n, r["dfbeta"], rtol=1e-5, atol=1e-10)


@BOTH
def test_baseline_against_basehaz(ties):
    baseline = js.fit(js.Cox(ties), gbsg_data(entry="entry", strata="meno")).baseline()
    for stratum, expected in enumerate(from_r(f"cox_layered_{ties}")["base"].T):
        own = baseline.strata == stratum
        at = np.searchsorted(baseline.time[own], [6, 24, 50.5, 80], side="right") - 1
        assert_allclose(baseline.cumulative_hazard[own][at], expected, rtol=1e-7)


def test_theorem_6_2_written_out():
    fit = js.fit(js.Cox("breslow"), js.Data(TIME, EVENT, covariates=Z))
    risk, J, L = np.exp(Z @ fit.coef), np.zeros((2, 2)), np.zeros((200, 2))
    for i in np.flatnonzero(EVENT):
        share = (TIME[i] <= TIME) * risk / risk[TIME[i] <= TIME].sum()
        centred = Z - share @ Z
        J += (centred.T * share) @ centred / 200
        L += centred * ((np.arange(200) == i) - share)[:, None]
    assert_allclose(L.sum(axis=0), 0, atol=1e-9)
    assert_allclose([fit.J, fit.K], [J, L.T @ L / 200], rtol=1e-7)
    assert_allclose(fit.influence(), L @ np.linalg.inv(J), rtol=1e-6, atol=1e-8)
    assert fit.names == ["z0", "z1"]
    assert fit.grid is None


@pytest.mark.parametrize("most", [3, 40])
def test_efron_with_counts_is_efron_with_repeated_rows(most):
    # The repeated rows are summed by hand, since they would take the same short cut for large ties.
    counts = np.random.default_rng(0).integers(0, most, 200)
    time, event, z = (np.repeat(column, counts, axis=0) for column in (np.ceil(TIME), EVENT, Z))
    fit = js.fit(js.Cox(), js.Data(np.ceil(TIME), EVENT, covariates=Z, counts=counts))
    risk, loglik, score = np.exp(z @ fit.coef), (z @ fit.coef)[event].sum(), z[event].sum(axis=0)
    for t in np.unique(time[event]):
        dying = event & (time == t)
        shares = ((time >= t) - np.arange(dying.sum())[:, None] / dying.sum() * dying) * risk
        loglik -= np.log(shares.sum(axis=1)).sum()
        score -= (shares @ z / shares.sum(axis=1, keepdims=True)).sum(axis=0)
    assert_allclose(fit.loglik, loglik, rtol=1e-12)
    assert_allclose(score * fit.se("model"), 0, atol=1e-8)
    if most == 3:
        assert_same_fit(fit, js.fit(js.Cox(), js.Data(time, event, covariates=z)))


def test_bootstrap_with_ties_made_by_resampling():
    assert_replicates_refit(js.fit(js.Cox(), js.Data(np.ceil(10 * TIME), EVENT, covariates=Z)))
    assert_replicates_refit(js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=Z)))


def test_bootstrap_with_everything():
    assert_replicates_refit(js.fit(js.Cox("breslow"), gbsg_data(**FULL)))


def test_a_replicate_without_a_rare_group_is_flagged():
    rare = np.isin(np.arange(200), np.flatnonzero(EVENT & (TIME > 2) & (TIME < 6))[:2])
    fit = js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=np.column_stack([Z[:, 0], rare])))
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        boot = js.bootstrap(fit, 60)
    assert list(boot.converged) == [boot.data(b).covariates[:, 1].any() for b in range(60)]
    assert not boot.converged.all()


def test_covariates_far_from_zero_and_in_any_unit():
    plain = js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=Z))
    far = js.fit(js.Cox(), js.Data(TIME, EVENT, covariates=Z * [10, 1e-9] + [20_000, 0]))
    assert_allclose([far.coef * [10, 1e-9], far.se() * [10, 1e-9]], [plain.coef, plain.se()], rtol=1e-7)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (np.full(200, 0.1), "b has no effect.*constant or collinear"),
        (3 * Z[:, 0] + 1, "a and b cannot be told apart"),
        (~EVENT & (Z[:, 1] == 1), "b runs to minus infinity"),
        (-np.argsort(np.argsort(TIME)), "b runs to infinity"),
    ],
)
def test_columns_without_a_coefficient_are_named(second, message):
    with pytest.warns(js.ConvergenceWarning, match=message):
        assert not js.fit(js.Cox(), js.Data(TIME, EVENT, covariates={"a": Z[:, 0], "b": second})).converged


def test_refusals():
    with pytest.raises(js.ModelError, match="'efron', 'breslow'"):
        js.Cox("exact")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_formulas_of_a_single_fit_are_the_derivatives_of_the_partial_likelihood(ties, float64):
    counts = 1 + np.arange(686) % 3
    data = gbsg_data(entry="entry", offset="off", weights="w", strata="id").unchecked(counts=counts * 1.0)
    problem = inside(js.fit(js.Cox(ties), data)).problem
    likelihood, units, x = problem.likelihood(None), problem.rows.units, np.array([-0.2, 0.01, 0.07])
    totals = likelihood.collapse(units)
    for found, expected in zip(likelihood.local(x, totals), Likelihood.local(likelihood, x, totals), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    assert_allclose(likelihood.scores(x, units), Likelihood.scores(likelihood, x, units), rtol=1e-8, atol=1e-10)
