"""Fine and Gray's rows between the events, which a parametric model and an effect by period read."""

import numpy as np
import pytest
from helpers import assert_maximum, assert_same_fit, competing
from numpy.testing import assert_allclose

import jaxsurv as js


@pytest.mark.parametrize("delayed", [False, True])
def test_a_hazard_is_integrated_against_the_chance_of_being_observed(delayed):
    rng = np.random.default_rng(0)
    z = rng.normal(size=150)
    cause = rng.choice([0, 1, 2], 150)
    time = np.where(cause == 1, rng.integers(1, 7, 150), rng.integers(1, 15, 150))
    entry = (time // 2) * (rng.random(150) < 0.3) * delayed
    # With whole times the weight is constant in each year: Y / Ŝ(t−), over its value at the competing event.
    years = np.arange(1, 15)
    at_risk = (entry[:, None] < years) & (years <= time[:, None])
    ending = (time[:, None] == years) & (cause[:, None] > 0)
    observed = at_risk.sum(axis=0) / np.append(1, np.cumprod(1 - ending.sum(axis=0) / at_risk.sum(axis=0))[:-1])
    weights = at_risk + (cause[:, None] == 2) * (years > time[:, None]) * observed / observed[time - 1, None]

    def loglik(coef):
        shape, scale = coef[0] * np.exp(coef[2] * z), coef[1]
        gains = np.diff((np.arange(15) / scale) ** shape[:, None])
        return (cause == 1) @ np.log(shape / time * (time / scale) ** shape) - (weights * gains).sum()

    rows = js.Data.from_causes(time, cause, entry=entry, covariates={"z": z}).subdistribution(1)
    assert_maximum(loglik, js.fit(js.Regression(js.families.weibull(), {"shape": ["z"]}), rows))


def test_abridged_rows_serve_cox_alone(tmp_path, monkeypatch):
    risks = competing(covariates="age")
    exact = js.fit(js.Cox(), risks.subdistribution(1))
    monkeypatch.setattr("jaxsurv.data.fine_gray.MOST_EXACT_ROWS", 1000)
    abridged = js.fit(js.Cox(), risks.subdistribution(1))
    assert len(abridged.data) < len(exact.data) == len(risks.subdistribution(1, exact=True))
    assert_same_fit(abridged, exact)
    js.save(abridged, tmp_path / "fit.npz")
    with pytest.raises(js.ModelError, match="exact=True"):
        js.fit(js.ProportionalHazards(js.families.weibull()), js.load(tmp_path / "fit.npz").data.split([60]))


def test_an_effect_by_period_is_made_after_the_rows():
    def by_period(data):
        rows = data.split([60])
        return rows.with_covariates({"late": rows.covariates[:, 0] * (rows.entry >= 60)})

    risks = competing(covariates="age")
    fit = js.fit(js.Cox("breslow"), by_period(risks.subdistribution(1)))
    assert_allclose(fit.coef, [0.0190, -0.0543], atol=3e-4)  # cmprsk's crr with a step at 60 months
    with pytest.warns(UserWarning, match="keep their last values"):
        by_period(risks).subdistribution(1)
    assert_same_fit(*(js.fit(js.Cox(), own.subdistribution(1)) for own in (risks.split([60]), risks)))
