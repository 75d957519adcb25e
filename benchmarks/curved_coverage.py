"""How often 95% intervals cover at 2,000 rows, for hazards whose logarithm is not linear in their parameters.

Each model is right, and is fitted with the defaults from a start that is not the truth. Lives are drawn by inverting
a cumulative hazard that is summed here, on 20,000 steps. A data set whose fit does not converge is left out.

Run: python benchmarks/curved_coverage.py [data sets, by default 1000] [designs, by default all]
"""

import multiprocessing
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsurv as js

ROWS = 2000
KINDS = ("robust", "corrected")
# Follow-up ends at a time that is uniform between these, and survival is predicted at the last.
FIRST_END, LAST_END, PREDICTED_AT = 4.0, 14.0, 5.0
EDGES = np.linspace(0, LAST_END, 20_001)


def hump(s, theta, xp=jnp):
    return theta["a"] * s ** theta["k"] / (1 + (s / theta["m"]) ** 2)


def cure(s, theta, xp=jnp):
    """A share is cured, and the others' lives are log-logistic."""
    odds = (s / theta["scale"]) ** theta["shape"]
    return (1 - theta["cured"]) * theta["shape"] * odds / s / (1 + odds) / (1 + theta["cured"] * odds)


def bend(s, theta, xp=jnp):
    return theta["a"] * xp.exp(theta["b"] * xp.minimum(s, theta["tau"]))


class Design(NamedTuple):
    hazard: Callable
    truth: dict
    start: dict
    options: dict


DESIGNS = {
    "hump": Design(hump, {"a": 0.015, "k": 0.9, "m": 8.0}, {"a": 0.03, "k": 0.5, "m": 5.0}, {"positive": ("a", "m")}),
    "cure": Design(
        cure,
        {"cured": 0.4, "shape": 1.6, "scale": 1.5},
        {"cured": 0.2, "shape": 1.0, "scale": 1.0},
        {"positive": ("shape", "scale"), "bounds": {"cured": (0, 1)}},
    ),
    "bend": Design(
        bend, {"a": 0.6, "b": -0.7, "tau": 2.0}, {"a": 0.4, "b": -0.4, "tau": 1.5}, {"positive": ("a", "tau")}
    ),
}


def covered(name, seeds):
    """For each fit that converged, whether each kind's interval covers the survival, and any bend's time."""
    warnings.simplefilter("ignore")
    design = DESIGNS[name]
    model = js.Hazard(design.hazard, design.start, **design.options)
    steps = design.hazard((EDGES[:-1] + EDGES[1:]) / 2, design.truth, np) * np.diff(EDGES)
    cumulative = np.append(0, np.cumsum(steps))
    survival = np.exp(-np.interp(PREDICTED_AT, EDGES, cumulative))
    hits = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        life = np.interp(rng.exponential(size=ROWS), cumulative, EDGES, right=np.inf)
        end = rng.uniform(FIRST_END, LAST_END, ROWS)
        fit = js.fit(model, js.Data(np.minimum(life, end), life <= end))
        if not fit.converged:
            continue
        curves = [fit.predict("survival", PREDICTED_AT, kind=kind) for kind in KINDS]
        hits.append([curve.lower <= survival <= curve.upper for curve in curves])
        if "tau" in design.truth:
            limits = [fit.interval(kind=kind)[fit.names.index("tau")] for kind in KINDS]
            hits[-1] += [lower <= design.truth["tau"] <= upper for lower, upper in limits]
    return hits


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(f"Monte Carlo error at 95%: {100 * np.sqrt(0.95 * 0.05 / count):.1f} points\n")
    print("| Design | Quantity | Fits | " + " | ".join(KINDS) + " |\n" + "| --- " * 5 + "|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in sys.argv[2:] or DESIGNS:
            parts = pool.starmap(covered, [(name, seeds) for seeds in np.array_split(np.arange(count), 8)])
            hits = np.array([hit for part in parts for hit in part])
            for quantity, shares in zip(
                ("survival at 5", "the bend's time"), hits.mean(axis=0).reshape(-1, 2), strict=False
            ):
                cells = " | ".join(f"{100 * share:.1f}" for share in shares)
                print(f"| {name} | {quantity} | {len(hits):,} | {cells} |", flush=True)
