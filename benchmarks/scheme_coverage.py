"""How often 95% intervals from the schemes with a step baseline cover the least false coefficient.

The hazard is 2s exp(η) with z standard normal, and censoring is exponential with mean 2. The target is the fit to
two million rows.

Run: python benchmarks/scheme_coverage.py [data sets, by default 300]
"""

import sys

import numpy as np

import jaxsurv as js

ROWS, REPLICATES = 500, 199
METHODS = ("percentile", "basic", "normal", "studentized", "bca")
CONSTANT = js.ProportionalHazards(js.families.exponential())
# The model, η, and the step to which times are rounded up.
DESIGNS = {
    "the baseline": (CONSTANT, lambda z: 0.7 * z, 0),
    "nothing but tied times": (js.Cox(), lambda z: 0.7 * z, 0.25),
    "the relative risk": (js.Cox(), lambda z: abs(z) + 0.5 * z, 0),
}


def fitted(design, n, seed):
    (model, eta, step), rng = DESIGNS[design], np.random.default_rng([n, seed])
    z = rng.normal(size=n)
    life, censor = np.sqrt(rng.exponential(size=n) / np.exp(eta(z))), rng.exponential(2, n)
    life, censor = (np.ceil(times / step) * step if step else times for times in (life, censor))
    return js.fit(model, js.Data(np.minimum(life, censor), life <= censor, covariates=z))


def coverage(design, scheme, count):
    target, hits = fitted(design, 2_000_000, 0).coef[-1], np.zeros(len(METHODS))
    for seed in range(count):
        fit = fitted(design, ROWS, seed)
        boot = js.bootstrap(fit, REPLICATES, seed=seed, scheme=scheme, covariates="resampled", progress=False)
        lower, upper = np.array([boot.interval(method=method)[-1] for method in METHODS]).T
        hits += (lower <= target) & (target <= upper)
    return hits / count


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print(f"Monte Carlo error at 95%: {100 * np.sqrt(0.95 * 0.05 / count):.1f} points\n")
    print("| What is wrong | Scheme | " + " | ".join(METHODS) + " |\n" + "| --- " * (2 + len(METHODS)) + "|")
    for design in DESIGNS:
        for scheme in ("semiparametric", "smooth"):
            shares = " | ".join(f"{100 * share:.1f}" for share in coverage(design, scheme, count))
            print(f"| {design} | {scheme} | {shares} |", flush=True)
