"""Test and time the bootstrap on whatever device JAX finds, and print a table to send to the maintainers.

Run, in a clone: pip install ".[test]" && python benchmarks/device.py
"""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

TESTS = [
    "resampling/test_bootstrap.py",
    "resampling/test_devices.py",
    "inference/test_solve.py",
    "prediction/test_pure.py",
]
REPLICATES = 2000


def tested():
    """In one process at a time, since each takes most of a GPU's memory. So this one has not imported JAX yet."""
    root = Path(__file__).parents[1]
    for name in TESTS:
        command = [sys.executable, "-m", "pytest", "-q", "-n0", "--tb=line", root / "tests" / name]
        done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
        yield name, done.returncode == 0, (done.stdout or done.stderr).strip().splitlines()


def timed():
    import jax
    from workloads import WEIBULL, draw, fitted, general, median_seconds

    import jaxsurv as js

    devices = jax.local_devices()
    print(f"\n{len(devices)} × {devices[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}, ", end="")
    print(f"Python {platform.python_version()}, jaxsurv {js.__version__}\n")
    print(f"| {REPLICATES:,} replicates | Rows | First call | Later calls | Converged | Miss of a refit, in errors |")
    print("| --- " * 6 + "|")
    jobs = {
        "Weibull": (WEIBULL, 1000, 0),
        "Weibull, larger": (WEIBULL, 10_000, 0),
        "Proportional hazards": (js.ProportionalHazards(WEIBULL), 2000, 5),
        "Cox": (js.Cox("breslow"), 2000, 5),
        "Accelerated time": (js.AcceleratedTime(js.families.lognormal()), 2000, 5),
        "Any hazard of z": (general(5), 2000, 5),
    }
    for name, (model, n, q) in jobs.items():
        fit, started = fitted(model, *draw(n, q)), time.perf_counter()
        boot = js.bootstrap(fit, REPLICATES, progress=False)
        first = time.perf_counter() - started
        later = median_seconds(lambda run, fit=fit: js.bootstrap(fit, REPLICATES, seed=run, progress=False), 3)
        miss = abs((js.fit(model, boot.data(0)).coef - boot.coef[0]) / fit.se()).max()
        print(
            f"| {name} | {n:,} | {first:.1f} s | {1000 * later:,.0f} ms | {boot.converged.sum():,} | {miss:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    print("| Tests | Outcome |\n| --- | --- |")
    failures = []
    for name, passed, lines in tested():
        print(f"| {name} | {lines[-1]} |", flush=True)
        failures += [] if passed else lines[-20:]
    timed()
    sys.exit("\n".join(failures) or 0)
