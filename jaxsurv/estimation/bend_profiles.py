"""The profile log-likelihood along a direction in which a bend moves, and its highest point."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxsurv.estimation.bend_directions import bend_directions
from jaxsurv.estimation.nonsmooth import Point
from jaxsurv.estimation.surface import Surface
from jaxsurv.support.linear_algebra import inverse_root
from jaxsurv.support.runtime import Floats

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
MOST_STEPS = 4
# The same where the point itself is wanted.
EXACT_GAIN = 1e-14
MOST_EXACT_STEPS = 20
# Such a step takes no direction to be flatter than this share of its curvature at the centre.
FLATTEST = 0.01


class Frame:
    """The surface in coordinates y, in which the curvature at a centre is the identity, per unit weight."""

    def __init__(self, surface: Surface, centre: Floats, curvature: Floats, free: np.ndarray) -> None:
        self.surface = surface
        self.centre = centre
        self.units = surface.problem.rows.units
        self.root = np.zeros((len(centre), free.sum()))
        self.root[free] = inverse_root(curvature[np.ix_(free, free)] / self.units.mean_weight)

    def x(self, y: Floats) -> Floats:
        """The free coordinates."""
        return self.centre + self.root @ y

    def __call__(self, y: Floats, exactly: bool = False) -> Point:
        """Unless it is wanted `exactly`, a curvature that would cost far more than the gradient is the centre's."""
        unit = self.units.mean_weight
        if self.surface.has_one_layout and not exactly:
            value, gradient = self.surface.slope(self.x(y))
            curvature = np.eye(len(y))
        else:
            value, gradient, curvature, _ = self.surface(self.x(y))
            curvature = self.root.T @ curvature @ self.root / unit
        if not np.isfinite(value + gradient.sum() + curvature.sum()):
            return Point(y, -np.inf, 0 * y, np.eye(len(y)))
        return Point(y, float(value) / unit, gradient @ self.root / unit, curvature)

    def scores(self, y: Floats) -> Floats:
        """Those of the independent units."""
        return self.units.totals(self.surface.scores(self.x(y))) @ self.root / self.units.mean_weight

    def axes(self) -> tuple[Floats, Floats]:
        """As orthonormal rows: the directions in which the bends move, and the others."""
        sizes, directions = np.linalg.eigh(self.root.T @ bend_directions(self.surface.problem, self.centre) @ self.root)
        is_rough = sizes > LEAST_ROUGHNESS * sizes.max()
        return directions.T[is_rough], directions.T[~is_rough]


class Sample(NamedTuple):
    """The profile at one place on its axis, and the point at which it has that value."""

    place: float
    value: float
    slope: float
    y: Floats


@dataclasses.dataclass(frozen=True)
class Profile:
    """The log-likelihood along one rough axis, at its best in the smooth directions."""

    frame: Frame
    axis: Floats
    smooth: Floats

    def at(self, y: Floats, exactly: bool = False) -> Sample:
        """From a point near the profile's path, by Newton's method in the smooth directions."""
        for _ in range(MOST_EXACT_STEPS if exactly else MOST_STEPS):
            point = self.frame(y, exactly)
            sizes, directions = np.linalg.eigh(self.smooth @ point.curvature @ self.smooth.T)
            directions = directions.T @ self.smooth
            step = directions @ point.gradient / np.maximum(abs(sizes), FLATTEST) @ directions
            gain = step @ point.gradient / 2
            y = point.y + step / max(np.linalg.norm(step), 1)
            if gain < (EXACT_GAIN if exactly else TRUSTED_GAIN):
                return Sample(
                    y @ self.axis, point.value + gain, (point.gradient - point.curvature @ step) @ self.axis, y
                )
        return Sample(float(point.y @ self.axis), point.value, float(point.gradient @ self.axis), point.y)

    def outwards(self, start: Sample, spacing: float, points: int, deepest: float) -> list[Sample]:
        """Evenly spaced samples on one side, until they have fallen so far."""
        samples = [start]
        step = spacing * self.axis
        while len(samples) <= points and samples[-1].value > max(sample.value for sample in samples) - deepest:
            samples.append(self.at(samples[-1].y + step))
            step = samples[-1].y - samples[-2].y
        return [sample for sample in samples[1:] if np.isfinite(sample.value)]

    def highest(self, y: Floats) -> Sample:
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


def _bound(left: Sample, right: Sample) -> float:
    """How high the profile may rise between two samples, or minus infinity if they are as close as is needed."""
    width = right.place - left.place
    allowance = ROUGHNESS * abs(width) ** 1.5
    if not (allowance > HIDDEN_GAIN and np.isfinite(left.value + right.value)):
        return -np.inf
    u = np.linspace(0, 1, 9)
    line = left.value + (right.value - left.value) * u * u * (3 - 2 * u)
    cubic = line + width * u * (1 - u) * (left.slope * (1 - u) - right.slope * u)
    return float((cubic + 4 * u * (1 - u) * allowance).max())
