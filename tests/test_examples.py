"""The examples run, and show what they say that they show."""

import re
import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[1]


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
