"""2,000 simulated studies in one vmap: when the model is wrong, only the robust interval keeps its level."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gamma, gammainc

import jaxsurv as js

model, grid = js.families.exponential(), js.Grid.between(0, 3)
# The truth is Weibull with shape 0.6, followed up to time 3. The target is expected events over exposure.
shape = 0.6
target = -jnp.expm1(-(3**shape)) / (gamma(1 + 1 / shape) * gammainc(1 / shape, 3**shape))


def study(key):
    life = jax.random.weibull_min(key, 1.0, shape, (200,))
    return js.solve(model, js.Data(jnp.clip(life, 1e-9, 3), life <= 3), grid)


found = jax.jit(jax.vmap(study))(jax.random.split(jax.random.key(0), 2000))
print(f"{found.converged.sum()} of 2000 fits converged.")
for kind, cov in (("robust", found.cov), ("model-based", found.model_cov)):
    covers = abs(found.coef[:, 0] - target) <= 1.96 * jnp.sqrt(cov[:, 0, 0])
    print(f"The {kind} 95% interval covers {100 * covers[found.converged].mean():.1f}%.")
