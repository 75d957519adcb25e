"""Comparing groups, and Kaplan-Meier for a paper, against R."""

import numpy as np
import pandas as pd
import pytest
from helpers import competing, frame, from_r, gbsg, gbsg_data
from numpy.testing import assert_allclose

import jaxsurv as js

G, MONTHS = gbsg(), [6, 24, 50.5, 80]


def test_log_rank():
    expected, plain = from_r("log_rank"), js.log_rank(gbsg_data(), G.grade)
    assert plain.df == 2
    assert_allclose([plain.statistic, *plain.details["expected"]], [*expected["plain"], *expected["expected"]])
    assert_allclose(js.log_rank(gbsg_data(strata="meno"), G.grade, rho=1).statistic, expected["layered"])
    full = gbsg_data(strata="meno", entry="entry", weights="w", cluster="id")
    assert_allclose(js.log_rank(full, G.grade).statistic, expected["robust"])


def test_counts_and_split_rows_are_the_same_people():
    counts = np.arange(len(G)) % 3
    counted, rows = js.Data(G.month, G.status, counts=counts, covariates=G.nodes), np.repeat(G.index, counts)
    repeated = gbsg_data(covariates=["nodes"])[rows]
    found = [js.log_rank(data, data.covariates[:, 0] > 3).statistic for data in (counted, repeated)]
    assert_allclose(*found)
    for data in (repeated, counted.split([10, 30.5])):
        one, other = (js.concordance(own, own.covariates[:, 0]) for own in (counted, data))
        assert_allclose([one.value, one.se], [other.value, other.se])


@pytest.mark.parametrize("name", ["groups", "weighted_groups"])
def test_numbers_at_risk_quantiles_and_restricted_means(name):
    roles = {} if name == "groups" else {"entry": "entry", "weights": "w", "cluster": "id"}
    curve, expected = js.kaplan_meier(gbsg_data(strata="hormon", **roles), MONTHS), from_r(name)
    assert_allclose([curve.at_risk, curve.events], [expected["at_risk"], expected["events"]])
    found, limits = curve.quantile([0.25, 0.5]), [expected[key] for key in ("quantile", "lower", "upper")]
    assert_allclose([found.value, found.lower, found.upper], np.nan_to_num(limits, nan=np.inf))
    assert_allclose(curve.rmst(60).value, expected["rmst"][:, 0])
    if name == "groups":
        mean, se = expected["rmst"].T
        assert_allclose(curve.rmst(60).se, se)
        gain = curve.rmst(60, versus=0)
        assert_allclose([gain.value, gain.se], [[0, mean[1] - mean[0]], [0, np.hypot(*se)]])


def test_the_robust_error_of_a_restricted_mean_is_the_jackknife_of_the_weights():
    rows = G[:45]

    def gain(weights):
        data = js.Data(rows.month, rows.status, entry=rows.entry, strata=rows.meno, cluster=rows.id, weights=weights)
        return js.kaplan_meier(data).rmst(12, versus=0)

    shifts = [(gain(rows.w * (1 + 1e-6 * (rows.id == k))).value - gain(rows.w).value) / 1e-6 for k in set(rows.id)]
    assert_allclose(gain(rows.w).se, np.linalg.norm(shifts, axis=0), rtol=1e-4)


@pytest.mark.parametrize("scale", ["log", "plain", "logit", "arcsin"])
def test_the_scales_of_the_limits(scale):
    curve = js.kaplan_meier(gbsg_data(), MONTHS, scale=scale)
    assert_allclose([curve.lower, curve.upper], from_r("scales")[scale])


def test_a_curve_prints_a_line_for_each_group_in_the_users_order():
    arm = pd.Categorical(["b", "b", "b", "a", "a"], ["b", "a"])
    data = js.Data([1, 2, 3, 4, 9], [1, 1, 1, 0, 0], strata=arm)
    head, first, second = repr(js.kaplan_meier(data)).splitlines()
    assert head.split() == ["group", "n", "events", "median", "lower", "upper"]
    assert first.split()[:4] == ["b", "3", "3", "2.000"]
    assert "not reached" in second
    assert repr(js.kaplan_meier(data, [2, 5])).count("beyond follow-up") == 1
    with pytest.warns(js.AccuracyWarning, match="follow-up of 'a' ends at 9"):
        js.kaplan_meier(data).rmst(10)


def test_a_median_on_a_flat_is_its_middle():
    assert js.kaplan_meier(js.Data([1, 2, 4, 8])).quantile(0.5).value == 3


def test_grays_test():
    r, expected = frame("survival/mgus2"), from_r("gray")
    assert_allclose([js.gray_test(competing(), r.id % 3, cause).statistic for cause in (1, 2)], expected["plain"])
    found = [js.gray_test(competing(strata="old"), r.sex, cause, rho=1).statistic for cause in (1, 2)]
    assert_allclose(found, expected["layered"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda data: js.log_rank(data, [1, 1, 1]), "one group only"),
        (lambda data: js.log_rank(data, [1, 2]), "2 values but there are 3 rows"),
        (lambda data: js.log_rank(data, [1, 2, None]), "is missing"),
        (lambda data: js.log_rank(js.Data([1, 2], strata=[1, 2]), [1, 2]), "cannot be compared"),
        (lambda data: js.gray_test(data, [1, 1, 2], 1), "not competing risks"),
        (lambda data: js.kaplan_meier(data).quantile(50), "between 0 and 1"),
        (lambda data: js.kaplan_meier(data).rmst(1, versus="x"), "no group 'x'"),
        (lambda data: js.concordance(data, [1, 2]), "2 values but there are 3 rows"),
        (lambda data: js.concordance(js.Data([1, 2], [0, 1]), [1, 2]), "no pair"),
        (lambda data: js.brier_score(data, [0.5] * 3, 3), "do not reach the time 3"),
        (lambda data: js.brier_score(data, [0.5] * 3, [1, 2]), "has shape"),
        (lambda data: js.brier_score(data, [2] * 3, 1), "outside 0 to 1"),
        (lambda data: data[[5]], "Pick rows"),
        (lambda data: competing().subdistribution(7), "causes are 1 and 2"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(js.DataError, match=words):
        call(js.Data([1, 2, 3], [1, 1, 0]))


def test_a_group_that_is_alone_in_its_stratum_adds_no_degree_of_freedom():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        group = rng.integers(0, 3, 150)
        time = np.ceil(10 * rng.exponential(1 + group))
        found = js.log_rank(js.Data(time, strata=group == 2), group)
        assert found.df == 1
        assert_allclose(found.statistic, js.log_rank(js.Data(time[group < 2]), group[group < 2]).statistic)
        with pytest.raises(js.DataError, match="cannot be compared"):
            js.log_rank(js.Data(time, strata=group), group)
