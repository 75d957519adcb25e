"""BFGS from a known maximum of a similar likelihood, in traced code: the solver of the bootstrap.

It works in coordinates where that maximum is 0 and the curvature there is the identity, so lengths are in
standard errors. It only ever says "converged" or "not sure": Newton's method then settles the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.runtime import Array, choose, namespace

TOLERANCE = 2e-7
# A variance this many times that at the start suggests a parameter on its way to a bound.
FLATTEST = 1e3


class _State(NamedTuple):
    y: Array
    value: Array
    gradient: Array
    inverse: Array
    step: Array
    tilt: Array
    rate: Array  # the slowest that a step has shrunk on the one before
    passes: Array
    converged: Array


def times(matrix: Array, vector: Array) -> Array:
    """Their product. As a sum it fuses with its neighbours, which only pays while they are small."""
    return (matrix * vector).sum(-1) if len(vector) <= 24 else matrix @ vector


def updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of the inverse curvature, where the step met positive curvature."""
    product, image = (step * change).sum(), times(inverse, change)
    rho = (product > 0) / namespace(product).where(product > 0, product, 1)
    half = rho * ((1 + rho * (change * image).sum()) / 2 * step - image)
    return inverse + step[:, None] * half + half[:, None] * step


def bfgs(
    objective: Callable[[Array], tuple[Array, Array]],
    tilt: Array,
    size: Array,
    start: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """The maximum, and whether it was reached.

    Args:
        objective: The log-likelihood and its gradient, in the whitened coordinates.
        tilt: A small slope that is added until the first convergence. Along a direction in which the
            likelihood is flat, the search then runs away instead of stopping where it started.
        size: The number of rows, which sets the rounding error of the objective.
        start: A better first point than 0, and the inverse of the curvature there.
    """
    p = len(tilt)
    # Many parameters need many passes, but each of Newton's steps would cost p of them.
    most_passes = 40 + p // 2 + 10 * min(max(p - 12, 0), 20)

    def advance(state: _State) -> _State:
        value, gradient = objective(state.y + state.step)
        gain = value - state.value + (state.tilt * state.step).sum()
        slope = ((state.gradient + state.tilt) * state.step).sum()
        accepted = (gain >= 1e-4 * slope - 1e-13 * (abs(value) + size)) & jnp.isfinite(value + gradient.sum())

        y, inverse = state.y + state.step, updated(state.inverse, state.step, state.gradient - gradient)
        tilt = jnp.where(abs(gradient + state.tilt).max() < TOLERANCE, 0, state.tilt)
        step = times(inverse, gradient + tilt)
        longest = abs(step).max()
        rate = jnp.where(state.passes > 0, jnp.fmax(state.rate, longest / abs(state.step).max()), state.rate)
        # The step is still taken, so what it leaves is smaller than itself if all steps have shrunk fast.
        left = jnp.maximum(longest, abs(gradient).max()) * jnp.where(state.passes > 1, jnp.minimum(3 * rate, 1), 1)
        converged = (left < TOLERANCE) & (tilt == 0).all()
        step *= jnp.minimum(1, (4 + abs(y).max()) / longest)
        moved = _State(y, value, gradient, inverse, step, tilt, rate, state.passes, converged)
        return choose(accepted, moved, state._replace(step=state.step * 0.3))._replace(passes=state.passes + 1)

    # The first pass takes a step of 0, so that the objective is compiled only once.
    zero = np.zeros(p)
    y, inverse = start or (zero, np.eye(p))
    state = _State(y, np.float64(-np.inf), zero, inverse, zero, tilt, np.float64(0.005), np.int32(0), np.False_)
    state = jax.lax.while_loop(lambda state: ~state.converged & (state.passes < most_passes), advance, state)
    return state.y + state.step, state.converged & (state.inverse.max() < FLATTEST)
