"""The examples and the manual run, and show what they say that they show."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

ROOT = Path(__file__).parents[1]
PAGES = list((ROOT / "docs").glob("*.md"))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_quickstart_and_the_readme(capsys):
    assert run("quickstart")["boot"].converged.sum() == 10_000
    assert "peaks at 1.84 years" in capsys.readouterr().out
    code, shown = re.search(
        r"```python\n(.*?)```\s*```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    ).groups()
    exec(code, {})
    table = [line for line in shown.splitlines() if "Integration error" not in line]
    assert set(table) <= set(capsys.readouterr().out.splitlines())


def test_hazard_ratios():
    trial = run("hazard_ratios")["trial"]
    assert_allclose((trial["influence"] ** 2).mean(), 5)
    assert trial.loc[trial["influence"].idxmax(), "nodes"] > 20


def test_neural_hazard():
    found = run("neural_hazard")
    assert found["loss"](found["theta"], found["held_out"]) < found["before"] - 0.03
    assert found["scores"]["network"] < found["scores"]["Cox"] + 0.01 < 0.2


@pytest.mark.usefixtures("optimised")
def test_follow_up():
    found = run("follow_up")
    assert found["last"] < found["first"] - 1
    loss, step = found["loss"], np.float32(0.05)
    assert_allclose(loss(2 + 0 * step)[1], (loss(2 + step)[0] - loss(2 - step)[0]) / (2 * step), rtol=0.02)


def test_learned_penalty():
    found = run("learned_penalty")
    best = found["log_strength"]
    assert np.argmin([found["loss"](best + shift)[0] for shift in (-0.5, 0, 0.5)]) == 1


def test_coverage_study(capsys):
    assert run("coverage_study")["found"].converged.all()
    robust, model = map(float, re.findall(r"covers ([\d.]+)%", capsys.readouterr().out))
    assert 93.5 < robust < 96.5
    assert model < 92


def test_wrong_models():
    table = run("wrong_models")["table"]
    distances = table.groupby(["truth", "model"])["distance"].first().unstack()
    assert (distances["exponential"] >= distances.max(axis=1)).all()
    assert table["model coverage"].min() < 93


def test_predictions():
    found = run("predictions")
    assert found["fits"]["Weibull"].goodness_of_fit().p < 0.001 < 0.1 < found["fit"].goodness_of_fit().p
    assert (found["gain"].lower > 0).all()
    assert Path("predictions.png").stat().st_size > 10_000


def test_paper(capsys):
    found = run("paper")
    assert_allclose([found["test"].statistic, found["score"].value], [10.32674, 0.6471], atol=1e-4)  # as in R
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 100
    assert "ph.ecog: 2" in printed
    assert re.search(r"Women +365.0", printed)
    assert [line.get_xdata()[-1] for line in found["a"].get_lines()[:2]] == [1022, 965]
    assert {"At risk", "138", "90"} <= {text.get_text() for text in found["a"].texts}
    smooth = found["c"].get_lines()[-1].get_ydata()
    assert_allclose(smooth.mean(), found["fit"].coef[1])


def test_illness_death():
    found = run("illness_death")
    assert found["boot"].converged.all()
    fitted, observed = (line.get_ydata()[:100] for line in found["ax"].get_lines()[:2])
    assert_allclose(fitted, observed, atol=0.04)


@pytest.mark.parametrize("page", [path.name for path in sorted(PAGES) if "```python" in path.read_text("utf-8")])
def test_the_code_in_the_manual_runs(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S):
        exec(code, names)
    assert names["js"] is js


def test_the_manual_names_everything_public_and_its_links_lead_somewhere():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [*js.__all__, *js.plot.__all__, *(name for kind in (js.Fit, js.Bootstrap) for name in dir(kind))]
    assert [name for name in public if name[0] != "_" and not re.search(rf"[`.]{name}\b", reference)] == []
    for page in (ROOT / "README.md", *PAGES):
        for target, section in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
            assert not section or f"# {section}\n" in re.sub(
                r"(?<!#) ", "-", (page.parent / target).read_text("utf-8").lower()
            )
    assert all(f"docs/{page.name}" in (ROOT / "README.md").read_text("utf-8") for page in PAGES)
