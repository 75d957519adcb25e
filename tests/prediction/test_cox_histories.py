"""Multi-state predictions from Cox transitions, and the long format."""

import numpy as np
import pandas as pd
import pytest
from helpers import competing, frame, from_r
from numpy.testing import assert_allclose

import jaxsurv as js

MOVES = [(1, 2), (1, 3), (2, 3)]
MODEL = js.MultiState(dict.fromkeys(MOVES, js.Cox("breslow")))


def stays(people=None):
    m = frame("survival/mgus2")[:people]
    m = m.assign(ptime=m.ptime - 0.5 * ((m.pstat == 1) & (m.ptime == m.futime)))
    well = m.assign(origin=1, to=np.where(m.pstat == 1, 2, 3 * m.death), entry=0, time=m.ptime)
    return pd.concat([well, m.assign(origin=2, to=3 * m.death, entry=m.ptime, time=m.futime)[m.pstat == 1]])


def histories(h, **more):
    return js.Data.from_transitions(h.id, h.origin, h.to, h.entry, h.time, censored=0, covariates=h[["age"]], **more)


def test_occupation_is_that_of_r():
    fit, times = js.fit(MODEL, histories(stays())), [12, 60, 120, 300]
    found = fit.predict("occupation", times, {"age": 70})
    assert_allclose(found.value, from_r("cox_states")["probability"], rtol=1e-6)
    assert_allclose(fit.predict("time_in_state", times, {"age": 70}).value.sum(axis=1), times)
    assert_allclose(fit.predict("cumulative_incidence", times, {"age": 70}).value[:, 2], found.value[:, 2])
    # At the last time too few are left for the two to agree.
    assert_allclose(js.bootstrap(fit, 200).predict("occupation", times, {"age": 70}).se[:3], found.se[:3], rtol=0.25)


def test_the_errors_are_the_jackknife_of_the_weights():
    h = stays(300).assign(id=lambda h: h.id % 6)

    def found(weights):
        data = histories(stays(300), weights=weights).unchecked(cluster=h.id.to_numpy(), cluster_labels=np.arange(6))
        return js.fit(MODEL, data).predict("occupation", 100, {"age": 60}, kind="robust")

    shifts = [(found(1 + 1e-5 * (h.id == k)).value - found(1).value) / 1e-5 for k in range(6)]
    assert_allclose(found(1).se, np.linalg.norm(shifts, axis=0), rtol=1e-3)


def test_the_long_format():
    h = stays()
    long = pd.concat([h[h.origin == a].assign(status=lambda d, b=b: d.to == b, to=b) for a, b in MOVES])
    long = long.rename(columns={"origin": "from", "entry": "Tstart", "time": "Tstop"})
    found, expected = js.fit(MODEL, js.Data.from_long(long, covariates="age")), js.fit(MODEL, histories(h))
    assert_allclose([found.coef, found.se()], [expected.coef, expected.se()])
    with pytest.raises(js.DataError, match="differs among the rows of one stay"):
        js.Data.from_long(long.assign(age=long.age * (long.to == 2)), covariates="age")


def yearly_causes():
    """Everyone leaves within three years, most of them in the last."""
    return js.Data.from_causes(np.repeat([1.0, 2, 3], [60, 120, 420]), np.tile([1, 2, 2], 200))


def test_efrons_jumps_of_tied_causes_add_up_as_chances():
    fit = js.fit(js.MultiState.competing_risks({1: js.Cox(), 2: js.Cox()}), yearly_causes())
    left = np.array([0.9, 0.7, 0])
    expected = np.column_stack([left, (1 - left) / 3, (1 - left) * 2 / 3])
    assert_allclose(fit.predict("occupation", [1, 2, 3]).value, expected, atol=0.002)
    assert_allclose(fit.predict("cumulative_incidence", 3).value[1:], expected[-1, 1:], atol=0.002)


def test_the_two_rules_agree_without_ties():
    h = stays(200)
    jitter = 1 + 1e-5 * h.id
    data = histories(h.assign(entry=h.entry * jitter, time=h.time * jitter))
    efron = js.MultiState(dict.fromkeys(MOVES, js.Cox()))
    found, expected = (js.fit(model, data).predict("occupation", [60, 200], {"age": 80}) for model in (efron, MODEL))
    assert_allclose([found.value, found.se], [expected.value, expected.se], rtol=1e-6)


def test_a_rule_that_heavy_ties_defeat_warns():
    breslow = js.fit(js.MultiState.competing_risks({1: js.Cox("breslow"), 2: js.Cox("breslow")}), yearly_causes())
    with pytest.warns(js.AccuracyWarning, match=r'37% of the people\. Use Cox\("efron"\)'):
        breslow.predict("occupation", 3)
    visits = js.Data(np.tile([1, 2], 50), np.arange(100) % 5 > 0, entry=np.tile([0, 1], 50), id=np.arange(100) // 2)
    with pytest.warns(js.AccuracyWarning, match=r'Use Cox\("breslow"\)'):
        js.fit(js.MultiState.recurrent(js.Cox()), visits).predict("expected_events", 2)
    assert_allclose(js.fit(js.MultiState.recurrent(js.Cox("breslow")), visits).predict("expected_events", 2).value, 1.6)


def test_a_factor_is_shared_or_chosen_by_its_name():
    data = competing(covariates="sex + C(old)")
    causes = {1: js.Cox("breslow"), 2: js.Cox("breslow")}
    chosen = dict.fromkeys([("start", 1), ("start", 2)], "sex")
    fit = js.fit(js.MultiState.competing_risks(causes, shared="sex", covariates=chosen), data)
    assert_allclose(fit.coef, 0.1931662106)  # R's coxph with one coefficient for both causes
