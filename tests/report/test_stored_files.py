"""Files of format 1, and the figures in format-1.json, were written by release b9143ae; those of 2 by a3c0f08."""

import json
import shutil
import stat
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

REFERENCE = Path(__file__).parents[1] / "reference"
THEN = json.loads((REFERENCE / "format-1.json").read_text()) | json.loads((REFERENCE / "format-2.json").read_text())
FIRST_ROWS = pd.DataFrame(js.datasets.gbsg()).head(2)


def assert_as_then(name, fit, *question):
    found = fit.predict(*question)
    now = {"coef": fit.coef, "se": fit.se(), "loglik": fit.loglik, "value": found.value, "value_se": found.se}
    for figure, value in now.items():
        assert_allclose(value, THEN[name][figure], rtol=1e-7, err_msg=figure)


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("states", ("occupation", [1, 3], {"nodes": 4})),
        ("intervals", ("survival", [1, 3], {"nodes": 4})),
        ("formula", ("survival", [1, 3], FIRST_ROWS)),
        ("time-weight", ("survival", [1, 3])),
    ],
)
def test_fits_open_whole_and_can_be_saved_again(name, question, tmp_path):
    js.save(js.load(REFERENCE / f"{name}-1.npz"), tmp_path / "again.npz")
    assert_as_then(name, js.load(tmp_path / "again.npz"), *question)


def rows_of_format_2():
    trial = pd.DataFrame(js.datasets.gbsg()).iloc[::6]
    return trial.assign(off=-np.log1p(trial.pgr) / 5, **{"node count": trial.nodes})


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("clusters", ("survival", [1, 3], rows_of_format_2().head(2))),
        ("pieces", ("survival", [1, 3], {"nodes": 4})),
        ("causes", ("occupation", [1, 3])),
        ("fixed", ("survival", [1, 3], rows_of_format_2().head(2))),
    ],
)
def test_fits_of_format_2_open_whole_and_can_be_saved_again(name, question, tmp_path):
    old = js.load(REFERENCE / f"{name}-2.npz")
    js.save(old, tmp_path / "again.npz")
    for fit in (old, js.load(tmp_path / "again.npz")):
        assert_as_then(name, fit, *question)


def test_a_bootstrap_of_format_2_opens_and_its_checkpoint_resumes(tmp_path):
    boot = js.load(REFERENCE / "bootstrap-2.npz")
    assert_as_then("bootstrap", boot.fit, "survival", [1, 3])
    assert_allclose(boot.coef, THEN["replicates"][:20], rtol=1e-12)
    path = shutil.copy(REFERENCE / "checkpoint-2.npz", tmp_path)
    resumed = js.bootstrap(boot.fit, 25, seed=3, within=rows_of_format_2().meno.to_numpy(), checkpoint=path)
    assert_allclose(resumed.coef, THEN["replicates"], rtol=1e-6)


def test_a_formula_that_was_misread_opens_with_a_warning():
    with pytest.warns(js.AccuracyWarning, match="misread"):
        fit = js.load(REFERENCE / "overflow-1.npz")
    assert_as_then("overflow", fit, "survival", [1, 3], [[2.0]])


def test_replicates_of_the_earlier_law_are_never_mixed_with_new_ones(tmp_path):
    with pytest.warns(js.AccuracyWarning, match="earlier semiparametric"):
        boot = js.load(REFERENCE / "semiparametric-1.npz")
    assert_allclose(js.fit(boot.fit.model, boot.data(7)).coef, boot.coef[7], rtol=1e-5)
    path = shutil.copy(REFERENCE / "semiparametric-checkpoint-1.npz", tmp_path)
    for count in (25, 30):
        with pytest.warns(js.AccuracyWarning, match="earlier semiparametric"):
            resumed = js.bootstrap(boot.fit, count, scheme="semiparametric", seed=3, checkpoint=path)
    assert_allclose(resumed.coef.ravel(), THEN["semiparametric"]["coef"], rtol=1e-5)
    assert not np.allclose(js.bootstrap(boot.fit, 30, scheme="semiparametric", seed=3).coef, resumed.coef)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(mode, tmp_path):
    fit, path = js.fit(js.Cox(), js.Data([1, 2, 3])), tmp_path / "fit.npz"
    js.save(fit, path)
    path.chmod(mode)
    js.save(fit, path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert js.load(path).loglik == pytest.approx(np.log(1 / 6))


@pytest.mark.filterwarnings("ignore:Inverse censoring depends on which rows")
@pytest.mark.parametrize("name", ["split-frailty-2", "split-censoring-2"])
def test_a_fit_that_splitting_had_made_wrong_opens_as_that_of_the_whole_rows(name):
    with pytest.warns(js.AccuracyWarning, match="fitted again"):
        fit = js.load(REFERENCE / f"{name}.npz")
    pieces = fit.data
    last = np.append(pieces.entry[1:] == 0, True)
    covariates = pieces.covariates[last] if pieces.names else None
    whole = js.Data(pieces.time[last], pieces.event[last], covariates=covariates, cluster=pieces.cluster[last])
    options = {"time_weight": js.time_weights.inverse_censoring(), "horizon": 2} if "censoring" in name else {}
    expected = js.fit(fit.model, whole, **options)
    assert_allclose([fit.coef, fit.se()], [expected.coef, expected.se()], rtol=1e-6)


def test_a_fit_with_a_bend_opens_with_a_word_on_its_errors():
    def hinge(s, theta):
        return theta["a"] * jnp.exp(theta["b"] * jnp.minimum(s, theta["tau"]))

    model = js.Hazard(hinge, {"a": 0.6, "b": -0.7, "tau": 2.0}, positive=("a", "tau"))
    with pytest.warns(js.AccuracyWarning, match="too small"):
        fit = js.load(REFERENCE / "bend-2.npz", model)
    assert_allclose(fit.coef, [0.52286709, -0.71263515, 1.89832862], rtol=1e-7)
