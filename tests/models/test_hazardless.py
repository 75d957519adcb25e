"""The model of "Adding a kind of model" in the manual, which is only a likelihood."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import regression

import jaxsurv as js

TIME, EVENT, Z = regression(80)
DATA = js.Data(TIME, EVENT, covariates=Z)


@pytest.fixture(scope="module")
def fit():
    page = (Path(__file__).parents[2] / "docs" / "code.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)\ntrial = ", page, re.DOTALL)[1], names)
    return js.fit(names["LogLinear"](), DATA)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict("survival", 2, [0, 1]),
        lambda fit: fit.residuals(),
        lambda fit: fit.goodness_of_fit(),
        lambda fit: fit.baseline(),
        lambda fit: fit.influence(kind="expected"),
        lambda fit: js.likelihood_ratio(js.fit(fit.model, DATA.without_covariates()), fit),
        lambda fit: js.bootstrap(fit, 2, scheme="parametric"),
        lambda fit: js.simulate(fit.model, fit.theta, covariates=Z),
        lambda fit: js.predict(fit.model, fit.theta, "survival", 2.0, Z, grid=js.Grid.between(0, 9)),
        lambda fit: js.fit(js.Frailty(fit.model), DATA),
        lambda fit: js.fit(fit.model, DATA, time_weight=js.time_weights.window(0, 2)),
        lambda fit: js.fit(fit.model, js.Data.from_intervals(TIME, TIME + 1)),
        lambda fit: js.fit(js.MultiState.recurrent(fit.model), DATA).predict("expected_events", 2, [0, 1]),
    ],
)
def test_what_needs_a_hazard_is_refused_by_name(fit, call):
    with pytest.raises(js.ModelError, match="RatesForm gives only a likelihood"):
        call(fit)


def test_its_bic_counts_the_units(fit):
    assert js.compare(fit).columns["BIC"][0] == pytest.approx(-2 * fit.loglik + 3 * np.log(80))
