"""Comparing, saving and plotting."""

import functools
import json
import os
import pickle
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import exponential, gbsg, gbsg_data, sample, weibull, weibull_hazard, weibull_mle
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv import archive

plt.switch_backend("agg")
REFERENCE = Path(__file__).parents[1] / "reference"


@functools.cache
def plain():
    return js.fit(weibull(), js.Data(*sample()))


@functools.cache
def resampled():
    return js.bootstrap(plain(), 200, seed=4)


def test_compare_ranks_the_fits_and_goes_on_after_a_failure():
    time, event = sample()
    models = {
        "constant": exponential(),
        "<b>": weibull(),
        "twins": js.Hazard(lambda s, t: t[0] * t[1], np.ones(2), positive=True),
        "negative": js.Hazard(lambda s, t: t, -1.0),
    }
    table = js.compare(models, js.Data(time, event))
    frame = table.to_frame()
    assert list(frame.index) == ["<b>", "constant", "twins", "negative"]
    assert list(frame["converged"]) == [True, True, False, False]
    rate, events = event.sum() / time.sum(), event.sum()
    loglik, effective = events * (np.log(rate) - 1), ((event - rate * time) ** 2).sum() / events
    expected = [1, effective, loglik, 2 - 2 * loglik, np.log(200) - 2 * loglik, 2 * effective - 2 * loglik]
    assert_allclose(frame.loc["constant"].iloc[:6].astype(float), expected, rtol=1e-8)
    assert "cannot be told apart" in table
    assert "<b>" not in table._repr_html_()


def test_compare_refuses_likelihoods_of_different_things():
    time, event = sample()
    assert len(js.compare(plain(), js.fit(weibull(), js.Data(time[::-1], event[::-1]))).columns["AIC"]) == 2
    for other in (js.fit(weibull(), js.Data(time[1:], event[1:])), js.fit(weibull(), plain().data, horizon=8)):
        with pytest.raises(js.DataError, match="different data"):
            js.compare([plain(), other])
    with pytest.raises(js.ModelError, match="partial likelihood"):
        js.compare(plain(), js.fit(js.Cox(), js.Data(time, event, covariates=np.cos(np.arange(200)))))

    def cox(strata):
        return js.fit(js.Cox(), js.Data(time, event, covariates=np.cos(np.arange(200)), strata=strata))

    odd = np.arange(200) % 2
    assert np.ptp(js.compare(cox(odd), cox(1 - odd)).columns["AIC"]) < 1e-9
    with pytest.raises(js.ModelError, match="same strata"):
        js.compare(cox(odd), cox(time > np.median(time)))


def test_a_fit_of_a_user_s_hazard_needs_that_hazard_again(tmp_path):
    js.save(plain(), path := tmp_path / "fit.npz")
    again = js.load(path, weibull(2.0, 3.0))
    assert str(again) == str(plain())
    assert_array_equal(again.influence(), plain().influence())
    with pytest.raises(js.ModelError, match="Pass it again"):
        js.load(path)
    with pytest.raises(js.ModelError, match="log-likelihood at the stored estimate"):
        js.load(path, js.Hazard(lambda s, t: 1.01 * weibull_hazard(s, t), weibull().init, positive=True))
    for other in (exponential(), js.Hazard(weibull_hazard, weibull().init)):
        with pytest.raises(js.ModelError, match="same names, order and bounds"):
            js.load(path, other)


def test_a_bootstrap_comes_back_whole_from_a_file_and_from_pickle(tmp_path):
    js.save(resampled(), tmp_path / "boot")
    for again in (js.load(tmp_path / "boot", weibull()), pickle.loads(pickle.dumps(resampled()))):
        assert_array_equal(again.interval(method="bca"), resampled().interval(method="bca"))
        assert_array_equal(again.data(7).time, resampled().data(7).time)


def test_a_formula_and_its_labels_come_back_and_its_code_is_not_run(tmp_path):
    frame = gbsg().assign(stage=lambda g: g.grade.map({1: "I", 2: "II", 3: "III"}), id=lambda g: "é" + g.id.astype(str))
    roles = {"time": "month", "event": "status", "cluster": "id", "strata": "meno"}
    fit = js.fit(js.Cox(), js.Data.from_frame(frame, covariates="np.log(age) + C(stage)", **roles))
    js.save(fit, path := tmp_path / "fit")
    again = js.load(path)
    assert_array_equal(again.data.encode(frame[:3]), fit.data.covariates[:3])
    assert_array_equal(again.data.cluster_labels, fit.data.cluster_labels)
    assert (str(again), again.data.strata_labels) == (str(fit), (0, 1))
    js.save(js.fit(js.Cox(), js.Data.from_frame(frame, covariates="{age.rank()} + C(stage)", **roles)), path)
    with pytest.raises(js.DataError, match="never run from a file"):
        js.load(path)
    assert js.load(path, formula="{age.rank()} + C(stage)").converged


def test_a_formula_s_context_is_checked_and_binned_levels_are_known_again(tmp_path):
    frame = gbsg().assign(band=lambda g: pd.cut(g.age, [0, 50, 100]))
    data = js.Data.from_frame(
        frame, time="month", event="status", covariates="log(size) + band", context={"log": np.log2}
    )
    js.save(js.fit(js.Cox(), data), path := tmp_path / "fit")
    with pytest.raises(js.DataError, match="context="):
        js.load(path)
    assert_array_equal(js.load(path, context={"log": np.log2}).data.encode(frame[:5]), data.covariates[:5])


