"""Maximising with an optax optimiser, for models with too many parameters for a p × p matrix.

Convergence is judged by the score test: each entry of the gradient against its own standard deviation over
the rows. That has no unit, and a parameter that runs away never passes, since all its rows pull one way.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.estimation.newton import TRUSTED_ERROR, Result, Settings
from jaxsurv.estimation.status import RUNNING, Status
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host
from jaxsurv.tracing.parameters import Parameters

# The largest score statistic of a converged fit.
TOLERANCE = 1e-3
STEPS_BETWEEN_CHECKS = 50
PROBES = 6


def _optimiser(choice: Any) -> Any:
    import optax

    return optax.with_extra_args_support(optax.lbfgs(memory_size=30) if choice == "lbfgs" else choice)


def _packing(choice: Any, parameters: Parameters) -> tuple[Callable[[Array], PyTree], Callable[[PyTree], Array]]:
    """To and from what the optimiser sees.

    A user's own sees the free coordinates shaped like θ, so that it can treat the parts differently. L-BFGS sees
    one vector, since its program grows with the number of leaves.
    """
    return (jnp.asarray, jnp.asarray) if choice == "lbfgs" else (parameters.unflatten, parameters.flatten)


def _line_search(state: PyTree) -> Any:
    """The part of the state that holds the last value and gradient, if any. optax would also find a key of θ."""

    def holds(node: Any) -> bool:
        return {"value", "grad"} <= set(getattr(node, "_fields", ()))

    return next(filter(holds, jax.tree.leaves(state, is_leaf=holds)), None)


@compiled
def _first_state(x: Array, *, choice: Any, parameters: Parameters) -> PyTree:
    state = _optimiser(choice).init(_packing(choice, parameters)[0](x))
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


@compiled
def _descend(
    likelihood: Likelihood, units: Units, x: Array, state: PyTree, steps: Array, *, choice: Any, parameters: Parameters
) -> tuple[Array, PyTree]:
    import optax

    optimiser, totals, (pack, unpack) = _optimiser(choice), likelihood.collapse(units), _packing(choice, parameters)

    @jax.jit
    def loss(theta: PyTree) -> Array:
        return -likelihood.value(unpack(theta), totals) / units.case_weights.sum()

    def step(_: Array, carried: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        theta, state = carried
        if (last := _line_search(state)) is not None:
            known = jnp.isfinite(last.value)
            value, gradient = jax.lax.cond(known, lambda _: (last.value, last.grad), jax.value_and_grad(loss), theta)
        else:
            value, gradient = jax.value_and_grad(loss)(theta)
        updates, state = optimiser.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(theta, updates), state

    theta, state = jax.lax.fori_loop(0, steps, step, (pack(x), state))
    return unpack(theta), state


@compiled
def _inspect(
    likelihood: Likelihood, penalty: Callable[[Array], Array] | None, units: Units, x: Array
) -> tuple[Array, ...]:
    """The value, the integration error, and the score statistic of each parameter."""
    weights, totals = 0 * units.weights, likelihood.collapse(units)

    def value_and_score(weights: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(likelihood.value)(x, likelihood.collapse(units.plus(weights)))

    # Random signs on the rows give the variance of each score without the scores themselves.
    def probe(key: Array) -> tuple[Array, ...]:
        change = units.weights * jnp.sqrt(units.counts) * jax.random.rademacher(key, weights.shape, weights.dtype)
        (value, score), (_, spread) = jax.jvp(value_and_score, (weights,), (change,))
        variance = spread**2
        if penalty is not None:
            direction = jax.random.rademacher(key, x.shape, x.dtype)
            variance += abs(jax.jvp(jax.grad(penalty), (x,), (direction,))[1]) * units.mean_weight
        return value, score, variance

    values, scores, variances = jax.lax.map(probe, jax.random.split(jax.random.key(0), PROBES))
    statistic = jnp.where(scores[0] == 0, 0, scores[0] / jnp.sqrt(variances.mean(axis=0)))
    return values[0], likelihood.error(x, totals), statistic


def descend(
    likelihood: Likelihood,
    penalty: Callable[[Array], Array] | None,
    units: Units,
    start: Floats,
    settings: Settings,
    **options: Any,
) -> Result:
    """Run the optimiser in stretches, with a check on the host after each. `options` are those of `_descend`."""
    likelihood, x, steps, status = jax.device_put(likelihood), start, 0, RUNNING
    state = _first_state(start, **options)
    value, error, statistic = to_host(_inspect(likelihood, penalty, units, x))
    allowed = max(TRUSTED_ERROR / 10, 10 * error)
    while status == RUNNING:
        if not np.isfinite(value):
            status = Status.NOT_FINITE
        elif abs(statistic).max() < TOLERANCE:
            status = Status.CONVERGED
        elif steps >= settings.max_steps:
            status = Status.OUT_OF_STEPS
        elif error > allowed and settings.can_refine:
            status = Status.GRID_TOO_COARSE
        else:
            stretch = min(STEPS_BETWEEN_CHECKS, int(settings.max_steps) - steps)
            moved, state = _descend(likelihood, units, x, state, np.int32(stretch), **options)
            status = Status.STALLED if np.array_equal(moved, x) else RUNNING
            x, steps = np.asarray(moved), steps + stretch
            value, error, statistic = to_host(_inspect(likelihood, penalty, units, x))
    return Result(x, value, None, error, np.int32(status), np.zeros(len(x), int), np.int32(steps + 1))
