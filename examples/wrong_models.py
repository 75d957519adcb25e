"""Common models against realistic truths: what each estimates, how far off it is, and whose intervals hold.

Coverage is that of 95% intervals, as n grows.
"""

import jax.numpy as jnp
import pandas as pd

import jaxsurv as js

TRUTHS = {
    "hump": lambda s: 4 * s**2.2 * jnp.exp(-3.2 * jnp.sqrt(s)),
    "bathtub": lambda s: 0.1 / jnp.sqrt(s) + 0.004 * s**2,
    "a third cured": lambda s: 0.5 / (1 + 0.5 * jnp.exp(0.5 * s)),
}
MODELS = {
    "exponential": js.families.exponential(),
    "Weibull": js.families.weibull(),
    "Gompertz": js.families.gompertz(),
}
STUDY = {"censoring": lambda s: 0.05, "horizon": 10}

lines = []
for truth, hazard in TRUTHS.items():
    for name, model in MODELS.items():
        limit = js.least_false(model, hazard, **STUDY)
        for parameter, value, coverage in zip(limit.names, limit.coef, limit.coverage(0.95), strict=True):
            # The sandwich is consistent for the true spread, so a robust interval's coverage tends to its level.
            lines.append((truth, name, limit.distance, parameter, value, 100 * coverage, 95))

columns = ["truth", "model", "distance", "parameter", "least false", "model coverage", "robust coverage"]
table = pd.DataFrame(lines, columns=columns)
print(table.to_string(index=False, float_format="{:.3g}".format))
