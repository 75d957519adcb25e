"""Multi-state predictions from Cox transitions, and the long format."""

import numpy as np
import pandas as pd
import pytest
from helpers import frame, from_r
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
