"""Fits whose answers come from R's survival and flexsurv, or from quadrature of each row."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import frame

import jaxsurv as js

CASES = json.loads((Path(__file__).parents[1] / "reference" / "cases.json").read_text())


def case_data(spec):
    spec = dict(spec)
    table = pd.DataFrame(spec.pop("rows")) if "rows" in spec else frame(spec.pop("source"))
    if "where" in spec:
        table = table.query(spec.pop("where"))
    covariates = {name: table.eval(text) for name, text in spec.pop("covariates", {}).items()}
    return js.Data(**{name: table.eval(text) for name, text in spec.items()}, covariates=covariates or None)


def case_model(spec):
    if spec["form"] == "cox":
        return js.Cox(ties=spec["ties"])
    if "family" in spec:
        return getattr(js.families, spec["family"])()
    functions = {name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "where")}

    def hazard(s, theta, z=None):
        return eval(spec["hazard"], functions | theta | (z or {}) | {"s": s})

    model = js.Hazard(
        hazard, spec["init"], positive=spec["positive"], breaks=spec.get("breaks", ()), covariates="reads" in spec
    )
    wrapper = {"ph": "ProportionalHazards", "aft": "AcceleratedTime"}.get(spec["form"])
    return getattr(js, wrapper)(model) if wrapper else model


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    options = {"horizon": case.get("horizon")}
    if "time_weight" in case:
        options["time_weight"] = getattr(js.time_weights, case["time_weight"])()
    fit = js.fit(case_model(case["model"]), case_data(case["data"]), **options)
    expect, tolerance = case["expect"], case["tolerance"]
    assert fit.converged
    assert fit.names == expect["names"]
    np.testing.assert_allclose((fit.coef - expect["coef"]) / fit.se(), 0, atol=tolerance)
    found = {"se_robust": fit.se(), "se_model": fit.se("model"), "loglik": fit.loglik}
    for name in found.keys() & expect.keys():
        np.testing.assert_allclose(found[name], expect[name], rtol=tolerance, err_msg=name)
