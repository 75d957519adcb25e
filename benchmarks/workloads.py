"""The data, the model and the measuring that the benchmarks share."""

import platform
import resource
import statistics
import subprocess
import sys
import time

import jax
import numpy as np

import jaxsurv as js


def draw(n, q=0, seed=0):
    """Weibull lifetimes with q normal covariates, censored at a mean of 15 and cut at 12."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, q))
    life = 5 * (rng.exponential(size=n) * np.exp(-z @ np.linspace(-0.5, 0.5, q))) ** (1 / 1.4)
    censor = np.minimum(rng.exponential(15, n), 12)
    return np.minimum(life, censor), life <= censor, z


def hazard(s, theta):
    return theta["shape"] / theta["scale"] * (s / theta["scale"]) ** (theta["shape"] - 1)


WEIBULL = js.Hazard(hazard, {"shape": 1.0, "scale": 1.0}, positive=True)


def fitted(model, time, event, z):
    """From arrays to standard errors."""
    fit = js.fit(model, js.Data(time, event, covariates=z if z.size else None))
    fit.se()
    return fit


def as_survreg(fit):
    """The estimates of a Weibull regression in R's terms."""
    shape, scale, *beta = fit.coef
    return np.array([np.log(scale), *-np.array(beta) / shape, -np.log(shape)])


def beside(own, peers):
    """Our time, the peers' (None for one that is missing), and the ratio to the faster."""
    times = {"jaxsurv": own} | peers
    parts = [f"{name} is missing" if t is None else f"{name} {1000 * t:,.1f} ms" for name, t in times.items()]
    found = [t for t in peers.values() if t is not None]
    return "; ".join(parts + [f"{min(found) / own:.1f} times the faster peer" for _ in found[:1]])


def seconds(job, run=0):
    started = time.perf_counter()
    job(run)
    return time.perf_counter() - started


def median_seconds(job, runs=5):
    """Over runs numbered from 1. Run 0 is left for compiling."""
    return statistics.median(seconds(job, run) for run in range(1, runs + 1))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)


def main(jobs):
    """Run the jobs that are named, or all. Each has a process of its own, so that its peak memory is its own."""
    names = sys.argv[1:] or list(jobs)
    if len(names) == 1:
        print(f"{names[0]}: {jobs[names[0]]()}; peak memory {peak_gigabytes():.2f} GB", flush=True)
        return
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()}", flush=True)
    for name in names:
        subprocess.run([sys.executable, sys.argv[0], name], check=True)
