"""Past each limit there is a refusal, before any work; and a loop of fits keeps nothing."""

import gc
import weakref

import jax
import numpy as np
import pytest
from helpers import constant_hazard, exponential, sample, weibull_hazard
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsurv as js
from jaxsurv.fitting.estimates import inside
from jaxsurv.support import limits, programs


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Data(np.broadcast_to(1.0, 10**9)), "1,000,000,000 rows are more than the limit of 500,000,000"),
        (lambda: js.Hazard(constant_hazard, np.broadcast_to(1.0, 10**11)), "parameters needs about"),
        (lambda: js.fit(js.Hazard(lambda s, w: w[0], np.ones(10**6 + 1)), js.Data([1])), "parameters are more than"),
        (
            lambda: js.Hazard(constant_hazard, 1.0, breaks=np.arange(1, 200_000)),
            "199,999 breaks are more than the limit",
        ),
        (lambda: js.Grid.between(0, 1, panels=5000), "between 2 and 4096"),
    ],
)
def test_a_request_past_a_limit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def many(*shape):
    """An array that takes no memory."""
    return np.broadcast_to(1.0, shape)


def drawn(model=None, theta=None, **arguments):
    theta = theta or {"rate": 1.0}
    return js.sample(jax.random.key(0), model or exponential(), theta, grid=js.Grid.between(0, 9), **arguments)


def predicted(at, covariates):
    model = js.ProportionalHazards(exponential())
    return js.predict(model, {"rate": 1.0, "z0": 0.0}, "survival", at, covariates, grid=js.Grid.between(0, 9))


@pytest.mark.parametrize(
    "call",
    [
        lambda: drawn(n=10**12),
        lambda: drawn(n=1e8),
        lambda: drawn(n=10**400),
        lambda: drawn(entry=many(10**12)),
        lambda: jax.jit(lambda: drawn(n=10**12))(),
        lambda: predicted(1.0, {"z0": many(10**12)}),
        lambda: predicted(1.0, many(10**12, 1)),
        lambda: predicted(many(10**12), many(1, 1)),
        lambda: predicted(many(10**5), many(10**5, 1)),
        lambda: js.simulate(exponential(), {"rate": 1.0}, n=10**30),
    ],
)
def test_too_many_draws_or_values_are_refused(call, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 8e9)
    with pytest.raises(js.TooLargeError, match=r"limit|GB of memory"):
        call()


def test_a_fit_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 3e8)
    with pytest.raises(js.TooLargeError, match=r"1,000,000 rows .* counts="):
        js.fit(exponential(), js.Data(np.ones(10**6)))
    wide = js.Hazard(lambda s, theta: theta.sum(), np.ones(3000), positive=True)
    with pytest.raises(js.TooLargeError, match="lbfgs"):
        js.fit(wide, js.Data(*sample()), optimizer="newton")


def test_a_loop_of_fits_with_new_lambdas_keeps_no_model_data_or_program():
    kept, counts = [], []
    for seed in range(12):
        model = js.Hazard(lambda s, theta: weibull_hazard(s, theta), {"shape": 1.0, "scale": 1.0}, positive=True)
        fit = js.fit(model, js.Data(*sample(200 + seed, seed)))
        fit.se()
        kept += map(weakref.ref, (model, fit.data, inside(fit).estimate.likelihood.marks.basis))
        counts.append(programs._program.cache_info().misses)
    del model, fit
    gc.collect()
    assert [reference() for reference in kept] == [None] * 36
    assert counts[0] == counts[-1]


def test_numpy_has_its_threads_back_after_a_fit():
    with threadpool_limits(2, "blas"):
        js.fit(exponential(), js.Data(*sample(3000))).se()
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {2}
