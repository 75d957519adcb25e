"""The concordance against R, and the Brier score against its definition."""

import numpy as np
import pytest
from helpers import from_r, gbsg, gbsg_data
from numpy.testing import assert_allclose

import jaxsurv as js


def test_concordance():
    full = gbsg_data(strata="meno", entry="entry", weights="w", cluster="id")
    for name, data in (("plain", gbsg_data()), ("full", full)):
        found = js.concordance(data, gbsg().nodes)
        assert_allclose([found.value, found.se], from_r("concordance")[name])


def test_the_brier_score_written_out():
    data, times = gbsg_data(weights="w"), np.array([12, 24, 50.5])
    survival, (t, d, w) = js.fit(js.Cox(), data).predict("survival", times, data), (data.time, data.event, data.weights)

    def uncensored(limit):
        steps = [1 - w[(t == u) & ~d].sum() / w[(t > u) | ((t == u) & ~d)].sum() for u in np.unique(t[t <= limit])]
        return np.prod(steps)

    before = np.array([uncensored(own - 0.5) for own in t])
    errors = [
        np.where(t > at, (1 - S) ** 2 / uncensored(at), d * S**2 / before)
        for at, S in zip(times, survival.value.T, strict=True)
    ]
    expected = np.average(errors, axis=1, weights=w)
    assert_allclose(js.brier_score(data, survival, times).value, expected)
    assert_allclose(js.brier_score(data, survival.value[:, 1], 24).value, expected[1])
    assert_allclose(js.integrated_brier_score(data, survival, times).value, np.trapezoid(expected, times) / 38.5)


def test_a_prediction_of_something_else_is_refused():
    fit = js.fit(js.Cox(), data := gbsg_data())
    for quantity, at in (("survival", [24, 12]), ("cumulative_incidence", [12, 24])):
        with pytest.raises(js.DataError, match="Pass one of survival"):
            js.brier_score(data, fit.predict(quantity, at, data), [12, 24])
    with pytest.raises(js.DataError, match="no risk"):
        js.concordance(data, fit.predict("survival", 12, data))


def test_an_infinite_risk_ranks_like_any_other_and_a_missing_one_is_refused():
    data = js.Data([1, 2, 3, 4, 5], [1, 1, 1, 0, 0])
    # Of the nine pairs, only that of the second and third rows is in the wrong order.
    assert js.concordance(data, [np.inf, 1, 2, -np.inf, -np.inf]).value == pytest.approx(8 / 9)
    with pytest.raises(js.DataError, match="risk is missing"):
        js.concordance(data, [3, 1, 2, np.nan, 0])
