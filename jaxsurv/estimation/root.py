"""Newton's method for an estimating equation that is not the gradient of anything, in traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, PyTree, choose

MOST_STEPS = 60


class _State(NamedTuple):
    x: Array
    jacobian: Array
    full: Array  # the Newton step from x
    share: Array  # of it to try next
    steps: Array


def find_root(likelihood: Likelihood, totals: PyTree, start: Array, unit: Array) -> tuple[Array, Array, Array]:
    """The root of the score near a start, n J there, and whether it was found and J is positive definite.

    A step is kept if the Newton step that the old J would take from there is shorter (Deuflhard's test),
    which does not depend on the scale of the equations.
    """

    def length(step: Array, jacobian: Array) -> Array:
        return abs(step * jnp.sqrt(abs(jnp.diag(jacobian)) / unit)).max()

    def advance(state: _State) -> _State:
        x = state.x + state.share * state.full
        score, jacobian = equations.score(likelihood, x, totals), equations.jacobian(likelihood, x, totals)
        shorter = length(inverse(state.jacobian) @ score, state.jacobian) < length(state.full, state.jacobian)
        moved = _State(x, jacobian, inverse(jacobian) @ score, jnp.minimum(4 * state.share, 1), state.steps)
        kept = choose(shorter | (state.steps == 0), moved, state._replace(share=state.share / 3))
        return kept._replace(steps=state.steps + 1)

    def found(state: _State) -> Array:
        return (state.steps > 0) & (length(state.full, state.jacobian) < max(1e-8, 1e4 * np.finfo(start.dtype).eps))

    state = _State(
        start, jnp.eye(len(start), dtype=start.dtype), jnp.zeros_like(start), start.dtype.type(1), np.int32(0)
    )
    state = jax.lax.while_loop(lambda state: ~found(state) & (state.steps < MOST_STEPS), advance, state)
    # Next to a bound the score in free coordinates vanishes too, but then so does J.
    scale = jnp.sqrt(jnp.diag(state.jacobian))
    definite = jnp.isfinite(jnp.linalg.cholesky(state.jacobian / scale / scale[:, None])).all()
    settled = abs(state.full).max() < 1e-2 * jnp.maximum(abs(state.x).max(), 1)
    return state.x + state.full, state.jacobian, found(state) & definite & settled


@from_host
def own_root(likelihood: Likelihood, units: Units, start: Array) -> tuple[Array, ...]:
    """`find_root` from case weights, and the log-likelihood there."""
    totals = likelihood.collapse(units)
    x, jacobian, found = find_root(likelihood, totals, start, units.mean_weight)
    return x, jacobian, found, equations.with_pilot(likelihood, x).value(x, totals)
