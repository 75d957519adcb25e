"""2,000 nonparametric replicates, beside R's survival and the Rust package survival. A missing peer is skipped.

Run: python benchmarks/bootstrap.py [job ...]
"""

import contextlib
import functools
import subprocess
import tempfile
from pathlib import Path

import jax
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
    seconds,
)

import jaxsurv as js
from jaxsurv.resampling.bootstrap import refits_of

REPLICATES, TURNS = 2000, 5


def in_r(kind, time, event, z, expected, turn):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        np.savetxt(path, np.column_stack([time, event, z]), delimiter=",")
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, kind, str(REPLICATES), str(turn)]
        elapsed, *coef = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    np.testing.assert_allclose(coef, expected, atol=1e-6)
    return elapsed


def in_rust(kind, time, event, z, expected, turn):
    from survival import validation

    if kind == "interval":
        raise ImportError("It takes no intervals.")

    if kind == "cox":
        job = functools.partial(validation.bootstrap_cox_ci, time.tolist(), event.astype(int).tolist(), z.tolist())
    else:
        design = np.column_stack([np.ones(len(z)), z]).tolist()
        job = functools.partial(validation.bootstrap_survreg_ci, time.tolist(), (1.0 * event).tolist(), design, kind)
    np.testing.assert_allclose(job(n_bootstrap=10, seed=0).coefficients, expected, atol=1e-4)
    return seconds(lambda run: job(n_bootstrap=REPLICATES, seed=run), turn)


def _last_count(plan, extra, draw, own):
    return draw[-1] + draw[0]


def drawing_alone(fit):
    """The floor: the same batches and threads, with the weights drawn but nothing fitted."""
    source = refits_of(js.bootstrap(fit, 1)).replicates

    def job(run):
        with jax.enable_x64(True):
            source.gather(_last_count, None, np.arange(REPLICATES), None, np.empty(REPLICATES))

    job(0)
    return median_seconds(job, 9)


def workload(kind, n, q, shaped=False):
    """The arrays, our model, the peers' model, and our job."""
    arrays, plain = draw(n, q, binary=shaped and q == 2), js.ProportionalHazards(WEIBULL) if q else WEIBULL
    plain = {"cox": js.Cox("breslow"), "lognormal": js.AcceleratedTime(js.families.lognormal())}.get(kind, plain)
    model = general(q) if shaped else plain

    def ours(run):
        return js.bootstrap(fitted(model, *arrays, kind == "interval"), REPLICATES, seed=run).se()

    return arrays, model, plain, ours


def growth(kind, n, q, shaped=False):
    times = []
    for *_, ours in (workload(kind, rows, q, shaped) for rows in (n, 10 * n)):
        ours(0)
        times.append(median_seconds(ours, 1 if shaped and q > 2 else 3))
    return f"{times[0]:.3g} s, and {times[1]:.3g} s for ten times the rows: {times[1] / times[0]:.1f}"


def compare(kind, n, q, shaped=False):
    """A hazard that is `shaped` by the covariates is timed beside the peers' Weibull regression."""
    (arrays, model, plain, ours), intervals = workload(kind, n, q, shaped), kind == "interval"
    first, fit = seconds(ours), fitted(model, *arrays, intervals)
    np.testing.assert_allclose(ours(0), fit.se(), rtol=0.1)
    if shaped:
        check_general(fit, *arrays)
        fit = fitted(plain, *arrays)
    runs = 1 if shaped and q > 2 else 3
    timers = {"jaxsurv": lambda turn: median_seconds(lambda run: ours(runs * turn + run), runs)}
    for name, peer in (("R", in_r), ("Rust", in_rust)):
        timer = functools.partial(peer, kind, *arrays, fit.coef if kind == "cox" else as_survreg(fit))
        with contextlib.suppress(ImportError, FileNotFoundError, subprocess.CalledProcessError):
            timer(0)
            timers[name] = timer
    peers = {"R": None, "Rust": None} | in_turns(timers, TURNS)
    own, floor = peers.pop("jaxsurv"), drawing_alone(fit)
    return f"{beside(own, peers)}; drawing alone {1000 * floor:.0f} ms; first call, with compilation, {first:.1f} s"


if __name__ == "__main__":
    sizes = {
        "boot-1k": ("weibull", 1000, 0),
        "boot-10k": ("weibull", 10_000, 0),
        "boot-ph": ("weibull", 2000, 5),
        "boot-cox": ("cox", 2000, 5),
        "boot-aft": ("lognormal", 2000, 5),
        "boot-interval": ("interval", 2000, 5),
        "boot-general": ("weibull", 2000, 5, True),
        "boot-groups": ("weibull", 2000, 2, True),
    }
    jobs = {name: functools.partial(compare, *size) for name, size in sizes.items()}
    main(jobs | {f"{name}-growth": functools.partial(growth, *sizes[name]) for name in list(sizes)[4:]})
