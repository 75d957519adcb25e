"""A safeguarded Newton solver.

Every test is made after scaling the curvature to a unit diagonal, so none depends on the units of the
parameters or of time. A small step is not enough to converge: the curvature must also have settled, since
on the way to a bound or to infinity the steps are small too, but the curvature keeps vanishing.

From a JAX array the whole loop is compiled. From a NumPy array the same steps are taken on the host, around
compiled derivatives, which spares `fit` seconds of compilation for each new model.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.estimation.status import RUNNING, Status
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support.runtime import Array, choose, namespace

# A value computed with a larger integration error than this is not trusted to guide a step.
TRUSTED_ERROR = 1e-3
# After this many steps that gain almost nothing while the curvature changes, a parameter is running away.
DRIFT_STEPS = 8
# A baseline's first steps are this share of a stride, since a longer Newton step mostly overshoots.
CAUTION = 0.1
_ZERO = np.int32(0)
DAMPINGS = np.append(0.0, 2.0 ** np.arange(-36, 12))


class Settings(NamedTuple):
    """What the solver must know besides the likelihood."""

    origin: Array  # where the search first started
    is_effect: Array  # coefficients, whose derivatives are differences of large sums
    strides: Array  # see `Problem.strides`
    unit: Array  # the mean sampling weight
    size: Array  # the number of rows, with their counts
    max_steps: Array
    can_refine: Array  # stop when the grid is in the way, so that the host can refine it
    eps: Array  # the relative rounding error of the hazard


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
    stiffness: Array  # the eigenvalues' sizes, kept away from 0
    pull: Array  # the scaled gradient along each eigenvector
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
    mark: Array  # x and the variances, at the last point with a real gain ahead of it
    reach: Array  # a vector as long as the trust region is wide
    growth: Array  # of the strides
    stretch: Array  # of a Newton step that is known to fall short
    allowed_error: Array
    blocked: Array
    rejections: Array
    drift: Array
    steps: Array
    status: Array


@functools.cache
def _eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def singular(dtype: np.dtype) -> float:
    """The scaled eigenvalue below which parameters cannot be told apart."""
    return max(1e-10, 50 * _eps(dtype))


def _point(x: Array, local: Local, settings: Settings) -> Point:
    xp = namespace(x, local.value)
    value, gradient, curvature = (
        local.value / settings.unit,
        local.gradient / settings.unit,
        local.curvature / settings.unit,
    )
    finite = xp.isfinite(value + (curvature + gradient).sum())
    if xp is jnp or not finite:
        value, gradient, curvature = (
            xp.where(finite, *pair) for pair in ((value, -np.inf), (gradient, 0), (curvature, 0))
        )
    scale = xp.sqrt(xp.maximum(abs(curvature.diagonal()), abs(gradient) / settings.strides))
    if namespace(settings.is_effect) is jnp or settings.is_effect.any():
        # Scaled up, the rounding in a coefficient that has no effect would pass for a slope or a saddle.
        real = ~(settings.is_effect & (scale * settings.strides < _floor(x, settings))) | ~finite
        gradient, curvature, scale = gradient * real, curvature * real * real[:, None], xp.where(real, scale, 1)
    scale = xp.where(scale > 0, scale, 1)
    # An entry far beyond the unit diagonal says only that this is a saddle. It must not overflow.
    values, vectors = xp.linalg.eigh(xp.minimum(xp.maximum(curvature / scale / scale[:, None], -1e15), 1e15))
    stiffness, pull = xp.maximum(abs(values), singular(values.dtype) / 10), (gradient / scale) @ vectors
    decrement = pull @ (pull / stiffness)
    return Point(x, value, gradient, curvature, local.error, scale, values, vectors, stiffness, pull, decrement)


def _steps(point: Point, dampings: Array) -> Array:
    """An uphill step for each damping. Negative curvature is reflected, and followed out of a saddle."""
    xp, values = namespace(point.eigenvalues), point.eigenvalues
    pull = point.pull
    if xp is jnp or point.decrement < 1e-4:
        in_saddle = (values < -1000 * singular(values.dtype)) & (point.decrement < 1e-4)
        pull = pull + xp.where(in_saddle, xp.where(pull < 0, values, -values), 0)
    return (pull / (point.stiffness + dampings)) @ point.eigenvectors.T / point.scale


def _propose(state: _State, strides: Array) -> tuple[Array, Array, Array]:
    """The least damped step within the limits; whether it is undamped; and whether the strides held it."""
    xp, point = namespace(state.reach), state.point
    widths, trust = state.growth * strides, abs(state.reach * point.scale).max() / point.scale
    # The host can skip the other dampings where none is needed.
    if xp is np and (abs(step := state.stretch * _steps(point, 0)) <= np.minimum(widths, trust)).all():
        return step, np.True_, np.False_
    steps = state.stretch * _steps(point, DAMPINGS.astype(point.x.dtype)[:, None])
    by_stride, by_trust = (abs(steps) / widths).max(axis=1), (abs(steps) / trust).max(axis=1)
    excess = xp.fmax(by_stride, by_trust)
    rung = xp.maximum((excess > 1).sum() - 1, 0)
    held = by_stride[rung] > xp.maximum(by_trust[rung], 1)
    return steps[rung] / xp.maximum(excess[rung], 1), excess[0] <= 1, held


def _variances(point: Point) -> Array:
    return (point.eigenvectors**2 / point.stiffness).sum(axis=1) / point.scale**2


def _floor(x: Array, settings: Settings) -> Array:
    return 1e-5 + 10 * (_eps(x.dtype) * settings.size) ** 0.5


def _vanished(point: Point, settings: Settings) -> Array:
    """Parameters whose standard error would be thousands of strides, or whose curvature is only rounding."""
    return (point.curvature.diagonal() == 0) | (point.scale * settings.strides < _floor(point.x, settings))


def _first(*cases: tuple[Array, int]) -> Array:
    """The status of the first case that holds, or `RUNNING`."""
    if namespace(*[holds for holds, _ in cases]) is np:
        return np.int32(next((outcome for holds, outcome in cases if holds), RUNNING))
    status: Array = np.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = choose(holds, outcome if isinstance(outcome, jax.Array) else np.int32(outcome), status)
    return status


def _verdict(old: Point, new: Point, full: Array, drift: Array, settings: Settings) -> tuple[Array, Array]:
    """The status after an accepted step, and the count of drifting steps."""
    xp, least = namespace(new.eigenvalues), new.eigenvalues[0]
    if xp is np and new.decrement > 0.01 + settings.eps * settings.size:
        return np.int32(RUNNING), 0 * drift
    eps, threshold = settings.eps, singular(new.x.dtype)
    rounding = (30 * eps) ** 2 * (settings.size / xp.maximum(least, threshold) + ((new.x * new.scale) ** 2).sum())
    small = new.decrement < 1e-14 + rounding
    steady = (abs(xp.log(new.scale / old.scale)).max() < 0.02) & (abs(least - old.eigenvalues[0]) <= 0.1 * least)
    drift = (drift + ~steady) * (new.decrement < 1e-2)
    vanished = _vanished(new, settings)
    # At a maximum, however near a bound, the decrement collapses instead of shrinking by a steady factor.
    creeping = (new.decrement > 0.05 * old.decrement) | small
    ran_away = (drift >= DRIFT_STEPS) & ~steady & creeping & (new.decrement < 1e-9 + 100 * rounding)
    ran_away |= small & (vanished & (abs(new.x - settings.origin) > 2 * settings.strides)).any()
    status = _first(
        (least <= -1000 * threshold, RUNNING),
        (ran_away, Status.AT_INFINITY),
        (small & ((least < threshold) | vanished.any()), Status.UNIDENTIFIED),
        (small & steady & full, Status.CONVERGED),
    )
    return status, drift


def _heading(state: _State, settings: Settings) -> Array:
    xp, point = namespace(state.reach), state.point
    threshold = singular(point.x.dtype)
    null = (point.eigenvalues > -1000 * threshold) & (point.eigenvalues < 10 * threshold)
    at_fault = _vanished(point, settings) | ((point.eigenvectors**2 * null).sum(axis=1) > 1e-4)
    growth = _variances(point) / state.mark[1]
    at_fault |= (state.status == Status.AT_INFINITY) & (growth >= xp.minimum(growth.max(), 50))
    moved = xp.where(point.x == state.mark[0], point.x - settings.origin, point.x - state.mark[0])
    return xp.where(at_fault, xp.where(moved < 0, -1, 1), 0)


def _advance(evaluate: Callable[[Array], Local], settings: Settings, strides: Array, state: _State) -> _State:
    """Try one step."""
    xp, real = namespace(state.reach), state.reach.dtype.type
    old, first = state.point, state.steps == 0
    step, full, held = (0 * old.x, first, ~first) if xp is np and first else _propose(state, strides)
    x = old.x + step
    new = _point(x, evaluate(x), settings)

    gain, slope = new.value - old.value, old.gradient @ step
    expected = slope - step @ old.curvature @ step / 2
    noise = 30 * settings.eps * (abs(old.value) + settings.size)
    # Near the maximum the gain is lost in rounding, but the decrement is not.
    closer = (old.decrement < 1e-4 + noise) & (new.decrement < old.decrement) & (gain > -1e-4 - noise)
    better = xp.isfinite(new.value) & (first | closer | (gain >= 1e-4 * slope - noise))
    accepted = better & (first | (new.error <= state.allowed_error))
    good = (gain > 0.5 * expected) | closer | (state.stretch > 1)

    verdict, drift = _verdict(old, new, full, state.drift, settings)
    blocked = (better & ~accepted) | (state.blocked & (state.rejections > 0))
    stalled = ~accepted & (slope < 1e-15) & (state.rejections > 4)
    out_of_steps = state.steps >= settings.max_steps
    status = _first(
        (first & ~accepted, Status.NOT_FINITE),
        (first & settings.can_refine & ~(new.error <= TRUSTED_ERROR), Status.GRID_TOO_COARSE),
        (blocked & ((accepted & settings.can_refine) | stalled), Status.GRID_TOO_COARSE),
        (stalled, Status.STALLED),
        (accepted & ~first & (verdict != RUNNING), verdict),
        (blocked & out_of_steps, Status.GRID_TOO_COARSE),
        (out_of_steps, Status.OUT_OF_STEPS),
    )

    def moved() -> _State:
        # Far up the side of an exponential, a Newton step covers one e-fold however many remain.
        falls_short = full & (old.decrement > 1e3) & (gain > 0.55 * old.decrement) & (new.gradient @ step > 0)
        return state._replace(
            point=new,
            mark=choose(first | (new.decrement >= 1e-2), xp.stack([new.x, _variances(new)]), state.mark),
            reach=choose(
                first | (full & good), np.full(len(step), np.inf, real), step * choose(good, real(3), real(0.7))
            ),
            growth=choose(held & good, 2 * state.growth, choose(state.growth > 2, state.growth / 2, real(1))),
            stretch=choose(falls_short, 2 * state.stretch, real(1)),
            allowed_error=choose(first & (new.error > TRUSTED_ERROR / 10), 10 * new.error, state.allowed_error),
            rejections=_ZERO,
            drift=drift * ~first,
        )

    def stayed() -> _State:
        shrink = choose(state.stretch > 1, real(0.5), (0.25 ** (1 + state.rejections // 2)).astype(real))
        return state._replace(reach=step * shrink, stretch=real(1), rejections=state.rejections + 1)

    following = jax.lax.cond(accepted, moved, stayed) if xp is jnp else moved() if accepted else stayed()
    return following._replace(blocked=blocked, steps=state.steps + 1, status=status)


def newton(evaluate: Callable[[Array], Local], start: Array, settings: Settings) -> Result:
    """Maximise a likelihood. `AT_INFINITY` is in free coordinates, and so includes a bound."""
    if not len(start):
        value, _, curvature, error = evaluate(start)
        return Result(start, value, curvature, error, np.int32(Status.CONVERGED), np.zeros(0, int), np.int32(1))
    # The first pass takes a step of 0 from a blank point, so that the likelihood is compiled only once.
    zero, one, count = start.dtype.type(0), start.dtype.type(1), np.int32(0)
    ones, identity = np.ones(len(start), start.dtype), np.eye(len(start), dtype=start.dtype)
    blank = Point(start, zero - np.inf, 0 * ones, identity, zero, ones, ones, identity, ones, 0 * ones, zero)
    state = _State(
        blank,
        np.stack([0 * ones, ones]),
        np.inf * ones,
        one,
        one,
        TRUSTED_ERROR * one,
        np.False_,
        count,
        count,
        count,
        np.int32(RUNNING),
    )
    strides = settings.strides * namespace(settings.is_effect).where(settings.is_effect, 1, CAUTION).astype(start.dtype)
    advance = functools.partial(_advance, evaluate, settings, strides)
    if namespace(start) is np:
        while state.status == RUNNING:
            state = advance(state)
    else:
        state = jax.lax.while_loop(lambda state: state.status == RUNNING, advance, state)

    point = state.point
    x = choose(state.status == Status.CONVERGED, point.x + _steps(point, 0), point.x)
    settled = namespace(start) is np and state.status == Status.CONVERGED
    heading = np.zeros(len(x), int) if settled else _heading(state, settings)
    loglik, curvature = point.value * settings.unit, point.curvature * settings.unit
    return Result(x, loglik, curvature, point.error, state.status, heading, state.steps)


def newton_among(evaluate: Callable[[Array], Local], start: Array, free: np.ndarray, settings: Settings) -> Result:
    """`newton` on the host, with the parameters that are not `free` held. The curvature is that of the free ones."""

    def placed(part: Array, others: Array) -> Array:
        whole = others.copy()
        whole[free] = part
        return whole

    def local(part: Array) -> Local:
        value, gradient, curvature, error = evaluate(placed(part, start))
        return Local(value, gradient[free], curvature[np.ix_(free, free)], error)

    own = {"origin": settings.origin[free], "is_effect": settings.is_effect[free], "strides": settings.strides[free]}
    result = newton(local, start[free], settings._replace(**own))
    return result._replace(x=placed(result.x, start), heading=placed(result.heading, np.zeros(len(start), int)))
