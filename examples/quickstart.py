"""A hazard with no closed-form integral, fitted to a breast cancer trial, with 10,000 bootstrap refits."""

import jax.numpy as jnp

import jaxsurv as js


def hazard(s, theta):
    """The risk of recurrence rises, peaks and then falls."""
    return theta["a"] * s ** theta["k"] * jnp.exp(-theta["b"] * jnp.sqrt(s))


def peak(theta):
    return (2 * theta["k"] / theta["b"]) ** 2


trial = js.datasets.gbsg()
model = js.Hazard(hazard, {"a": 0.2, "k": 0.5, "b": 0.5}, positive=("a",))
fit = js.fit(model, js.Data(trial["rfstime"] / 365.25, trial["status"]))
print(fit, end="\n\n")

boot = js.bootstrap(fit, 10_000, seed=0)
print(boot, end="\n\n")

for name, years in (("delta method", fit.derive(peak)), ("bootstrap", boot.derive(peak))):
    print(f"The risk peaks at {years.value:.2f} years ({years.lower:.2f} to {years.upper:.2f}, {name}).")
