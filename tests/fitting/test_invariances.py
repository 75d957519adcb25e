"""What must not change a fit: a sample of the table in tests/invariances, and extremes that it leaves out."""

import itertools

import numpy as np
import pytest
from helpers import assert_same_fit, hump, sample, weibull
from hypothesis import given
from hypothesis import strategies as st
from invariances.cells import ROWS, generator, run_row
from invariances.changes import CHANGES, Change
from invariances.forms import FORMS
from invariances.kinds import KINDS
from numpy.testing import assert_allclose

import jaxsurv as js

# It gives the forms that are slow to fit kinds of data that are quick.
SAMPLE_SEED = 160
# Besides splitting the rows, which is the change that has broken most often.
CHANGES_IN_SAMPLE = 1
# These are slow, and other forms run the same code.
NOT_SAMPLED = ("cure", "inverse-censoring", "recurrent")

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([0.5, 1.0, 1.4, 3.0])


def sampled_rows():
    """Each form on one kind of data, with the kinds taken in turn."""
    kinds = itertools.cycle(np.random.default_rng(SAMPLE_SEED).permutation(list(KINDS)).tolist())
    rows = [next((form, kind) for kind in kinds if (form, kind) in ROWS) for form in FORMS]
    return [(form, kind) for form, kind in rows if form not in NOT_SAMPLED]


@pytest.mark.parametrize(("form", "kind"), sampled_rows())
def test_a_row_of_the_table(form, kind):
    others = [change for change in CHANGES if change != "split"]
    drawn = generator(form, kind).choice(others, CHANGES_IN_SAMPLE, replace=False).tolist()
    verdicts = run_row(form, kind, ["split", *drawn])
    assert set(verdicts.values()) in ({"holds"}, {"refused"}), verdicts


def test_the_table_sees_a_change_that_matters_and_a_refusal_that_is_not_listed(monkeypatch):
    fewer = Change(lambda case, rng: (case, case.with_(rows=case.rows.iloc[1:])))
    monkeypatch.setitem(CHANGES, "fewer", fewer)
    verdict = run_row("breslow", "families", ["fewer"])["fewer"]
    assert all(f"{figure} differs" in verdict for figure in ("fit", "corrected errors", "printed", "average"))
    monkeypatch.setattr("invariances.refusals.REFUSALS", [])
    assert "not listed" in run_row("breslow", "intervals", ["split"])["split"]


@given(seeds, shapes)
def test_influence_follows_the_people(seed, shape):
    time, event = sample(100, seed, shape)
    rng = np.random.default_rng(seed)
    cut = time * rng.uniform(0.001, 0.999, 100)
    pieces = js.Data([*cut, *time], [*0 * event, *event], entry=[*0 * cut, *cut], id=np.tile(np.arange(100), 2))
    fit = js.fit(hump(), pieces[rng.permutation(200)])
    expected = js.fit(hump(), js.Data(time, event)).influence()[fit.data.id_labels]
    assert_allclose(fit.influence(), expected, rtol=1e-6, atol=1e-6)


@given(seeds, shapes, st.floats(-9, 9))
def test_units_of_time_over_18_decades(seed, shape, decades):
    time, event = sample(seed=seed, shape=shape)
    unit = 10.0**decades
    one, other = js.fit(weibull(), js.Data(time, event)), js.fit(weibull(), js.Data(time * unit, event))
    assert_allclose(other.coef, one.coef * [1, unit], rtol=1e-8)
    assert_allclose(other.se(), one.se() * [1, unit], rtol=1e-6)
    assert_allclose(other.loglik, one.loglik - event.sum() * np.log(unit), rtol=1e-9, atol=1e-7)


@given(seeds, st.booleans())
def test_counts_of_0_and_more_with_sampling_weights(seed, clustered):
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
