"""A neural hazard, trained on minibatches with optax and judged beside Cox's model on held-out patients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsurv as js

trial, rng = js.datasets.gbsg(), np.random.default_rng(0)
z = np.column_stack([trial["age"], trial["hormon"], np.log(trial["nodes"]), np.log1p(trial["pgr"])])
columns = (trial["rfstime"] / 365.25, trial["status"], (z - z.mean(axis=0)) / z.std(axis=0))
held_out, training = np.split(rng.permutation(len(z)), [200])


def log_hazard(s, theta, z):
    hidden = jnp.tanh(theta["weights"] @ jnp.append(z, jnp.log1p(s)) + theta["biases"])
    return theta["output"] @ hidden + theta["level"]


theta = {"weights": rng.normal(0, 0.4, (32, 5)), "biases": np.zeros(32), "output": np.zeros(32), "level": -2.0}
model = js.Hazard(log_hazard, theta, log=True, covariates=True)
grid, optimiser = js.Grid.between(0, 8, panels=8), optax.adamw(0.01, weight_decay=0.1)


@jax.jit
def loss(theta, rows):
    time, event, z = (jnp.asarray(column)[rows] for column in columns)
    return -js.log_likelihood(model, theta, js.Data(time, event, covariates=z), grid) / len(rows)


@jax.jit
def step(theta, state, rows):
    updates, state = optimiser.update(jax.grad(loss)(theta, rows), state, theta)
    return optax.apply_updates(theta, updates), state


theta = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), theta)
state, before = optimiser.init(theta), loss(theta, held_out)
for _ in range(300):
    theta, state = step(theta, state, rng.choice(training, 64, replace=False))
print(f"Held-out loss for each patient: {before:.3f} before training, {loss(theta, held_out):.3f} after.")

everyone, years = js.Data(columns[0], columns[1], covariates=columns[2]), np.linspace(0.5, 5, 10)
cox, unseen = js.fit(js.Cox(), everyone[training]), everyone[held_out]
curves = {
    "network": np.asarray(js.predict(model, theta, "survival", years, unseen, grid=grid)),
    "Cox": cox.predict("survival", years, unseen).value,
}
scores = {name: js.integrated_brier_score(unseen, survival, years).value for name, survival in curves.items()}
for name, survival in curves.items():
    print(f"{name}: concordance {js.concordance(unseen, -survival[:, 5]).value:.3f}, Brier score {scores[name]:.3f}")
