"""Single fits with robust errors, beside the Rust package survival and lifelines. A missing peer is skipped.

Run: python benchmarks/fits.py [job ...]
"""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile

import numpy as np
from workloads import (
    WEIBULL,
    as_survreg,
    beside,
    check_general,
    draw,
    fitted,
    general,
    in_turns,
    main,
    median_seconds,
    peak_gigabytes,
    seconds,
)

import jaxsurv as js

ARRAYS = """
import numpy as np
rng = np.random.default_rng(0)
life, censor = 5 * rng.weibull(1.4, 1000), np.minimum(rng.exponential(15, 1000), 12)
time, event = np.minimum(life, censor), life <= censor
"""
OURS = """
import jaxsurv as js
def hazard(s, theta):
    return theta["shape"] / theta["scale"] * (s / theta["scale"]) ** (theta["shape"] - 1)
print(js.fit(js.Hazard(hazard, {"shape": 1.0, "scale": 1.0}, positive=True), js.Data(time, event)))
"""
THEIRS = """
from lifelines import WeibullFitter
print(WeibullFitter().fit(time, event).summary)
"""


def installed(name):
    return importlib.util.find_spec(name) is not None


def large(kind, n, q):
    time, event, z = draw(n, q, effect=0.1 if q > 100 else 1)
    plain = js.ProportionalHazards(WEIBULL) if q else WEIBULL
    models = {"cox": js.Cox(), "lognormal": js.AcceleratedTime(js.families.lognormal()), "general": general(q)}
    model = models.get(kind, plain)
    first = seconds(lambda run: fitted(model, time, event, z))
    fit, peers = fitted(model, time, event, z), {"Rust": None}
    own, memory = median_seconds(lambda run: fitted(model, time, event, z)), peak_gigabytes()
    # A tenth of the wide data would have fewer events than coefficients, so those grow instead.
    other = draw(10 * n, q, effect=0.1) if q > 100 else (time[: n // 10], event[: n // 10], z[: n // 10])
    times = own, median_seconds(lambda run: fitted(model, *other), 1 if q > 100 else 7)
    growth = f"; growth for ten times the rows {max(times) / min(times):.1f}"
    if kind == "general":
        check_general(fit, time, event, z)
        fit = fitted(plain, time, event, z)
    if installed("survival"):
        import survival

        table = {"time": time, "event": event * 1} | {f"z{j}": z[:, j] for j in range(q)}
        formula = f"Surv(time, event) ~ {' + '.join(list(table)[2:]) or 1}"
        job = functools.partial(survival.coxph if kind == "cox" else survival.survreg, formula, table, robust=True)
        job = functools.partial(job, dist=kind) if kind == "lognormal" else job
        expected = fit.coef if kind == "cox" else as_survreg(fit)[:-1]
        np.testing.assert_allclose(np.ravel(job().coefficients)[: len(expected)], expected, atol=1e-5)
        jobs = {"jaxsurv": lambda run: fitted(model, time, event, z), "Rust": lambda run: job()}
        peers = in_turns({name: functools.partial(seconds, job) for name, job in jobs.items()}, 5)
        own = peers.pop("jaxsurv")
    return f"{beside(own, peers)}{growth}; first call {first:.1f} s; {memory:.2f} GB before the peer"


def small():
    samples, peer = [draw(1000 + run % 40, seed=run) for run in range(201)], None
    first = seconds(lambda run: fitted(WEIBULL, *samples[0]))
    if installed("lifelines"):
        from lifelines import WeibullFitter

        def peer(run):
            return WeibullFitter().fit(*samples[run][:2])

        np.testing.assert_allclose([peer(0).rho_, peer(0).lambda_], fitted(WEIBULL, *samples[0]).coef, rtol=1e-4)
    # In turns, so that a change in the machine's load falls on both alike.
    own, theirs = [], []
    for turn in range(10):
        own += [seconds(lambda run: fitted(WEIBULL, *samples[run]), 20 * turn + k) for k in range(1, 21)]
        theirs += [seconds(peer, 20 * turn + k) for k in range(1, 4) if peer]
    return f"{beside(np.median(own), {'lifelines': peer and np.median(theirs)})}; first call {first:.1f} s"


def whole_process():
    def timed(code, settings, turn):
        command, environment = [sys.executable, "-c", ARRAYS + code], os.environ | settings
        return seconds(lambda run: subprocess.run(command, env=environment, check=True, capture_output=True))

    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        jobs = {"jaxsurv": (OURS, {}), "with the cache": (OURS, cache), "import jax alone": ("import jax", {})}
        jobs |= {"lifelines": (THEIRS, {})} if installed("lifelines") else {}
        timers = {name: functools.partial(timed, *job) for name, job in jobs.items()}
        in_turns(timers, 1)  # fills the caches
        times = list(in_turns(timers, 7).values())
    figures = [f"{name} {value:.2f} s" for name, value in zip(jobs, times, strict=True)]
    ratios = f"{times[0] / times[-1]:.2f} and {times[1] / times[-1]:.2f} times lifelines' time"
    return "; ".join([*figures, ratios if "lifelines" in jobs else "lifelines is missing"])


if __name__ == "__main__":
    sizes = {"fit-1m": ("weibull", 10**6, 0), "fit-ph-1m": ("weibull", 10**6, 10), "fit-cox-1m": ("cox", 10**6, 10)}
    sizes |= {"fit-aft-1m": ("lognormal", 10**6, 10), "fit-general": ("general", 200_000, 10)}
    sizes |= {"fit-cox-wide": ("cox", 5000, 500)}
    jobs = {name: functools.partial(large, *size) for name, size in sizes.items()}
    main(jobs | {"small-fit": small, "first-fit": whole_process})
