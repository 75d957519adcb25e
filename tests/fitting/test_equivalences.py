"""Every form of model, on every kind of data that it takes, changes with the data only as it must."""

import re
import zlib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import weibull, weibull_hazard
from numpy.testing import assert_allclose

import jaxsurv as js

N = 90


def general(s, theta, z):
    return weibull_hazard(s, theta) * jnp.exp(theta["u"] * z["u"] + theta["v"] * z["v"])


FORMS = {
    "one": weibull(),
    "proportional": js.ProportionalHazards(weibull()),
    "accelerated": js.AcceleratedTime(weibull()),
    "closed": js.AcceleratedTime(js.families.lognormal()),
    "general": js.Hazard(
        general, {"shape": 1, "scale": 1, "u": 0, "v": 0}, positive=("shape", "scale"), covariates=True
    ),
    "linked": js.Regression(weibull(), {"scale": ["u", "v"], "shape": ["v"]}),
    "frailty": js.Frailty(js.ProportionalHazards(weibull())),
    "fixed": js.ProportionalHazards(weibull()),
    "splines": js.Regression(js.families.royston_parmar(k=1, scale="odds"), {"gamma0": ["u", "v"]}),
    "cox": js.Cox("breslow"),
    "states": js.MultiState.competing_risks({1: js.ProportionalHazards(weibull()), 2: js.AcceleratedTime(weibull())}),
}
KINDS = ("plain", "delayed", "stratified", "intervals", "background", "truncated")
EXACT_ONLY = ("cox", "states", "frailty", "splines")
CASES = [(form, kind) for form in FORMS for kind in KINDS if form not in EXACT_ONLY or kind in KINDS[:3]]


def columns_of(form, kind, rng):
    u, v = rng.normal(size=N), 1.0 * (rng.random(N) < 0.5)
    life, end = rng.weibull(1.5, N) * np.exp(0.3 * u - 0.3 * v), rng.uniform(1, 4, N)
    if form == "frailty":
        life *= rng.gamma(1, 1, N // 3).repeat(3) ** (-1 / 1.5) / 2
    time, event = np.minimum(life, end), life <= end
    columns = {"time": time, "event": event, "u": u, "v": v, "cluster": np.arange(N), "weights": np.ones(N)}
    if kind == "delayed":
        columns |= {"entry": time * rng.uniform(0, 0.5, N), "weights": rng.uniform(0.5, 2, N)}
    if kind == "stratified":
        columns |= {"strata": np.arange(N) % 2, "offset": rng.normal(size=N) / 5, "time": np.ceil(time * 20) / 20}
    if kind == "intervals":
        columns |= {"time": 0.8 * time, "upper": np.where(event, time * rng.uniform(0.8, 1.5, N), np.inf)}
    if kind == "background":
        columns["background"] = rng.uniform(0, 0.2, N)
    if kind == "truncated":
        columns["truncation"] = time + rng.uniform(0.5, 4, N)
    if form == "frailty":
        columns |= {"cluster": np.arange(N) // 3, "weights": columns["weights"][::3].repeat(3)}
    return columns | ({"to": 1 + np.arange(N) // 2 % 2} if form == "states" else {})


def figures(form, columns, unit=1.0, shift=0.0, factor=1.0):
    """What must stay: the estimates with both errors, and a prediction with both, in the original units."""
    columns = dict(columns)
    z, new = {"u": columns.pop("u"), "v": columns.pop("v")}, {"u": 0.5 * factor + shift, "v": 1.0}
    fixed = {"v": 0.4} if form == "fixed" else None
    fit = js.fit(FORMS[form], js.Data(**columns, covariates=None if form == "one" else z), fixed=fixed)
    assert fit.converged, fit.message
    roles = {"strata": 1, "offset": 0.1} if "strata" in columns else {}
    question = ("occupation" if form == "states" else "survival", 0.9 * unit, None if form == "one" else new)
    curves = [fit.predict(*question, **roles, kind=kind) for kind in ("robust", "model")]
    names = np.array([re.split("[.:]", name)[-1].split("[")[0] for name in fit.names])
    table = np.stack([fit.coef, fit.se(), fit.se("model")]) * np.where(names == "u", factor, 1)
    table[:, names == "scale"] /= unit
    table[0, names == "meanlog"] -= np.log(unit)
    table[:, names == "gamma0"] = 0  # It follows the unit in a way of its own, which the prediction checks.
    kept = table[:, ~np.isin(names, ["scale", "meanlog"])] if shift else table
    return kept, np.array([curves[0].value, curves[0].se, curves[1].se]), names


def some(columns, rows):
    return {name: column[rows] for name, column in columns.items()}


def joined(first, second):
    return {name: np.concatenate([first[name], second[name]]) for name in first}


def split(columns, rng):
    start = columns.get("entry", np.zeros(N))
    cut = start + (columns["time"] - start) * rng.uniform(0.1, 0.9, N)
    columns = columns | {"id": np.arange(N)} if "cluster" in columns else columns
    early = columns | {"entry": start, "time": cut, "event": np.zeros(N, bool)}
    return joined(early | ({"upper": np.full(N, np.inf)} if "upper" in columns else {}), columns | {"entry": cut})


@pytest.mark.filterwarnings("ignore:The baseline is that at")
@pytest.mark.parametrize(("form", "kind"), CASES)
def test_changes_that_change_nothing(form, kind):
    rng = np.random.default_rng(zlib.crc32(f"{form} {kind}".encode()))
    columns, unit, factor = columns_of(form, kind, rng), 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-4, 4)
    *expected, names = figures(form, columns)

    def check(what, changed, expected=expected, **units):
        for found, wanted in zip(figures(form, changed, **units), expected[:2], strict=False):
            assert_allclose(found, wanted, rtol=2e-6, atol=1e-8, err_msg=what)

    check("row order", some(columns, rng.permutation(N)))
    check("split rows", split(columns, rng))
    idle = columns_of(form, kind, rng) | {"weights": np.zeros(N), "cluster": N + np.arange(N)}
    check("rows of weight 0", joined(columns, some(idle, slice(9))))
    powers = {"time": 1, "entry": 1, "upper": 1, "truncation": 1, "background": -1}
    check(
        "unit of time",
        {name: v * unit ** powers[name] if name in powers else v for name, v in columns.items()},
        unit=unit,
    )
    check("scaled covariate", columns | {"u": columns["u"] * factor}, factor=factor)
    # The general form is the user's own function of z, so nothing can centre it for them.
    shift = 7.0 if form == "general" else rng.choice([-2000.0, 2000.0])
    level = np.isin(names, ["scale", "meanlog"])
    check(
        "shifted covariate", columns | {"u": columns["u"] + shift}, [expected[0][:, ~level], expected[1]], shift=shift
    )
    counts = 1 + (rng.random(N) < 0.15)
    alone = {name: column for name, column in columns.items() if name != "cluster" or form == "frailty"}
    check("counts", alone | {"counts": counts}, figures(form, some(alone, np.repeat(np.arange(N), counts))))
