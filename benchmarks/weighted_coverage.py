"""Coverage with an estimated time weight, outside the model.

The true hazard is 3s², censored at a rate of 0.5 and at 1.3. A constant hazard is fitted to 2,000 rows with the
weight n / Y(s), so the least false rate is 1.69.

Run: python benchmarks/weighted_coverage.py [data sets, by default 10000]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js

MODEL, GRID = js.families.exponential(), js.Grid.between(0, 1.3, panels=12)


def study(key):
    life, censor = jax.random.exponential(key, (2, 2000))
    life, censor = jnp.cbrt(life), 2 * censor
    data = js.Data(jnp.minimum(life, censor), life <= censor)
    return js.solve(MODEL, data, GRID, time_weight=js.time_weights.inverse_at_risk(), horizon=1.3, tolerance=1e-4)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    found = jax.lax.map(study, jax.random.split(jax.random.key(0), count), batch_size=10)
    covers = abs(found.coef[:, 0] - 1.69) <= 1.959964 * found.se()[:, 0]
    print(f"{found.converged.sum()} of {count} converged. n times the variance is {2000 * found.coef.var():.2f}.")
    print(f"Robust 95% intervals cover {100 * covers.mean():.1f}% ± {100 * np.sqrt(0.95 * 0.05 / count):.1f}.")
