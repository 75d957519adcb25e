"""How often the goodness-of-fit test rejects a Weibull at the 5% level: when it is right, and when it is not.

Run: python benchmarks/goodness_of_fit.py [data sets]
"""

import sys

import numpy as np
from workloads import WEIBULL

import jaxsurv as js

ROWS = 300


def weibull(rng, z):
    return 5 * (rng.exponential(size=ROWS) * np.exp(-0.5 * z)) ** (1 / 1.4)


def lognormal(rng, z):
    return 4 * np.exp(0.9 * rng.normal(size=ROWS))


def bathtub(rng, z):
    return np.minimum(40 * rng.weibull(0.7, ROWS), 7 * rng.weibull(3, ROWS))


def rejections(truth, regression, kind, runs):
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(runs):
        z = rng.normal(size=ROWS) * regression
        life, censor = truth(rng, z), np.minimum(rng.exponential(15, ROWS), 12)
        data = js.Data(np.minimum(life, censor), life <= censor, covariates=z if regression else None)
        fit = js.fit(js.ProportionalHazards(WEIBULL) if regression else WEIBULL, data)
        rejected += np.array([fit.goodness_of_fit(kind=each).p < 0.05 for each in kind])
    return rejected / runs


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
    kinds = ("model", "robust")
    for truth, regression, count in [
        (weibull, 0, runs),
        (weibull, 1, runs),
        (lognormal, 0, runs // 6),
        (bathtub, 0, runs // 6),
    ]:
        shares = rejections(truth, regression, kinds, count)
        figures = [
            f"{k} {100 * p:.1f}% ± {100 * np.sqrt(p * (1 - p) / count):.1f}" for k, p in zip(kinds, shares, strict=True)
        ]
        print(f"{truth.__name__}{' regression' * regression}, {count} data sets: {', '.join(figures)}", flush=True)
