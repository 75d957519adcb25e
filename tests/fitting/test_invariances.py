"""What must not change a fit."""

import numpy as np
from helpers import assert_same_fit, hump, sample, weibull
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([0.5, 1.0, 1.4, 3.0])


@given(seeds, shapes)
def test_row_order(seed, shape):
    time, event = sample(seed=seed, shape=shape)
    order = np.random.default_rng(seed).permutation(200)
    one, other = js.fit(hump(), js.Data(time, event)), js.fit(hump(), js.Data(time[order], event[order]))
    assert_same_fit(one, other)
    assert_allclose(one.influence()[order], other.influence(), rtol=1e-6, atol=1e-6)


@given(seeds, shapes, st.floats(-9, 9))
def test_unit_of_time(seed, shape, decades):
    time, event = sample(seed=seed, shape=shape)
    unit = 10.0**decades
    one, other = js.fit(weibull(), js.Data(time, event)), js.fit(weibull(), js.Data(time * unit, event))
    assert_allclose(other.coef, one.coef * [1, unit], rtol=1e-8)
    assert_allclose(other.se(), one.se() * [1, unit], rtol=1e-6)
    assert_allclose(other.loglik, one.loglik - event.sum() * np.log(unit), rtol=1e-9, atol=1e-7)


@given(seeds, shapes)
def test_splitting_rows(seed, shape):
    time, event = sample(100, seed, shape)
    cut = time * np.random.default_rng(seed).uniform(0.001, 0.999, 100)
    split = js.Data([*cut, *time], [*0 * event, *event], entry=[*0 * cut, *cut], cluster=np.tile(np.arange(100), 2))
    one, other = js.fit(weibull(), js.Data(time, event)), js.fit(weibull(), split)
    assert_same_fit(one, other)
    assert other.n == 100
    assert_allclose(one.influence(), other.influence(), atol=1e-6)


@given(seeds, st.booleans())
def test_counts_in_place_of_repeated_rows(seed, clustered):
    time, event = sample(100, seed)
    rng = np.random.default_rng(seed)
    counts, weights = rng.integers(0, 4, 100), rng.uniform(0.5, 2, 100)
    cluster, rows = np.arange(100) // 3, np.repeat(np.arange(100), counts)
    counted = js.Data(time, event, counts=counts, weights=weights, cluster=cluster if clustered else None)
    repeated = js.Data(time[rows], event[rows], weights=weights[rows], cluster=cluster[rows] if clustered else None)
    one, other = js.fit(weibull(), counted), js.fit(weibull(), repeated)
    assert_same_fit(one, other)
    assert one.n == other.n
    assert_allclose(one.K, other.K, rtol=1e-6)


@given(seeds, st.floats(-12, 12))
def test_scale_of_sampling_weights(seed, decades):
    time, event = sample(seed=seed)
    weights = np.random.default_rng(seed).uniform(0.2, 3, 200)
    one, other = (js.fit(weibull(), js.Data(time, event, weights=w)) for w in (weights, weights * 10.0**decades))
    assert_allclose(other.coef, one.coef, rtol=1e-9)
    assert_allclose(other.se(), one.se(), rtol=1e-6)


@given(seeds, st.floats(2, 11))
def test_horizon_is_censoring(seed, horizon):
    time, event = sample(seed=seed)
    censored = js.Data(np.minimum(time, horizon), event & (time <= horizon))
    assert_same_fit(js.fit(weibull(), js.Data(time, event), horizon=horizon), js.fit(weibull(), censored))
