"""Picking and cutting rows, Fine and Gray's rows, and terms of a formula, against R."""

import numpy as np
import pytest
from helpers import assert_same_fit, competing, frame, from_r, gbsg, gbsg_data, weibull
from numpy.testing import assert_allclose

import jaxsurv as js


def test_picked_rows_are_the_data_of_those_rows():
    g, roles = gbsg(), {"covariates": ["age"], "strata": "grade", "cluster": "id", "weights": "w"}
    expected = js.Data.from_frame(g[g.grade > 1], time="month", event="status", **roles)
    for rows in (g.grade > 1, np.flatnonzero(g.grade > 1).tolist()):
        found = gbsg_data(**roles)[rows]
        assert found.strata_labels == (2, 3)
        assert_same_fit(*(js.fit(js.ProportionalHazards(weibull()), data) for data in (found, expected)))
    assert (len(found[-5:]), len(found[0]), np.ndim(found)) == (5, 1, 0)


def test_split_rows_give_an_effect_that_changes_with_time():
    data, expected = gbsg_data(covariates=["hormon"], entry="entry"), from_r("terms")
    rows = data.split([12, 30.5])
    assert len(rows) == expected["rows"]
    assert_same_fit(*(js.fit(js.AcceleratedTime(weibull()), own) for own in (data, rows)))
    late = js.fit(js.Cox(), rows.with_covariates({"late": rows.covariates[:, 0] * (rows.entry >= 12)}))
    assert late.names == ["hormon", "late"]
    assert_allclose([late.coef, late.se()], [expected["coef"], expected["se"]], rtol=1e-6)


@pytest.mark.parametrize("role", ["", "entry", "weights"])
def test_fine_and_gray(role):
    expected = from_r(f"fine_gray_{role}".rstrip("_"))
    fit = js.fit(js.Cox(), competing(covariates="age + male", **{role: role} if role else {}).subdistribution(1))
    assert fit.n == 1384
    assert_allclose([fit.coef, fit.se()], [expected["coef"], expected["se"]], rtol=1e-6)
    found = fit.predict("cumulative_incidence", [60, 240], {"age": 70, "male": 1})
    assert_allclose(found.value, expected["incidence"], rtol=1e-6)
    assert (found.lower < found.value).all()


def test_a_factor_or_a_natural_spline_is_one_term():
    g, expected = gbsg(), from_r("terms")
    fit = js.fit(js.Cox(), gbsg_data(covariates="C(grade) + nodes + cr(age, knots=[45, 60])"))
    assert_allclose(fit.loglik, expected["loglik"])
    test = fit.test_proportional_hazards(by_term=True)
    assert test.details["df"] == [2, 1, 3]
    assert_allclose([*test.details["χ²"], test.statistic], expected["zph"], rtol=1e-6)
    found = fit.wald_by_term("model").columns["χ²"][0], fit.wald("C(grade)", kind="model").statistic
    assert_allclose(found, expected["grade"][0], rtol=1e-6)
    assert js.fit(js.Cox(), gbsg_data(covariates="cr(age, df=3)")).converged
    assert_allclose(fit.predict("linear_predictor", covariates=g[:9]).value, fit.data.covariates[:9] @ fit.coef)


def test_a_covariate_interacts_with_the_strata():
    lung = frame("survival/cancer")
    data = js.Data.from_frame(lung, time="time", event=lung.status == 2, covariates="age * C(sex)", strata="sex")
    fit = js.fit(js.Cox(), data)
    assert_allclose(fit.se("model"), [0.01135323, 0.01933599], rtol=1e-6)  # R's coxph(~ age * strata(sex))
    found = fit.predict("linear_predictor", covariates={"age": 60, "sex": [1, 2]})
    assert_allclose(found.value, 60 * np.cumsum(fit.coef))
    assert_allclose(found.se[0], 60 * fit.se()[0])


def test_episodes_count_each_person_once_and_keep_events_at_0(tmp_path):
    g = gbsg()
    data = js.Data(g.month - 1, g.status | (g.month == 1), covariates=g[["nodes"]])
    whole, cut = (js.fit(js.Cox(), own) for own in (data, data.split([0, 12, 24]).split([6])))
    assert_same_fit(whole, cut)
    js.save(cut, tmp_path / "fit.npz")
    assert_allclose(
        *(f.predict("survival", [0, 30], average=True).value for f in (whole, js.load(tmp_path / "fit.npz")))
    )
    assert repr(js.kaplan_meier(cut.data)).split()[:9] == repr(js.kaplan_meier(data)).split()[:9]
    assert_allclose(*(js.log_rank(f.data, f.data.covariates[:, 0] > 3).details["expected"] for f in (whole, cut)))
    risks = competing(covariates="age")
    early, late = (js.fit(js.Cox(), own.subdistribution(2)) for own in (risks.unchecked(time=risks.time - 1), risks))
    assert_same_fit(early, late)
    assert_allclose(*(late.predict("survival", 99, own, average=True).value for own in (None, risks.covariates)))