def test_every_built_in_model_and_weight_has_a_recipe_that_makes_it_again():
    from jaxsurv.report.stored_models import model_from, time_weight_from

    f, data = js.families, js.Data(*sample())
    simple = [getattr(f, name)() for name in f.__all__ if name not in ("sum_of", "mixture_cure")]
    for model in (
        *simple,
        js.AcceleratedTime(f.mixture_cure(f.sum_of(f.spline(), late=f.weibull()))),
        js.Cox("breslow"),
    ):
        model = model.adapt(data)
        again = model_from(json.loads(json.dumps(model.recipe)), "", None)
        assert (repr(again), getattr(again, "breaks", 0)) == (repr(model), getattr(model, "breaks", 0))
    w = js.time_weights
    weight = w.window(1, np.inf) * w.kernel(2, 1, "biweight") * w.inverse_at_risk() * w.inverse_censoring()
    assert repr(time_weight_from(json.loads(json.dumps(weight.recipe)))) == repr(weight)


def test_files_of_format_version_1_open():
    fit = js.load(REFERENCE / "fit-1.npz")
    assert fit.names == [
        "shape[0]",
        "shape[1]",
        "scale[0]",
        "scale[1]",
        "np.log(age)",
        "C(grade)[T.2]",
        "C(grade)[T.3]",
    ]
    fresh = js.fit(
        js.ProportionalHazards(js.families.weibull()), gbsg_data(covariates="np.log(age) + C(grade)", strata="meno")
    )
    assert_allclose([fit.coef, fit.se()], [fresh.coef, fresh.se()], rtol=1e-6)
    assert_array_equal(fit.data.encode({"age": 50, "grade": 3}), [[np.log(50), 0, 1]])
    boot = js.load(REFERENCE / "bootstrap-1.npz", weibull())
    assert_allclose(boot.coef[3], weibull_mle(boot.data(3).time, boot.data(3).event), rtol=1e-6)


def test_a_truncated_foreign_or_newer_file_is_named_as_such(tmp_path, monkeypatch):
    js.save(plain(), path := tmp_path / "fit")
    whole = path.read_bytes()
    for content, message in ((whole[: len(whole) // 2], "truncated"), (b"time,event\n", "not a file that jaxsurv")):
        path.write_bytes(content)
        with pytest.raises(js.DataError, match=message):
            js.load(path, weibull())
    with pytest.raises(js.DataError, match="holds a checkpoint"):
        js.load(REFERENCE / "checkpoint-1.npz")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        js.save(plain(), path)
    with pytest.raises(js.DataError, match="Upgrade"):
        js.load(path, weibull())


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        js.save(plain(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.gcf().canvas.draw()
    plt.close("all")


def test_the_survival_plot_shows_the_fit_over_kaplan_meier(ax):
    assert js.plot.survival(plain(), ax=ax, label="$5 a^b^c$") is ax
    (fitted, steps), (shape, scale) = ax.get_lines(), plain().coef
    assert_allclose(fitted.get_ydata(), np.exp(-((fitted.get_xdata() / scale) ** shape)), rtol=1e-8)
    assert_allclose(steps.get_ydata()[1:-1], js.kaplan_meier(plain().data).value)


@pytest.mark.parametrize("width", [3.0, 6.4])
def test_a_long_label_is_wrapped_to_stay_inside_the_axes(width, ax):
    label = "a label of very many words, " * 6 + "end"
    ax.figure.set_figwidth(width)
    legend = js.plot.survival(plain(), ax=ax, label=label).get_legend()
    ax.figure.canvas.draw()
    assert ax.bbox.x0 <= legend.get_window_extent().x0 < legend.get_window_extent().x1 <= ax.bbox.x1
    assert legend.get_texts()[0].get_text().split() == label.split()


def test_kaplan_meier_can_be_drawn_alone(ax):
    curve = js.kaplan_meier(js.Data([1, 2, 3, 4, 5], [1, 1, 0, 1, 0], strata=list("aaabb")))
    first, second = js.plot.survival(curve, ax=ax).get_lines()
    assert_allclose(first.get_data(), [[0, 1, 2, 3], [1, 2 / 3, 1 / 3, 1 / 3]])
    assert second.get_label() == "b"


def test_the_hazard_plot_has_a_local_estimate_near_a_right_model(ax):
    fitted, local = js.plot.hazard(plain(), ax=ax).get_lines()
    assert_allclose(local.get_ydata()[10:40], np.interp(local.get_xdata(), *fitted.get_data())[10:40], rtol=0.35)


def test_the_influence_plot_labels_the_furthest_units(ax):
    js.plot.influence(plain(), outliers=3, ax=ax)
    furthest = np.argsort(-(plain().influence(sphered=True) ** 2).sum(axis=1))[:3]
    assert [label.get_text() for label in ax.texts] == [*map(str, furthest)]


def test_the_forest_plot_shows_ratios(ax):
    fit = js.fit(js.Cox(), gbsg_data())
    js.plot.forest(fit, ax=ax, kind="robust")
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], np.exp(fit.interval()))
    assert ax.get_xscale() == "log"


def test_the_bootstrap_plot_and_the_ellipse_show_both_kinds_of_error(ax):
    peaks = [line.get_ydata().max() for line in js.plot.bootstrap(resampled(), "scale", ax=ax).get_lines()]
    assert_allclose(peaks, [0.39894 / plain().se(kind)[1] for kind in ("robust", "model")], rtol=1e-3)
    robust = js.plot.ellipse(resampled()).get_lines()[0]
    assert_allclose(np.ptp(robust.get_xdata()) / 2, np.sqrt(5.9915) * plain().se()[0], rtol=1e-3)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "jaxsurv\[plot\]"'):
        js.plot.forest(plain())
