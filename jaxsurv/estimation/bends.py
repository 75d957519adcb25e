"""The maximum and its curvature for a hazard that bends at an estimated time, as `minimum(s, tau)` does.

The log-likelihood then has a kink wherever the bend passes an event. From afar it is a parabola, and the estimate is
asymptotically normal. Close up it has many local maxima, which may lie on kinks. So the search has three stages:

1. Newton's method comes within about a standard error of the top.
2. The profile is scanned along each direction in which the bend moves, and most finely where it is highest.
3. A method for kinks climbs from the highest point of the scan.

In J = ∫ ψψᵗ dA − ∫ Dψ (dN − dA), Dψ has a spike at the bend. Differentiating twice meets it in dA but never in dN, as
no event lies exactly there. The `Surface` leaves it out of both, which is right if the model is: dN − dA then has
mean 0. Under a wrong model the spike's part is estimated from the events near the bend.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxsurv.estimation import verdict
from jaxsurv.estimation.bend_directions import bend_directions
from jaxsurv.estimation.estimate import Estimate, Sides
from jaxsurv.estimation.newton import TRUSTED_ERROR, Result, newton_among
from jaxsurv.estimation.nonsmooth import Point, Summit, local_maximum
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.surface import Surface
from jaxsurv.estimation.verdict import Search
from jaxsurv.forms.form import Effort
from jaxsurv.support.linear_algebra import inverse_among, inverse_root, least_eigenvalue, outer_sum
from jaxsurv.support.runtime import Floats

# Newton's method takes so many steps at a time, until they gain less than the kinks alone could.
APPROACH_STEPS = 6
NEAR_THE_TOP = 0.05
# The scan's first spacing, in standard errors.
SPACING = 0.5
# A direction with less than this share of the roughest one's jumps of ψ, squared, is smooth.
LEAST_ROUGHNESS = 1e-3
# The scan goes on until the profile has fallen by so much, or for so many points on a side.
DEEPEST = 4.0
MOST_POINTS = 16
# The profile's slope is a random walk. So between two points w apart it rises at most about this times w^1.5 above
# the cubic through them.
ROUGHNESS = 0.15
# The scan ends when no gap can hide a greater gain than this.
HIDDEN_GAIN = 1e-5
# That takes about 30 halvings, unless the profile is level.
MOST_HALVINGS = 100
# A Newton step in the smooth directions is taken on trust if it gains less than this.
TRUSTED_GAIN = 0.02
EXACT_GAIN = 1e-12
MOST_SWEEPS = 4
# The spike's part of J is measured over so many standard errors on either side, in so many steps. Beyond so many events
# the reach grows as their number to the power 0.3, which makes the window in time shrink at the usual rate of −1/5.
SECANT_REACH = 3.0
SECANT_STEPS = 6
SECANT_EVENTS = 1000
# That part counts from so many of its own standard errors on.
SIGNIFICANT = 2.5
# With a larger standard error than this, so few events are near that the profile is no parabola over that reach.
NOISIEST = 0.2
# It may take away all of the curvature but this share.
LEAST_CURVATURE = 0.1
# A variance that grows by this factor while the search closes in belongs to a parameter that runs away.
RUNAWAY_GROWTH = 100.0
# The rounding error of the log-likelihood, for each row.
NOISE = 1e-13


class _Frame:
    """The surface in coordinates y, in which the curvature at a centre is the identity, per unit weight."""

    def __init__(self, surface: Surface, centre: Floats, curvature: Floats, free: np.ndarray) -> None:
        self.surface = surface
        self.centre = centre
        self.units = surface.problem.rows.units
        self.root = np.zeros((len(centre), free.sum()))
        self.root[free] = inverse_root(curvature[np.ix_(free, free)] / self.units.mean_weight)

    def x(self, y: Floats) -> Floats:
        return self.centre + self.root @ y

    def __call__(self, y: Floats) -> Point:
        unit = self.units.mean_weight
        if self.surface.has_one_layout:
            value, gradient = self.surface.slope(self.x(y))
            curvature = np.eye(len(y))
        else:
            value, gradient, curvature, _ = self.surface(self.x(y))
            curvature = self.root.T @ curvature @ self.root / unit
        if not np.isfinite(value + gradient.sum() + curvature.sum()):
            return Point(y, -np.inf, 0 * y, np.eye(len(y)))
        return Point(y, float(value) / unit, gradient @ self.root / unit, curvature)

    def scores(self, y: Floats) -> Floats:
        return self.units.totals(self.surface.scores(self.x(y))) @ self.root / self.units.mean_weight

    def axes(self) -> tuple[Floats, Floats]:
        """As orthonormal rows: the directions in which the bends move, and the others."""
        sizes, directions = np.linalg.eigh(self.root.T @ bend_directions(self.surface.problem, self.centre) @ self.root)
        is_rough = sizes > LEAST_ROUGHNESS * sizes.max()
        return directions.T[is_rough], directions.T[~is_rough]


class _Sample(NamedTuple):
    """The profile at one place on its axis, and the point at which it has that value."""

    place: float
    value: float
    slope: float
    y: Floats


@dataclasses.dataclass(frozen=True)
class _Profile:
    """The log-likelihood along one rough axis, at its best in the smooth directions."""

    frame: _Frame
    axis: Floats
    smooth: Floats

    def at(self, y: Floats, trusted_gain: float = TRUSTED_GAIN, most_steps: int = 4) -> _Sample:
        """From a point near the profile's path, by Newton's method in the smooth directions."""
        for _ in range(most_steps):
            point = self.frame(y)
            sizes, directions = np.linalg.eigh(self.smooth @ point.curvature @ self.smooth.T)
            directions = directions.T @ self.smooth
            step = directions @ point.gradient / np.maximum(abs(sizes), 1 / RUNAWAY_GROWTH) @ directions
            gain = step @ point.gradient / 2
            y = point.y + step / max(np.linalg.norm(step), 1)
            if gain < trusted_gain:
                return _Sample(
                    y @ self.axis, point.value + gain, (point.gradient - point.curvature @ step) @ self.axis, y
                )
        return _Sample(float(point.y @ self.axis), point.value, float(point.gradient @ self.axis), point.y)

    def outwards(self, start: _Sample, spacing: float, points: int, deepest: float) -> list[_Sample]:
        """Evenly spaced samples on one side, until they have fallen so far."""
        samples = [start]
        step = spacing * self.axis
        while len(samples) <= points and samples[-1].value > max(sample.value for sample in samples) - deepest:
            samples.append(self.at(samples[-1].y + step))
            step = samples[-1].y - samples[-2].y
        return [sample for sample in samples[1:] if np.isfinite(sample.value)]

    def highest(self, y: Floats) -> _Sample:
        """By branch and bound: the gap that could hide the highest point is halved, until none could."""
        start = self.at(y)
        left, right = (self.outwards(start, side * SPACING, MOST_POINTS, DEEPEST) for side in (-1, 1))
        samples = [*reversed(left), start, *right]
        for _ in range(MOST_HALVINGS):
            best = max(samples, key=lambda sample: sample.value)
            bounds = [_bound(*pair) for pair in itertools.pairwise(samples)]
            if not max(bounds, default=-np.inf) > best.value + HIDDEN_GAIN:
                break
            gap = int(np.argmax(bounds))
            samples.insert(gap + 1, self.at((samples[gap].y + samples[gap + 1].y) / 2))
        return max(samples, key=lambda sample: sample.value)

    def curvature_from_afar(self, y: Floats) -> float:
        """The profile's curvature with the kinks smoothed, as far as the data show that it differs from 1."""
        start = self.at(y)
        events = self.frame.units.counts @ self.frame.surface.problem.rows.event
        spacing = SECANT_REACH * max(events / SECANT_EVENTS, 1) ** 0.3 / SECANT_STEPS
        left, right = ([start, *self.outwards(start, side * spacing, SECANT_STEPS, np.inf)][-1] for side in (-1, 1))
        if left is start or right is start:
            return 1.0
        # On the path itself the figures no longer depend on how the other parameters are written.
        left, right = (self.at(end.y, EXACT_GAIN, 30) for end in (left, right))
        width = right.place - left.place
        excess = (left.slope - right.slope) / width - 1
        changes = (self.frame.scores(left.y) - self.frame.scores(right.y)) @ self.axis
        variance = self.frame.units.multiplicity @ changes**2 / width**2
        if not variance < NOISIEST**2:
            return 1.0
        # Breiman's (1995) garrote: 0 within the noise, and all of the excess far beyond it.
        kept = max(1 - SIGNIFICANT**2 * variance / excess**2, 0)
        return max(1 + kept * excess, LEAST_CURVATURE)


