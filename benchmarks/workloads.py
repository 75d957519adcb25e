"""The data, the model and the measuring that the benchmarks share."""

import platform
import resource
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js


def draw(n, q=0, seed=0, binary=False, effect=1):
    """Weibull lifetimes with q normal covariates, censored at a mean of 15 and cut at 12."""
    rng = np.random.default_rng(seed)
    z = 1.0 * (rng.random((n, q)) < 0.5) if binary else rng.normal(size=(n, q))
    life = 5 * (rng.exponential(size=n) * np.exp(-z @ np.linspace(-0.5, 0.5, q) * effect)) ** (1 / 1.4)
    censor = np.minimum(rng.exponential(15, n), 12)
    return np.minimum(life, censor), life <= censor, z


def hazard(s, theta):
    return theta["shape"] / theta["scale"] * (s / theta["scale"]) ** (theta["shape"] - 1)


WEIBULL = js.Hazard(hazard, {"shape": 1.0, "scale": 1.0}, positive=True)


def general(q):
    """A hazard whose shape depends on the covariates."""

    def shaped(s, theta, z):
        return theta["a"] * s ** theta["k"] * jnp.exp(z @ theta["beta"] + theta["g"] * z[0] * jnp.exp(-s / 3))

    return js.Hazard(shaped, {"a": 0.1, "k": 0.0, "g": 0.0, "beta": np.zeros(q)}, positive="a", covariates=True)


def check_general(fit, time, event, z):
    """No peer fits it, so a naive likelihood must agree in value, and be flat at the estimate."""
    nodes, weights = np.polynomial.legendre.leggauss(60)

    def loglik(coef):
        (a, k, g), eta = coef[:3], z @ coef[3:]
        total = event @ (np.log(a * time**k) + eta + g * z[:, 0] * np.exp(-time / 3))
        for v, weight in zip((nodes + 1) / 2, weights, strict=True):
            s = time * v**5
            total -= weight * 2.5 * v**4 * time @ (a * s**k * np.exp(eta + g * z[:, 0] * np.exp(-s / 3)))
        return total

    step = 1e-3 * np.linalg.cholesky(fit.cov("model")).sum(axis=1)
    np.testing.assert_allclose(loglik(fit.coef), fit.loglik, rtol=1e-9)
    np.testing.assert_allclose((loglik(fit.coef + step) - loglik(fit.coef - step)) / 2e-3, 0, atol=1e-4)


def fitted(model, time, event, z, intervals=False):
    """From arrays to standard errors. With `intervals`, an event at t is only known to lie in (0.8 t, 1.3 t]."""
    limits = (
        {"time": np.where(event, 0.8 * time, time), "upper": np.where(event, 1.3 * time, np.inf)} if intervals else {}
    )
    fit = js.fit(model, js.Data(**limits or {"time": time, "event": event}, covariates=z if z.size else None))
    fit.se()
    return fit


def as_survreg(fit):
    """The estimates of a Weibull or a log-normal regression in R's terms."""
    if fit.names[0] == "meanlog":
        return np.array([fit.coef[0], *fit.coef[2:], np.log(fit.coef[1])])
    shape, scale, *beta = fit.coef
    return np.array([np.log(scale), *-np.array(beta) / shape, -np.log(shape)])


def beside(own, peers):
    """Our time, the peers' (None for one that is missing), and the ratio to the faster."""
    times = {"jaxsurv": own} | peers
    parts = [f"{name} is missing" if t is None else f"{name} {1000 * t:,.1f} ms" for name, t in times.items()]
    found = [t for t in peers.values() if t is not None]
    return "; ".join(parts + [f"{min(found) / own:.2f} times the faster peer" for _ in found[:1]])


def seconds(job, run=0):
    started = time.perf_counter()
    job(run)
    return time.perf_counter() - started


def median_seconds(job, runs=5):
    """Over runs numbered from 1. Run 0 is left for compiling."""
    return statistics.median(seconds(job, run) for run in range(1, runs + 1))


def in_turns(timers, turns):
    """The median of what each `timer(turn)` returns. A change in the machine's load then falls on all alike."""
    times = [[timer(turn) for timer in timers.values()] for turn in range(1, turns + 1)]
    return dict(zip(timers, np.median(times, axis=0), strict=True))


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
