"""How often 95% intervals cover in small samples, and the level of the likelihood ratio test under a wrong model.

The target is the least false value: the true one, or under a wrong model the fit to 500,000 rows. A data set whose
fit does not converge is left out, and counted.

Run: python benchmarks/small_samples.py [data sets, by default 2000]
"""

import multiprocessing
import sys
import warnings

import numpy as np

import jaxsurv as js

KINDS = ("model", "robust", "corrected")
WEIBULL, CONSTANT = js.families.weibull(), js.families.exponential()
FORMS = {"proportional": js.ProportionalHazards, "Cox": lambda _: js.Cox(), "accelerated": js.AcceleratedTime}


def censored(rng, life, z, **roles):
    end = rng.exponential(3, len(life))
    return js.Data(np.minimum(life, end), life <= end, covariates=z, **roles)


def weibull_lives(rng, eta, shape=1.5):
    return (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / shape)


def right(rng, n):
    z = rng.normal(size=(n, 4))
    return censored(rng, weibull_lives(rng, z @ [0, 0.3, -0.3, 0.5]), z)


def lognormal(rng, n):
    z = rng.normal(size=(n, 4))
    return censored(rng, np.exp(0.8 * rng.normal(size=n) - z @ [0, 0.2, -0.2, 0.35]), z)


def falling(rng, n, shape=0.7):
    z = rng.normal(size=(n, 1))
    return censored(rng, weibull_lives(rng, 0.5 * z[:, 0], shape), z)


def clusters(rng, n):
    z, frailty = rng.normal(size=(2, n // 15)).repeat(15, axis=1)
    return censored(rng, weibull_lives(rng, 0.5 * z + 0.5 * frailty), z, cluster=np.arange(n) // 15)


def level(size):
    def draw(rng, n):
        z = np.column_stack([rng.normal(size=n), np.arange(n) % 150 < size])
        return censored(rng, weibull_lives(rng, z @ [0.5, 0.5]), z)

    return draw


def matched(size):
    def draw(rng, n):
        z = rng.normal(size=(n // size, size))
        case = np.arange(size) == (0.5 * z + rng.gumbel(size=z.shape)).argmax(axis=1)[:, None]
        return js.Data(np.ones(z.size), case.ravel(), covariates=z.ravel(), strata=np.arange(z.size) // size)

    return draw


def weighted(rng, n):
    z = rng.normal(size=(n, 2))
    return censored(rng, weibull_lives(rng, z @ [0.3, 0.5]), z, weights=10 ** rng.random(n))


# The data, their rows, the baseline, and the true log hazard ratio if the model is right.
DESIGNS = {
    "40 rows, 4 covariates": (right, 40, WEIBULL, 0.5),
    "the same with log-normal lives": (lognormal, 40, WEIBULL, None),
    "60 rows, a constant hazard for a falling one": (falling, 60, CONSTANT, None),
    "8 clusters of 15": (clusters, 120, WEIBULL, None),
    **{f"a level with {size} of 150 rows": (level(size), 150, WEIBULL, 0.5) for size in (8, 3, 1)},
}
JOBS = [(name, form) for name in DESIGNS for form in FORMS]
DESIGNS |= {
    "50 matched pairs": (matched(2), 100, None, 0.5),
    "40 matched triples": (matched(3), 120, None, 0.5),
    "60 rows, weights from 1 to 10": (weighted, 60, WEIBULL, 0.5),
    "a predicted survival at 40 rows": (right, 40, WEIBULL, 0.5),
}
JOBS += [(name, "Cox" if "matched" in name else "proportional") for name in list(DESIGNS)[7:]]


def coverage(name, form, count):
    (draw, n, baseline, truth), hits, rng = DESIGNS[name], [], np.random.default_rng(1)
    model = FORMS[form](baseline)
    if truth is None:
        truth = js.fit(model, draw(rng, 499_995)).coef[-1]
    elif form == "accelerated":
        truth /= -1.5
    for _ in range(count):
        if (fit := js.fit(model, draw(rng, n))).converged and "predicted" in name:
            curves = [fit.predict("survival", 0.7, [0, 0, 0, 1], kind=kind) for kind in KINDS]
            hits.append([c.lower <= np.exp(-(0.7**1.5) * np.exp(truth)) <= c.upper for c in curves])
        elif fit.converged:
            hits.append([np.prod(fit.interval(kind=kind)[-1] - truth) <= 0 for kind in KINDS])
    return f"| {name} | {form} | {len(hits):,} | " + " | ".join(f"{100 * c:.1f}" for c in np.mean(hits, axis=0)) + " |"


def test_level(shape, count):
    """A constant hazard for a Weibull one at 300 rows, with two covariates that have no effect."""
    rng, model, rejected = np.random.default_rng(2), js.ProportionalHazards(CONSTANT), []
    for _ in range(count):
        data = falling(rng, 300, shape)
        more = js.Data(data.time, data.event, covariates=np.column_stack([data.covariates, rng.normal(size=(300, 2))]))
        fits = js.fit(model, data), js.fit(model, more)
        rejected.append([js.likelihood_ratio(*fits, kind).p < 0.05 for kind in KINDS])
    return f"With shape {shape}, the test rejects: " + ", ".join(
        f"{k} {100 * r:.1f}%" for k, r in zip(KINDS, np.mean(rejected, axis=0), strict=True)
    )


def run(job):
    with warnings.catch_warnings(action="ignore"):
        return test_level(*job) if len(job) == 2 else coverage(*job)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(f"Monte Carlo error at 95%: {100 * np.sqrt(0.95 * 0.05 / count):.1f} points\n")
    print("| Design | Form | Fits | " + " | ".join(KINDS) + " |\n" + "| --- " * 6 + "|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for line in pool.imap(run, [*((*job, count) for job in JOBS), (0.7, count), (2.0, count)]):
            print(line, flush=True)