def _bound(left: _Sample, right: _Sample) -> float:
    """How high the profile may rise between two samples, or minus infinity if they are as close as is needed."""
    width = right.place - left.place
    allowance = ROUGHNESS * abs(width) ** 1.5
    if not (allowance > HIDDEN_GAIN and np.isfinite(left.value + right.value)):
        return -np.inf
    u = np.linspace(0, 1, 9)
    line = left.value + (right.value - left.value) * u * u * (3 - 2 * u)
    cubic = line + width * u * (1 - u) * (left.slope * (1 - u) - right.slope * u)
    return float((cubic + 4 * u * (1 - u) * allowance).max())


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
            if least_eigenvalue(_yardstick(surface, result.x, free)[np.ix_(free, free)]) > verdict.SINGULAR:
                return result._replace(status=np.int32(Status.CONVERGED))
            # The verdict on a parameter that runs away takes more steps than that.
            return newton_among(surface, result.x, free, settings._replace(max_steps=np.int32(10 * APPROACH_STEPS)))
        x = result.x
        before = result.loglik
    return result


def _swept(frame: _Frame) -> tuple[Point, Summit | None]:
    """Stages 2 and 3, in turn until the scans find nothing higher."""
    rough, smooth = frame.axes()
    noise = NOISE * frame.units.counts.sum()
    top = frame(np.zeros(frame.root.shape[1]))
    summit = None
    for _ in range(MOST_SWEEPS if len(rough) > 1 else 1):
        y = top.y
        for axis in rough:
            y = _Profile(frame, axis, smooth).highest(y).y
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
    frame = _Frame(surface, result.x, yardstick, free)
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
    if not least_eigenvalue(result.curvature[np.ix_(free, free)]) > verdict.SINGULAR:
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


