"""This version's time over another's, on the jobs whose ratios to a peer depend too much on the machine to compare.

Run: BESIDE=folder python benchmarks/versions.py [job ...], where the folder holds the other version of jaxsurv.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from workloads import WEIBULL, draw, fitted, in_turns, main, seconds

import jaxsurv as js

TURNS = 21
PROPORTIONAL = js.ProportionalHazards(WEIBULL)


def bootstrap(model, n, q):
    arrays = draw(n, q)
    return lambda run: js.bootstrap(fitted(model, *arrays), 2000, seed=run).se()


def fit(model, n, q, samples=1):
    arrays = [draw(n + seed, q, seed) for seed in range(samples)]
    return lambda run: fitted(model, *arrays[run % samples])


def reweighted_solves():
    jax.config.update("jax_enable_x64", True)
    (time, event, z), grid = draw(10_000, 3), js.Grid.between(0, 12)
    solve = jax.jit(
        jax.vmap(lambda w: js.solve(PROPORTIONAL, js.Data(time, event, covariates=z, weights=w), grid).coef)
    )
    weights = np.random.default_rng(0).exponential(size=(32, len(time)))
    return lambda run: np.asarray(solve(weights))


# What makes each job, and how often it runs in a turn.
JOBS = {
    "boot-1k": (functools.partial(bootstrap, WEIBULL, 1000, 0), 5),
    "boot-10k": (functools.partial(bootstrap, WEIBULL, 10_000, 0), 5),
    "boot-ph": (functools.partial(bootstrap, PROPORTIONAL, 2000, 5), 5),
    "boot-cox": (functools.partial(bootstrap, js.Cox("breslow"), 2000, 5), 5),
    "fit-1m": (functools.partial(fit, WEIBULL, 10**6, 0), 3),
    "fit-ph-1m": (functools.partial(fit, PROPORTIONAL, 10**6, 10), 1),
    "fit-cox-1m": (functools.partial(fit, js.Cox(), 10**6, 10), 1),
    "small-fit": (functools.partial(fit, WEIBULL, 1000, 0, samples=40), 40),
    "reweighted-solves": (reweighted_solves, 1),
}


def serve(name):
    """Take a turn for each line of input."""
    make, runs = JOBS[name]
    job = make()
    for turn, _ in enumerate(sys.stdin):
        print(np.median([seconds(job, runs * turn + run) for run in range(runs)]), flush=True)


def take_turn(process, turn):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(name):
    here, timers = Path(__file__).resolve().parent, {}
    command = [sys.executable, "-c", f"import versions; versions.serve({name!r})"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tempfile.gettempdir()}
    with contextlib.ExitStack() as stack:
        for side, folder in (("own", here.parent), ("other", Path(os.environ["BESIDE"]).resolve())):
            environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{here}"}
            process = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
            timers[side] = functools.partial(take_turn, process)
        in_turns(timers, 1)  # compiles
        own, other = in_turns(timers, TURNS).values()
    return f"{1000 * own:,.1f} ms, beside {1000 * other:,.1f} ms: {own / other:.2f} times as long"


if __name__ == "__main__":
    if not Path(os.environ.get("BESIDE") or os.devnull, "jaxsurv").is_dir():
        sys.exit("Set BESIDE to a folder that holds another version of jaxsurv, such as a git worktree.")
    main({name: functools.partial(compare, name) for name in JOBS})
