"""The strength of a ridge penalty, learned by the gradient of a held-out likelihood through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsurv as js

rng, model = np.random.default_rng(0), js.Cox("breslow")
beta = rng.normal(0, 0.2, 20)


def study(n):
    z = rng.normal(size=(n, 20))
    life, censor = rng.exponential(np.exp(-z @ beta)), rng.exponential(2, n)
    return js.Data(np.minimum(life, censor), life <= censor, covariates=z)


training, held_out = study(80), study(400)


@jax.jit
@jax.value_and_grad
def loss(log_strength):
    def ridge(theta):
        return jnp.exp(log_strength) * sum(value**2 for value in theta.values())

    return -js.log_likelihood(model, js.solve(model, training, penalty=ridge).theta, held_out)


log_strength, optimiser = jnp.float32(-1), optax.adam(0.2)
state = optimiser.init(log_strength)
for step in range(81):
    value, slope = loss(log_strength)
    if step % 20 == 0:
        print(f"Step {step:2}: strength {jnp.exp(log_strength):6.2f}, held-out loss {value:.2f}")
    update, state = optimiser.update(slope, state)
    log_strength += update
