"""Every remedy that a message spells out as code is run.

Each line of remedies.txt has a call that fails and, after the arrow, the calls that its message advises.
"""

import ast
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import regression, weibull

import jaxsurv as js

TIME, EVENT, Z = regression(80)
SMALL = {"t": [1.0, 2, 3], "status": [1, 2, 2], "cause": [0, 1, 2], "gap": [1, None, 2], "up": [2, 3, None]}
NAMES = {name: getattr(js, name) for name in js.__all__} | {"np": np, "pd": pd, "pl": pl, "jnp": jnp, "jax": jax}
NAMES |= {"time": TIME, "event": EVENT, "z": Z, "model": weibull(), "latest": 12, "small": pd.DataFrame(SMALL)}
NAMES |= {"plain": js.Data(TIME, EVENT), "data": js.Data(TIME, EVENT, covariates=Z), "jaxsurv": js}
NAMES |= {"causes": js.Data.from_causes(TIME, EVENT * (1 + Z[:, 1])), "origin": "start", "to": 1}
NAMES |= {
    "frame": pd.DataFrame({"t": TIME, "d": EVENT, "age": Z[:, 0], "a": TIME, "b": Z[:, 1], "stage": ["I", "II"] * 40})
}
NAMES |= {
    "fn": lambda s, theta: theta,
    "init": 0.1,
    "grid": js.Grid.between(0, 12),
    "theta": {"shape": 1.0, "scale": 4.0},
}
NAMES |= {"read": lambda formula, **more: js.Data.from_frame(NAMES["frame"], time="t", covariates=formula, **more)}
NAMES |= {"own": lambda fn, **more: js.fit(js.Hazard(fn, 0.5, **{"positive": True} | more), NAMES["plain"])}

NAMES["SMALL"] = SMALL
CASES = [line.split(" -> ") for line in (Path(__file__).parent / "remedies.txt").read_text().splitlines()]


def advised(message):
    """The functions and the arguments that a message writes as code."""
    return {*re.findall(r"\b[A-Za-z_]\w*[(=]", message)}


@pytest.mark.parametrize(("failing", "mended"), CASES, ids=[failing[:60] for failing, _ in CASES])
def test_the_remedy_works(failing, mended, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, Warning)) as caught:
        exec(failing, dict(NAMES))
    assert any(piece in mended for piece in advised(str(caught.value)))
    with warnings.catch_warnings(action="error"):
        exec(mended, dict(NAMES))


def test_every_remedy_in_the_source_has_a_case():
    messages = []
    for path in Path(js.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings]
        messages += [text for text in texts if isinstance(text, str) and text.count(" ") > 3 and "<div" not in text]
    assert advised(" ".join(messages)) - advised(" ".join(mended for _, mended in CASES)) == set()
