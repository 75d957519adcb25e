"""A safeguarded Newton solver, in traced code.

Every test is made after scaling the curvature to a unit diagonal, so none depends on the units of the
parameters or of time. A small step is not enough to converge: the curvature must also have settled, since
on the way to a bound or to infinity the steps are small too, but the curvature keeps vanishing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.estimation.status import RUNNING, Status
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.runtime import Array, PyTree

# A value computed with a larger integration error than this is not trusted to guide a step.
TRUSTED_ERROR = 1e-3
# After this many steps that gain almost nothing while the curvature changes, a parameter is running away.
DRIFT_STEPS = 8
DAMPINGS = np.append(0.0, 2.0 ** np.arange(-36, 12))


class Settings(NamedTuple):
    """What the solver must know besides the likelihood."""

    strides: Array  # see `Form.strides`
    unit: Array  # the mean sampling weight
    size: Array  # the number of rows, with their counts
    max_steps: Array
    can_refine: Array  # stop when the grid is in the way, so that the host can refine it


class Point(NamedTuple):
    """The log-likelihood near x, per unit weight."""

    x: Array
    value: Array
    gradient: Array
    curvature: Array
    error: Array
    scale: Array
    eigenvalues: Array  # of the scaled curvature
    eigenvectors: Array
    decrement: Array  # the squared length of the Newton step, in standard errors


class Result(NamedTuple):
    """Where the solver stopped. `heading` is ±1 for each parameter at fault, by the way it was moving."""

    x: Array
    loglik: Array
    curvature: Array
    error: Array
    status: Array
    heading: Array
    steps: Array


class _State(NamedTuple):
    point: Point
    mark: Point  # the last point with a real gain ahead of it
    reach: Array  # a vector as long as the trust region is wide
    growth: Array  # of the strides
    stretch: Array  # of a Newton step that is known to fall short
    allowed_error: Array
    blocked: Array
    rejections: Array
    drift: Array
    steps: Array
    status: Array


def singular(dtype: np.dtype) -> float:
    """The scaled eigenvalue below which parameters cannot be told apart."""
    return max(1e-10, 50 * float(np.finfo(dtype).eps))


def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _point(x: Array, value: Array, gradient: Array, curvature: Array, error: Array, strides: Array) -> Point:
    finite = jnp.isfinite(value + gradient.sum() + curvature.sum())
    gradient, curvature = jnp.where(finite, gradient, 0), jnp.where(finite, curvature, 0)
    scale = jnp.sqrt(jnp.maximum(abs(jnp.diag(curvature)), abs(gradient) / strides))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(curvature / scale / scale[:, None], symmetrize_input=False)
    decrement = (((gradient / scale) @ vectors) ** 2 / jnp.maximum(abs(values), singular(x.dtype) / 10)).sum()
    return Point(
        x, jnp.where(finite, value, -np.inf), gradient, curvature, error, scale, values, vectors, decrement
    )


def _steps(point: Point, dampings: Array) -> Array:
    """An uphill step for each damping. Negative curvature is reflected, and followed out of a saddle."""
    pull, values = (point.gradient / point.scale) @ point.eigenvectors, point.eigenvalues
    in_saddle = (values < -1000 * singular(values.dtype)) & (point.decrement < 1e-4)
    pull += jnp.where(in_saddle, jnp.where(pull < 0, values, -values), 0)
    stiffness = jnp.maximum(abs(values), singular(values.dtype) / 10) + dampings[:, None]
    return (pull / stiffness) @ point.eigenvectors.T / point.scale


def _propose(state: _State, strides: Array) -> tuple[Array, Array, Array]:
    """The least damped step within the limits; whether it is undamped; and whether the strides held it."""
    point = state.point
    steps = state.stretch * _steps(point, DAMPINGS.astype(point.x.dtype))
    by_stride = (abs(steps) / (state.growth * strides)).max(axis=1)
    by_trust = abs(steps * point.scale).max(axis=1) / abs(state.reach * point.scale).max()
    excess = jnp.maximum(by_stride, by_trust)
    rung = jnp.maximum((excess > 1).sum() - 1, 0)
    return (
        steps[rung] / jnp.maximum(excess[rung], 1),
        excess[0] <= 1,
        by_stride[rung] > jnp.maximum(by_trust[rung], 1),
    )


def _variances(point: Point) -> Array:
    stiffness = jnp.maximum(abs(point.eigenvalues), singular(point.x.dtype) / 10)
    return (point.eigenvectors**2 / stiffness).sum(axis=1) / point.scale**2


def _vanished(point: Point, strides: Array) -> Array:
    """Parameters whose standard error would be thousands of strides."""
    return (jnp.diag(point.curvature) == 0) | (point.scale * strides < 1e-5)


def _verdict(
    old: Point, new: Point, full: Array, drift: Array, start: Array, settings: Settings
) -> tuple[Array, Array]:
    """The status after an accepted step, and the count of drifting steps."""
    eps, least, threshold = np.finfo(new.x.dtype).eps, new.eigenvalues[0], singular(new.x.dtype)
    rounding = (30 * eps) ** 2 * (
        settings.size / jnp.maximum(least, threshold) + ((new.x * new.scale) ** 2).sum()
    )
    small = new.decrement < 1e-14 + rounding
    steady = (abs(jnp.log(new.scale / old.scale)).max() < 0.02) & (
        abs(least - old.eigenvalues[0]) <= 0.1 * least
    )
    drift = jnp.where(new.decrement < 1e-2, drift + ~steady, 0)
    vanished = _vanished(new, settings.strides)
    flat, concave = (least < threshold) | vanished.any(), least > -1000 * threshold
    ran_away = (drift >= DRIFT_STEPS) & ~steady & (new.decrement < 1e-9 + 100 * rounding)
    ran_away |= small & (vanished & (abs(new.x - start) > 2 * settings.strides)).any()
    cases = [~concave, ran_away, small & flat, small & steady & full]
    status = jnp.select(cases, [RUNNING, Status.AT_INFINITY, Status.UNIDENTIFIED, Status.CONVERGED], RUNNING)
    return status.astype(np.int32), drift


def _heading(state: _State, start: Array, strides: Array) -> Array:
    point = state.point
    null = abs(point.eigenvalues) < 10 * singular(point.x.dtype)
    at_fault = _vanished(point, strides) | ((point.eigenvectors**2 * null).sum(axis=1) > 1e-4)
    growth = _variances(point) / _variances(state.mark)
    at_fault |= (state.status == Status.AT_INFINITY) & (growth >= jnp.minimum(growth.max(), 50))
    moved = jnp.where(point.x == state.mark.x, point.x - start, point.x - state.mark.x)
    return jnp.where(at_fault, jnp.where(moved < 0, -1, 1), 0)


def newton(likelihood: Likelihood, totals: PyTree, start: Array, settings: Settings) -> Result:
    """Maximise the likelihood. `AT_INFINITY` is in free coordinates, and so includes a bound."""
    eps, unlimited = np.finfo(start.dtype).eps, jnp.full_like(start, np.inf)

    def advance(state: _State) -> _State:
        old, first = state.point, state.steps == 0
        step, full, held = _propose(state, settings.strides)
        x = old.x + step
        value, gradient, curvature = (part / settings.unit for part in likelihood.derivatives(x, totals))
        new = _point(x, value, gradient, curvature, likelihood.error(x, totals), settings.strides)

        gain, slope = new.value - old.value, old.gradient @ step
        expected = slope - step @ old.curvature @ step / 2
        noise = 30 * eps * (abs(old.value) + settings.size)
        # Near the maximum the gain is lost in rounding, but the decrement is not.
        closer = (old.decrement < 1e-4 + noise) & (new.decrement < old.decrement) & (gain > -1e-4 - noise)
        better = jnp.isfinite(new.value) & (first | closer | (gain >= 1e-4 * slope - noise))
        accepted = better & (first | (new.error <= state.allowed_error))
        good = (gain > 0.5 * expected) | closer | (state.stretch > 1)

        status, drift = _verdict(old, new, full, state.drift, start, settings)
        blocked = (better & ~accepted) | (state.blocked & (state.rejections > 0))
        status = jnp.where(first, jnp.where(accepted, RUNNING, Status.NOT_FINITE), status)
        stalled = jnp.where(blocked, Status.GRID_TOO_COARSE, Status.STALLED)
        status = jnp.where(
            accepted | first, status, jnp.where((slope < 1e-15) & (state.rejections > 4), stalled, RUNNING)
        )
        status = jnp.where(accepted & blocked & settings.can_refine, Status.GRID_TOO_COARSE, status)
        out_of_steps = (status == RUNNING) & (state.steps >= settings.max_steps)
        status = jnp.where(
            out_of_steps, jnp.where(blocked, Status.GRID_TOO_COARSE, Status.OUT_OF_STEPS), status
        )

        # Far up the side of an exponential, a Newton step covers one e-fold however many remain.
        falls_short = full & (old.decrement > 1e3) & (gain > 0.55 * old.decrement) & (new.gradient @ step > 0)
        moved = state._replace(
            point=new,
            mark=choose(first | (new.decrement >= 1e-2), new, state.mark),
            reach=jnp.where(first | (full & good), unlimited, step * jnp.where(good, 3, 0.7)),
            growth=jnp.where(held & good, 2 * state.growth, jnp.maximum(state.growth / 2, 1)),
            stretch=jnp.where(falls_short, 2 * state.stretch, 1),
            allowed_error=jnp.where(first, jnp.maximum(TRUSTED_ERROR, 10 * new.error), state.allowed_error),
            rejections=0 * state.rejections,
            drift=jnp.where(first, 0, drift),
        )
        shrink = jnp.where(state.stretch > 1, 0.5, 0.25 ** (1 + state.rejections // 2)).astype(x.dtype)
        stayed = state._replace(
            reach=step * shrink, stretch=jnp.ones_like(state.stretch), rejections=state.rejections + 1
        )
        return choose(accepted, moved, stayed)._replace(
            blocked=blocked, steps=state.steps + 1, status=status.astype(np.int32)
        )

    # The first pass takes a step of 0 from a blank point, so that the likelihood is compiled only once.
    zero, one, count, identity = (
        start.dtype.type(0),
        start.dtype.type(1),
        np.int32(0),
        np.eye(len(start), dtype=start.dtype),
    )
    ones = np.ones(len(start), start.dtype)
    blank = Point(start, zero - np.inf, 0 * ones, identity, zero, ones, ones, identity, zero)
    state = _State(blank, blank, unlimited, one, one, zero, np.False_, count, count, count, np.int32(RUNNING))
    state = jax.lax.while_loop(lambda state: state.status == RUNNING, advance, state)

    point = state.point
    x = point.x + jnp.where(state.status == Status.CONVERGED, _steps(point, np.zeros(1, start.dtype))[0], 0)
    heading = _heading(state, start, settings.strides)
    return Result(
        x,
        point.value * settings.unit,
        point.curvature * settings.unit,
        point.error,
        state.status,
        heading,
        state.steps,
    )
