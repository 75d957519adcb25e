"""The nonparametric bootstrap: every replicate is a full refit of data that can be looked at."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_replicates_refit, exponential, hump, regression, sample, weibull, weibull_hazard, weibull_mle
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsurv as js
from jaxsurv.resampling.bootstrap import refits_of

TIME, EVENT = sample()


@pytest.fixture(scope="module")
def fit():
    return js.fit(weibull(), js.Data(TIME, EVENT))


@pytest.fixture(scope="module")
def boot(fit):
    return js.bootstrap(fit, 4000, seed=1)


def test_replicates_are_the_maxima_of_their_data(boot):
    assert boot.coef.shape == (4000, 2)
    assert boot.converged.all()
    for b in [0, 1, 3999, *boot.coef.argmax(axis=0), *boot.coef.argmin(axis=0)]:
        data = boot.data(b)
        assert len(data) == 200
        assert set(data.time) <= set(TIME)
        assert_allclose(boot.coef[b], weibull_mle(data.time, data.event), rtol=1e-7)


def test_everything_at_once_refits():
    rng = np.random.default_rng(0)
    extras = {
        "weights": rng.uniform(0.5, 2, 200),
        "counts": rng.integers(0, 3, 200),
        "cluster": rng.integers(0, 70, 200),
    }
    fit = js.fit(hump(), js.Data(TIME, EVENT, entry=TIME * rng.uniform(-1, 0.8, 200).clip(0), **extras), horizon=9)
    boot = js.bootstrap(fit, 300)
    for b in [0, *boot.coef.argmax(axis=0)]:
        refit = js.fit(hump(), boot.data(b), horizon=9)
        assert refit.n == fit.n
        assert_allclose((refit.coef - boot.coef[b]) / refit.se(), 0, atol=1e-6)


def test_whole_clusters_are_resampled():
    time = np.arange(1.0, 61)
    boot = js.bootstrap(js.fit(exponential(), js.Data(time, cluster=(time - 1) // 3)), 5)
    data = boot.data(4)
    assert_array_equal(data.cluster, np.arange(60) // 3)
    assert_array_equal(data.time.reshape(20, 3) % 3, np.tile([1, 2, 0], (20, 1)))
    assert_array_equal(np.diff(data.time.reshape(20, 3)), 1)
    assert len(set(data.time)) < 60


def test_replicate_b_depends_on_the_seed_and_b_alone(fit, boot):
    assert_allclose(js.bootstrap(fit, 77, seed=1).coef, boot.coef[:77], rtol=1e-12)
    assert_allclose(js.bootstrap(fit, 77, seed=1, batch=5).coef, boot.coef[:77], rtol=1e-10)
    assert not np.isin(js.bootstrap(fit, 77, seed=2).coef, boot.coef).any()


def test_draws_are_multinomial():
    boot = js.bootstrap(js.fit(exponential(), js.Data(np.arange(1.0, 51))), 400)
    counts = np.array([np.bincount(boot.data(b).time.astype(int) - 1, minlength=50) for b in range(400)])
    assert stats.chisquare(counts.sum(axis=0)).pvalue > 0.001
    expected = stats.binom(50, 0.02).pmf(np.arange(4))
    assert (
        stats.chisquare(np.bincount(counts.clip(max=4).ravel()), 20000 * np.append(expected, 1 - expected.sum())).pvalue
        > 0.001
    )
    assert abs(np.corrcoef(counts[1:].ravel(), counts[:-1].ravel())[0, 1]) < 0.025


@pytest.mark.parametrize("most", [4, 1_000_000])
def test_counts_are_resampled_as_the_rows_they_stand_for(most):
    counts = np.random.default_rng(0).integers(0, most, 30)
    fit = js.fit(exponential(), js.Data(TIME[:30], EVENT[:30], counts=counts))
    boot = js.bootstrap(fit, 1500)
    assert boot.data(3).counts.sum() == counts.sum()
    assert_allclose(js.fit(exponential(), boot.data(3)).coef, boot.coef[3], rtol=1e-7)
    assert_allclose(boot.se(), fit.se(), rtol=0.1)


def test_summaries(fit, boot):
    assert_allclose(boot.se(), boot.coef.std(axis=0, ddof=1))
    assert_allclose(boot.cov(), np.cov(boot.coef.T))
    assert_allclose(boot.interval(0.9), np.quantile(boot.coef, [0.05, 0.95], axis=0).T)
    assert_allclose(boot.se(), fit.se(), rtol=0.06)
    ratio = boot.derive(lambda theta: theta["scale"] / theta["shape"])
    draws = boot.coef[:, 1] / boot.coef[:, 0]
    assert_allclose([ratio.value, ratio.se], [fit.coef[1] / fit.coef[0], draws.std(ddof=1)])
    assert_allclose([ratio.lower, ratio.upper], np.quantile(draws, [0.025, 0.975]))
    assert "4,000 replicates" in str(boot)
    assert_array_equal(pickle.loads(pickle.dumps(boot)).data(7).time, boot.data(7).time)


def test_replicates_without_a_maximum_are_flagged_and_spoil_no_other():
    fit = js.fit(weibull(), js.Data([1, 2, 3, 4, 5, 6, 7, 8], [0, 1, 0, 0, 0, 0, 0, 1]))
    with pytest.warns(js.ConvergenceWarning, match=r"of 60 replicates did not converge.*no events"):
        boot = js.bootstrap(fit, 60)
    for b in range(60):
        data = boot.data(b)
        has_maximum = data.event.any() and data.time[data.event].min() < data.time.max()
        assert boot.converged[b] == has_maximum
        assert_allclose(boot.coef[b], weibull_mle(data.time, data.event) if has_maximum else np.nan, rtol=1e-6)
    assert np.isfinite(boot.interval()).all()


def test_a_replicate_that_loses_a_parameter_is_flagged():
    # Only two rows reach the late piece. Without them its rate has no effect; without the event it is 0.
    model = js.Hazard(lambda s, rates: jnp.where(s <= 20, *rates), [0.1, 0.1], positive=True, breaks=[20])
    fit = js.fit(model, js.Data([*TIME, 21, 23], [*EVENT, 1, 0]))
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        boot = js.bootstrap(fit, 80)
    late = [set(boot.data(b).time) & {21, 23} for b in range(80)]
    expected = [
        js.Status.CONVERGED if 21 in rows else js.Status.AT_BOUND if rows else js.Status.UNIDENTIFIED for rows in late
    ]
    assert_array_equal(boot.status, expected)


def test_similar_data_a_new_lambda_or_a_new_seed_compile_nothing(boot, compilations):
    for seed, n in enumerate([190, 200, 213]):
        model = js.Hazard(lambda s, t: weibull_hazard(s, t), {"shape": 2, "scale": 1 + seed}, positive=True)
        fit = js.fit(model, js.Data(*sample(n, seed + 1)))
        js.bootstrap(fit, 100 + 500 * seed, seed=seed).interval()
    assert compilations == []


@pytest.mark.parametrize("arguments", [{"replicates": 0}, {"replicates": 2.5}, {"seed": -1}, {"scheme": "wild"}])
def test_bad_arguments(fit, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        js.bootstrap(fit, **arguments)


@pytest.mark.parametrize("model", [js.ProportionalHazards(weibull()), js.Cox()], ids=["proportional", "cox"])
def test_replicates_with_a_head_start_are_still_full_refits(model):
    time, event, z = regression(1500)
    data = js.Data(np.round(time, 1) + 0.05, event, covariates=z, weights=50 + 50 * z[:, 1])
    assert refits_of(assert_replicates_refit(js.fit(model, data), 100)).replicates.plan.head_start is not None
