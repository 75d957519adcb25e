"""The maximum for a hazard that bends at an estimated time, as `minimum(s, tau)` does.

The log-likelihood then has a kink wherever the bend passes an event. From afar it is a parabola, and the estimate is
asymptotically normal. Close up it has many local maxima, which may lie on kinks. So the search has three stages:

1. Newton's method comes within about a standard error of the top.
2. The profile is scanned along each direction in which the bend moves, and most finely where it is highest.
3. A method for kinks climbs from the highest point of the scan.
"""

import dataclasses

import numpy as np

from jaxsurv.estimation import verdict
from jaxsurv.estimation.bend_curvature import with_spike
from jaxsurv.estimation.bend_profiles import HIDDEN_GAIN, Frame, Profile
from jaxsurv.estimation.estimate import Estimate, Sides
from jaxsurv.estimation.newton import TRUSTED_ERROR, Result, newton_among, singular
from jaxsurv.estimation.nonsmooth import Point, Summit, local_maximum
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.surface import Surface
from jaxsurv.estimation.verdict import Search
from jaxsurv.forms.form import Effort
from jaxsurv.support.linear_algebra import inverse_among, least_eigenvalue, outer_sum
from jaxsurv.support.runtime import Floats

# Newton's method takes so many steps at a time, until they gain less than the kinks alone could.
APPROACH_STEPS = 6
NEAR_THE_TOP = 0.05
MOST_SWEEPS = 4
# A curvature is sound if it is no flatter than this share of the scores' outer product.
LEAST_CURVATURE = 0.1
# A variance that grows by this factor while the search closes in belongs to a parameter that runs away.
RUNAWAY_GROWTH = 100.0
# The rounding error of the log-likelihood, for each row.
NOISE = 1e-13


def _yardstick(surface: Surface, x: Floats, free: np.ndarray) -> Floats:
    """The curvature at x; or where that is much flatter than it should be, the outer product of the scores.

    Beside a kink on many tied events the gradient is far from 0, and the curvature need not be positive.
    """
    curvature = surface(x).curvature
    outer = outer_sum(surface.scores(x), surface.problem.rows.units.case_weights)
    among = np.ix_(free, free)
    is_sound = least_eigenvalue(curvature[among]) > LEAST_CURVATURE * least_eigenvalue(outer[among])
    return curvature if is_sound else outer


def _approached(surface: Surface, x: Floats, free: np.ndarray) -> Result:
    """Stage 1. Its status is `CONVERGED` if it ends near a top, where every parameter is determined."""
    problem = surface.problem
    settings = problem.settings(x, can_refine=False)._replace(max_steps=np.int32(APPROACH_STEPS))
    before = -np.inf
    for _ in range(max(problem.max_steps // (4 * APPROACH_STEPS), 1)):
        result = newton_among(surface, x, free, settings)
        if not result.error <= TRUSTED_ERROR:
            return result._replace(status=np.int32(Status.GRID_TOO_COARSE))
        if result.status not in (Status.OUT_OF_STEPS, Status.STALLED, Status.GRID_TOO_COARSE):
            return result
        if result.loglik - before < NEAR_THE_TOP * settings.unit:
            if least_eigenvalue(_yardstick(surface, result.x, free)[np.ix_(free, free)]) > singular(x.dtype):
                return result._replace(status=np.int32(Status.CONVERGED))
            # The verdict on a parameter that runs away takes more steps than that.
            return newton_among(surface, result.x, free, settings._replace(max_steps=np.int32(10 * APPROACH_STEPS)))
        x = result.x
        before = result.loglik
    return result


def _swept(frame: Frame) -> tuple[Point, Summit | None]:
    """Stages 2 and 3, in turn until the scans find nothing higher."""
    rough, smooth = frame.axes()
    noise = NOISE * frame.units.counts.sum()
    top = frame(np.zeros(frame.root.shape[1]))
    summit = None
    for _ in range(MOST_SWEEPS if len(rough) > 1 else 1):
        y = top.y
        for axis in rough:
            y = Profile(frame, axis, smooth).highest(y).y
        scanned = frame(y)
        if summit is not None and scanned.value < top.value + HIDDEN_GAIN:
            break
        top, summit = local_maximum(frame, max(scanned, top, key=lambda point: point.value), noise)
    return top, summit


def _climbed(surface: Surface, start: Floats, free: np.ndarray) -> tuple[Result, Sides | None]:
    """`highest_point`, and the sides of any kink that it lies on."""
    result = _approached(surface, start, free)
    near = surface(result.x)
    if result.status != Status.CONVERGED or not free.any() or not near.error <= verdict.WORST_ERROR:
        return result._replace(curvature=near.curvature, error=near.error), None

    yardstick = _yardstick(surface, result.x, free)
    frame = Frame(surface, result.x, yardstick, free)
    top, summit = _swept(frame)
    x = frame.x(top.y)
    value, _, curvature, error = surface(x)
    sides = None
    if summit is not None and len(summit.points) > 1:
        sides = Sides(np.array([frame.x(point.y) for point in summit.points]), summit.weights)
        curvature = np.tensordot(sides.weights, [surface(side).curvature for side in sides.points], 1)
    result = result._replace(x=x, loglik=value, curvature=curvature, error=error)
    if summit is None:
        result = result._replace(status=np.int32(Status.STALLED))
    return _checked(surface, result, frame.centre, yardstick, free), sides


def _checked(surface: Surface, result: Result, centre: Floats, at_centre: Floats, free: np.ndarray) -> Result:
    """The result, unless its curvature has vanished on the way from the end of stage 1."""
    x = result.x
    if not least_eigenvalue(result.curvature[np.ix_(free, free)]) > singular(x.dtype):
        settings = surface.problem.settings(centre, can_refine=False)._replace(max_steps=np.int32(APPROACH_STEPS))
        verdict_there = newton_among(surface, x, free, settings)
        is_clear = verdict_there.status in (Status.UNIDENTIFIED, Status.AT_INFINITY)
        status = verdict_there.status if is_clear else np.int32(Status.STALLED)
        return result._replace(status=status, heading=verdict_there.heading)
    variances = [inverse_among(matrix, free).diagonal() for matrix in (at_centre, result.curvature)]
    if (runs_away := variances[1] > RUNAWAY_GROWTH * variances[0]).any():
        return result._replace(status=np.int32(Status.AT_INFINITY), heading=np.sign(x - centre) * runs_away)
    return result


def highest_point(surface: Surface, start: Floats, free: np.ndarray) -> Result:
    """The maximum over the `free` parameters. The curvature is in all of them, and leaves out the spike."""
    return _climbed(surface, start, free)[0]


def around_bends(problem: Problem, path: list[Floats]) -> Estimate:
    """The fit, from the last point of a path."""
    problem = problem.with_bends()
    surface = Surface(problem)
    result, sides = _climbed(surface, path[-1], ~problem.is_fixed)
    refined = problem.refined(result.x, None, Effort(problem.tolerance))
    likelihood = problem.likelihood(refined.grid)
    steps = problem.max_steps if result.status == Status.OUT_OF_STEPS else 1
    estimate = verdict.conclude(problem, Search([*path, result.x], refined, likelihood, result, steps))
    if estimate.status != Status.CONVERGED:
        return estimate
    estimate = dataclasses.replace(estimate, sides=sides)
    return dataclasses.replace(estimate, curvature=with_spike(surface, estimate))
