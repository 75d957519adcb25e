"""What one thing costs beside another: more rows, more replicates, new lifetimes, a gradient.

Run: python benchmarks/costs.py [job ...]
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from workloads import WEIBULL, draw, fitted, hazard, main, median_seconds, peak_gigabytes, seconds

import jaxsurv as js

GENERAL = js.Hazard(
    lambda s, theta, z: hazard(s, theta) * jnp.exp(z @ theta["beta"]),
    {"shape": 1.0, "scale": 1.0, "beta": np.zeros(10)},
    positive=("shape", "scale"),
    covariates=True,
)


def growing(small, large):
    """From the time and the peak memory of a job, and of ten times that job."""
    return f"{small[0]:.3g} s and {large[0]:.3g} s, a growth of {large[0] / small[0]:.1f}; {small[1]:.2f} GB at first"


def growth():
    """One fit in the general form with robust errors and 10 covariates, at 100,000 and at 1,000,000 rows."""
    found = []
    for n in (100_000, 1_000_000):
        arrays = draw(n, 10)
        np.testing.assert_allclose(fitted(GENERAL, *arrays).coef[-1], 0.5, atol=0.02)
        found.append((median_seconds(lambda run, arrays=arrays: fitted(GENERAL, *arrays), 1), peak_gigabytes()))
    return growing(*found)


def replicates():
    """The usual 2,000 replicates of 1,000 rows, and ten times as many."""
    fit = fitted(WEIBULL, *draw(1000))
    js.bootstrap(fit, 10)
    found = [
        (median_seconds(lambda run, n=n: js.bootstrap(fit, n, seed=run)), peak_gigabytes()) for n in (2000, 20_000)
    ]
    return growing(*found)


def loop(count, constant):
    """The memory in use along a loop of fits, each with a new lambda: the same formula, or one with a new constant."""
    held = []
    for k in range(count):
        factor = 1 + k / count if constant else 1.0
        model = js.Hazard(lambda s, theta, factor=factor: factor * hazard(s, theta), WEIBULL.init, positive=True)
        fitted(model, *draw(1000 + k % 40, seed=k))
        if (k + 1) % (count // 5) == 0:
            held.append(f"{k + 1} fits {1000 * peak_gigabytes():.0f} MB")
    return ", ".join(held)


def million_replicates():
    fit = fitted(WEIBULL, *draw(1000))
    return f"{seconds(lambda run: js.bootstrap(fit, 1_000_000).interval()):.1f} s with compilation"


def parametric():
    fit, times = fitted(WEIBULL, *draw(1000)), []
    for scheme in ("nonparametric", "parametric"):
        js.bootstrap(fit, 10, scheme=scheme)
        times.append(median_seconds(lambda run, scheme=scheme: js.bootstrap(fit, 10_000, seed=run, scheme=scheme), 3))
    plain, simulated = 100 * np.array(times)
    return f"{simulated:.0f} µs a replicate, nonparametric {plain:.0f} µs, a ratio of {simulated / plain:.1f}"


def strata(model, count):
    """500 replicates of 2,000 rows with 5 covariates, in so many strata and in none."""
    (time, event, z), times = draw(2000, 5), []
    # Rows are drawn in both, so that only the strata differ.
    warnings.filterwarnings("ignore", "Drawing rows breaks up")
    for labels in (np.arange(2000) % count, None):
        fit = js.fit(model, js.Data(time, event, covariates=z, strata=labels))
        js.bootstrap(fit, 500)
        times.append(1000 * median_seconds(lambda run, fit=fit: js.bootstrap(fit, 500, seed=run)))
    return f"{times[0]:.0f} ms, without strata {times[1]:.0f} ms, a ratio of {times[0] / times[1]:.1f}"


def local():
    """A local Weibull at 200 centres, with its errors, beside one fit. 10,000 rows."""
    time, event, z = draw(10_000)
    centres = np.linspace(0.1, 11.9, 200)

    def job(run):
        assert js.local_fit(WEIBULL, js.Data(time, event), centres, bandwidth=1.5).converged.all()

    job(0)
    one, many = 1000 * median_seconds(lambda run: fitted(WEIBULL, time, event, z), 15), 1000 * median_seconds(job)
    return f"{many:.0f} ms, one fit {one:.0f} ms, a ratio of {many / one:.1f}"


def population():
    """A survival curve with intervals at 100 times, averaged over 100,000 people with 5 covariates, beside the fit."""
    arrays, model, times = draw(100_000, 5), js.ProportionalHazards(WEIBULL), np.linspace(0.12, 12, 100)
    fit = fitted(model, *arrays)
    shape, scale, *beta = fit.coef
    last = np.exp(-np.exp(arrays[2] @ beta) * (12 / scale) ** shape).mean()
    np.testing.assert_allclose(fit.predict("survival", times, arrays[2], average=True).value[-1], last, rtol=1e-8)
    one = median_seconds(lambda run: fitted(model, *arrays), 9)
    curve = median_seconds(lambda run: fit.predict("survival", times, arrays[2], average=True), 9)
    return f"{1000 * curve:.0f} ms, the fit {1000 * one:.0f} ms, a ratio of {curve / one:.1f}"


def transitions():
    """An illness-death model with 3 covariates and 10,000 people, beside its three transitions fitted apart."""
    (onset, ill, z), (death, dies, _), (stay, ends, _) = (draw(10_000, 3, seed) for seed in range(3))
    first, to = np.minimum(onset, death), np.where(onset < death, ill * 1, dies * 2)
    sick, person, model = to == 1, np.arange(10_000), js.ProportionalHazards(WEIBULL)
    well = (person, 0 * to, to, 0 * first, first)
    later = (person[sick], to[sick], 2 * ends[sick], first[sick], (first + stay)[sick])
    data = js.Data.from_transitions(*map(np.append, well, later), censored=0, covariates=np.vstack([z, z[sick]]))
    moves = [(0, 1), (0, 2), (1, 2)]
    whole, parts = js.MultiState(dict.fromkeys(moves, model)), [data.transition(*move) for move in moves]

    def joint(run):
        return js.fit(whole, data).se()

    def apart(run):
        return np.concatenate([js.fit(model, part).se() for part in parts])

    np.testing.assert_allclose(joint(0), apart(0), rtol=1e-6)
    one, three = 1000 * median_seconds(joint, 15), 1000 * median_seconds(apart, 15)
    return f"{one:.0f} ms, apart {three:.0f} ms, a ratio of {one / three:.2f}"


def gradient(predicted=False):
    """Proportional hazards, 10,000 rows, 5 covariates. The gradient is in every covariate, weight and time."""
    time, event, z = draw(10_000, 5)
    model, grid = js.ProportionalHazards(WEIBULL), js.Grid.between(0, 12)

    def loss(inputs):
        solution = js.solve(model, js.Data(inputs[2], event, covariates=inputs[0], weights=inputs[1]), grid)
        if predicted:
            return js.predict(model, solution.theta, "survival", np.arange(1.0, 11), inputs[0][:1000], grid=grid).mean()
        return (solution.coef**2).sum()

    with jax.enable_x64(True):
        inputs, times = (jnp.asarray(z), jnp.ones(len(z)), jnp.asarray(time)), []
        for program in (jax.jit(loss), jax.jit(jax.value_and_grad(loss))):
            jax.block_until_ready(program(inputs))
            times.append(median_seconds(lambda run, program=program: jax.block_until_ready(program(inputs)), 15))
    plain, both = 1000 * np.array(times)
    return f"the value {plain:.1f} ms, with its gradient {both:.1f} ms, a ratio of {both / plain:.2f}"


if __name__ == "__main__":
    main(
        {
            "million-replicates": million_replicates,
            "growth-replicates": replicates,
            "loop": functools.partial(loop, 1000, False),
            "loop-constants": functools.partial(loop, 1000, True),
            "parametric": parametric,
            "strata-cox": functools.partial(strata, js.Cox("breslow"), 1000),
            "strata-ph": functools.partial(strata, js.ProportionalHazards(WEIBULL), 40),
            "gradient": gradient,
            "gradient-prediction": functools.partial(gradient, predicted=True),
            "local": local,
            "transitions": transitions,
            "population": population,
            "growth-general": growth,
        }
    )
