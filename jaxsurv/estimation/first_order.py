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
from jaxsurv.estimation.newton import TRUSTED_ERROR, Result, Settings, singular
from jaxsurv.estimation.status import RUNNING, Status
from jaxsurv.likelihoods.likelihood import Likelihood, row_values
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host
from jaxsurv.tracing.parameters import Parameters

# The largest score statistic of a converged fit.
TOLERANCE = 1e-3
STEPS_BETWEEN_CHECKS = 50
PROBES = 6
# A parameter that runs away has a score statistic of at least 1, which so few probes may miss by a factor.
ONE_WAY = 0.1
# It has arrived if a further stride would gain less than this.
GAIN_LEFT = 0.05
MOST_CONJUGATE_STEPS = 300
# A random direction has a part of about 1 along any null direction. A part below this is only rounding.
LEAST_NULL = 1e-3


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
    """The value, the integration error, and the score of each parameter with its standard deviation."""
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
    return values[0], likelihood.error(x, totals), scores[0], jnp.sqrt(variances.mean(axis=0))


@compiled
def _null_direction(likelihood: Likelihood, units: Units, x: Array, spreads: Array) -> tuple[Array, Array]:
    """The part of a random direction along which no row's term changes, and the mean square of what change is left.

    Conjugate gradients rebuild the direction from what it does to the rows. They cannot rebuild that part.
    """
    changes = jax.linearize(lambda y: row_values(likelihood, x + y / spreads, units), 0 * x)[1]

    def gram(direction: Array) -> Array:
        return jax.linear_transpose(changes, x)(units.case_weights * units.weights * changes(direction))[0]

    direction = jax.random.normal(jax.random.key(0), x.shape, x.dtype)
    null = direction - jax.scipy.sparse.linalg.cg(gram, gram(direction), tol=1e-12, maxiter=MOST_CONJUGATE_STEPS)[0]
    return null, null @ gram(null) / (null @ null)


def undetermined(likelihood: Likelihood, units: Units, x: Floats, free: np.ndarray) -> np.ndarray:
    """Which of the `free` parameters cannot be told apart, found without a p × p matrix."""
    likelihood = jax.device_put(likelihood)
    spreads = np.asarray(_inspect(likelihood, None, units, x)[3])
    null, change = to_host(_null_direction(likelihood, units, x, np.where(spreads > 0, spreads, 1)))
    sizes = abs(null) * free
    return (sizes > LEAST_NULL) & (sizes > LEAST_NULL * sizes.max()) & (change < singular(x.dtype))


def _running_away(x: Floats, score: Floats, spread: Floats, settings: Settings) -> Array:
    """The heading of the parameters that have gone far and have nothing left to gain, though all their rows pull on."""
    pulled = abs(score) > ONE_WAY * spread
    gone_far = abs(x - settings.origin) > settings.strides
    return np.sign(score).astype(int) * (
        pulled & gone_far & (abs(score) * settings.strides < GAIN_LEFT * settings.unit)
    )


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
    value, error, score, spread = to_host(_inspect(likelihood, penalty, units, x))
    allowed = max(TRUSTED_ERROR / 10, 10 * error)
    while status == RUNNING:
        if not np.isfinite(value):
            status = Status.NOT_FINITE
        elif (abs(score) <= TOLERANCE * spread).all():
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
            value, error, score, spread = to_host(_inspect(likelihood, penalty, units, x))
    heading = _running_away(x, score, spread, settings) * (status in (Status.OUT_OF_STEPS, Status.STALLED))
    status = Status.AT_INFINITY if heading.any() else status
    return Result(x, value, None, error, np.int32(status), heading, np.int32(steps + 1))