def _with_spike(surface: Surface, x: Floats, curvature: Floats) -> Floats:
    """n J, from the curvature at the maximum that leaves the spike out."""
    frame = _Frame(surface, x, curvature, ~surface.problem.is_fixed)
    rough, smooth = frame.axes()
    for axis in rough:
        excess = _Profile(frame, axis, smooth).curvature_from_afar(0 * axis) - 1
        gradient_of_place = curvature @ frame.root @ axis
        curvature = curvature + excess * np.outer(gradient_of_place, gradient_of_place) / frame.units.mean_weight
    return curvature


def around_bends(problem: Problem, path: list[Floats]) -> Estimate:
    """The fit, from the last point of a path."""
    problem = problem.with_bends()
    surface = Surface(problem)
    result, sides = _climbed(surface, path[-1], ~problem.is_fixed)
    if result.status == Status.CONVERGED and result.error <= verdict.WORST_ERROR:
        result = result._replace(curvature=_with_spike(surface, result.x, result.curvature))
    refined = problem.refined(result.x, None, Effort(problem.tolerance))
    likelihood = problem.likelihood(refined.grid)
    steps = problem.max_steps if result.status == Status.OUT_OF_STEPS else 1
    estimate = verdict.conclude(problem, Search([*path, result.x], refined, likelihood, result, steps))
    return dataclasses.replace(estimate, sides=sides if estimate.status == Status.CONVERGED else None)
