"""How often 95% bootstrap intervals cover the least false rate of a constant hazard.

The truth is Weibull with scale 1 and shape 1 (the model is right) or 2 (it is wrong). Censoring is
exponential with mean 3, cut at 2.

Run: python benchmarks/interval_coverage.py [data sets, by default 500]
"""

import sys
import warnings

import numpy as np
from scipy import integrate

import jaxsurv as js

SCHEMES = ("nonparametric", "bayesian", "parametric")
METHODS = ("percentile", "basic", "normal", "studentized", "bca")
REPLICATES = 399


def least_false_rate(shape):
    """Expected events over expected exposure."""
    events = integrate.quad(lambda s: shape * s ** (shape - 1) * np.exp(-(s**shape) - s / 3), 0, 2)[0]
    return events / integrate.quad(lambda s: np.exp(-(s**shape) - s / 3), 0, 2)[0]


def coverage(shape, n, count):
    rng, target = np.random.default_rng([shape, n]), least_false_rate(shape)
    hits = np.zeros((len(SCHEMES), len(METHODS)))
    for seed in range(count):
        life, censor = rng.weibull(shape, n), np.minimum(rng.exponential(3, n), 2)
        fit = js.fit(js.families.exponential(), js.Data(np.minimum(life, censor), life <= censor), horizon=2)
        for j, scheme in enumerate(SCHEMES):
            boot = js.bootstrap(fit, REPLICATES, seed=seed, scheme=scheme, progress=False)
            lower, upper = np.array([boot.interval(method=method)[0] for method in METHODS]).T
            hits[j] += (lower <= target) & (target <= upper)
    return hits / count


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    print(f"Monte Carlo error at 95%: {100 * np.sqrt(0.95 * 0.05 / count):.1f} points\n")
    print("| Model | n | Scheme | " + " | ".join(METHODS) + " |\n" + "| --- " * (3 + len(METHODS)) + "|")
    for shape, label in ((1, "right"), (2, "wrong")):
        for n in (30, 300):
            for scheme, row in zip(SCHEMES, coverage(shape, n, count), strict=True):
                print(
                    f"| {label} | {n} | {scheme} | " + " | ".join(f"{100 * share:.1f}" for share in row) + " |",
                    flush=True,
                )
