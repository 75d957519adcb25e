"""How long should a trial follow its patients? By gradient, through simulation, the fit and a prediction.

The loss is the variance of the estimated gain in five-year survival, plus a cost for each year of follow-up.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsurv as js

model, grid = js.ProportionalHazards(js.families.weibull()), js.Grid.between(0, 12, panels=12)
truth, arms = {"shape": 1.3, "scale": 6.0, "treated": -0.4}, {"treated": np.arange(300) % 2}


def estimated_gain(years, key):
    life = js.sample(key, model, truth, covariates=arms, grid=grid)
    # An event jumps in or out as the end passes it, which has no gradient. So the end is blurred: each patient stands
    # once at each of some ends, with weights that move smoothly with the years.
    ends = jnp.arange(1.0, 11)[:, None]
    weights = jnp.repeat(jax.nn.softmax(-((ends[:, 0] - years) ** 2)), len(life))
    rows = {"covariates": {"treated": np.tile(arms["treated"], len(ends))}, "weights": weights}
    solution = js.solve(model, js.Data(jnp.minimum(life, ends).ravel(), (life <= ends).ravel(), **rows), grid)
    control, treated = js.predict(model, solution.theta, "survival", 5.0, {"treated": [0, 1]}, grid=grid)
    return treated - control, solution.converged


@jax.jit
@jax.value_and_grad
def loss(years):
    gains, converged = jax.vmap(estimated_gain, (None, 0))(years, jax.random.split(jax.random.key(0), 24))
    return 1000 * gains.var(where=converged) + 0.5 * years


years, optimiser = jnp.float32(2), optax.adam(0.25)
state, first = optimiser.init(years), loss(years)[0]
for _ in range(25):
    last, gradient = loss(years)
    update, state = optimiser.update(gradient, state)
    years += update
print(f"Follow the patients for {years:.1f} years: the loss falls from {first:.2f} to {last:.2f}.")
