"""Frailty, Royston-Parmar and covariates on a shape: their times, and the coverage of a coefficient under frailty.

Run: python benchmarks/models.py [speed or coverage]
"""

import multiprocessing
import subprocess
import sys
import time
import warnings

import numpy as np

import jaxsurv as js

WEIBULL = js.ProportionalHazards(js.families.weibull())
COLD = """
import time, jaxsurv as js
data = js.Data.from_frame(js.datasets.gbsg(), time="rfstime", event="status", covariates="C(grade)")
started, fit = time.perf_counter(), js.fit(js.Regression(js.families.gengamma(), dict.fromkeys({}, "grade")), data)
fit.se("robust")
print(time.perf_counter() - started)
"""


def families(rng, n, covariates, size, law="gamma"):
    z, cluster = rng.normal(size=(n, covariates)), np.arange(n) // size
    frailty = rng.gamma(2, 0.5, n) if law == "gamma" else rng.lognormal(-np.log(1.5) / 2, np.log(1.5) ** 0.5, n)
    risk = frailty[cluster] * np.exp(z @ np.linspace(0.5, -0.5, covariates))
    life, end = 5 * (rng.exponential(size=n) / risk) ** (1 / 1.4), np.minimum(rng.exponential(15, n), 12)
    return {"time": np.minimum(life, end), "event": life <= end, "covariates": z, "cluster": cluster}


def median_time(job, runs):
    times = []
    for _ in range(runs + 1):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return np.median(times[1:])


def speed():
    import pandas as pd
    from lifelines import CoxPHFitter

    columns = families(np.random.default_rng(0), 100_000, 5, 4)
    alone = columns | {"cluster": None}
    for name, own in (("shared", columns), ("individual", alone)):
        plain, frail = (
            median_time(lambda model=model, own=own: js.fit(model, js.Data(**own)).se(), 7)
            for model in (WEIBULL, js.Frailty(WEIBULL))
        )
        print(f"Gamma frailty, {name}: {frail:.3f} s over {plain:.3f} s without it: {frail / plain:.1f}")
    columns = alone
    frame = pd.DataFrame(columns["covariates"]).add_prefix("z").assign(t=columns["time"], d=columns["event"])
    spline, peer = js.families.royston_parmar(k=2), CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=4)
    theirs = median_time(lambda: peer.fit(frame, "t", "d"), 1)
    for model in (js.ProportionalHazards(spline), js.Regression(spline, {"gamma0": frame.columns[:5]})):
        np.testing.assert_allclose(js.fit(model, js.Data(**columns)).coef[4:], peer.params_["beta_"][:5], atol=2e-3)
        ours = median_time(lambda model=model: js.fit(model, js.Data(**columns)).se(), 5)
        print(f"{model.title}: {ours:.3f} s, lifelines {theirs:.1f} s: {theirs / ours:.0f}")
    odds = js.Regression(js.families.royston_parmar(scale="odds"), {"gamma0": frame.columns[:5]})
    print(f"{odds.title}: {median_time(lambda: js.fit(odds, js.Data(**columns)).se(), 5):.3f} s")
    one, both = (
        float(subprocess.check_output([sys.executable, "-c", COLD.format(n)])) for n in (["mu"], ["mu", "sigma"])
    )
    print(f"A first generalised gamma with a covariate on sigma too: {both:.2f} s over {one:.2f} s: {both / one:.2f}")


def coverage(law, count=1000):
    rng, hits = np.random.default_rng(1), []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(count):
            fit = js.fit(js.Frailty(WEIBULL, law), js.Data(**families(rng, 400, 2, 4, law)))
            hits.append([np.prod(fit.interval(kind=kind)[2] - 0.5) <= 0 for kind in ("model", "robust", "corrected")])
    return f"{law}, {count} data sets: model, robust and corrected cover {100 * np.mean(hits, axis=0)}"


if __name__ == "__main__":
    if "coverage" not in sys.argv:
        speed()
    if "speed" not in sys.argv:
        with multiprocessing.get_context("spawn").Pool() as pool:
            print(*pool.map(coverage, ["gamma", "lognormal"]), sep="\n")
