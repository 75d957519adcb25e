"""A local maximum of a function with kinks, by BFGS with a weak Wolfe line search (Lewis and Overton, 2013).

At a kink no gradient vanishes. A point is a maximum if some mixture of the gradients close around it does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurv.estimation.quasi_newton import updated
from jaxsurv.support.runtime import Floats

# In standard errors: how close those gradients must have been taken, and how short their mixture must be.
NEIGHBOURHOOD = 3e-7
TOLERANCE = 2e-7
# A step must gain this share of what the slope promises, and end where the slope has fallen to the second share.
LEAST_GAIN = 1e-4
SLOPE_LEFT = 0.5
MOST_TRIALS = 40
# The method gains a digit in about five points for each kink that the maximum lies on.
POINTS_FOR_EACH_PARAMETER = 80


class Point(NamedTuple):
    """The function at y. Lengths are in standard errors, and `curvature` leaves the kinks out."""

    y: Floats
    value: float
    gradient: Floats
    curvature: Floats


class Summit(NamedTuple):
    """Points close around a maximum, and the weights with which their gradients cancel."""

    points: list[Point]
    weights: Floats


def _summit_around(centre: Point, visited: list[Point]) -> Summit | None:
    from scipy.optimize import nnls

    near = [point for point in visited if np.linalg.norm(point.y - centre.y) < NEIGHBOURHOOD]
    gradients = np.array([point.gradient for point in near]).T
    # The last equation asks the weights to add up to 1.
    weights = nnls(np.vstack([gradients, np.ones(len(near))]), np.append(np.zeros(len(gradients)), 1))[0]
    weights /= weights.sum()
    if not np.linalg.norm(gradients @ weights) < TOLERANCE:
        return None
    return Summit([point for point, weight in zip(near, weights, strict=True) if weight > 0], weights[weights > 0])


def _along(evaluate: Callable[[Floats], Point], start: Point, step: Floats, noise: float) -> list[Point]:
    """The points that a line search tries. It ends at the last."""
    slope = start.gradient @ step
    too_short = 0.0
    too_long = np.inf
    share = 1.0
    tried = []
    for _ in range(MOST_TRIALS):
        tried.append(point := evaluate(start.y + share * step))
        if not point.value >= start.value + LEAST_GAIN * share * slope - noise:
            too_long = share
        elif point.gradient @ step > SLOPE_LEFT * slope:
            too_short = share
        else:
            break
        share = min((too_short + too_long) / 2, 2 * share)
    return tried


def local_maximum(evaluate: Callable[[Floats], Point], start: Point, noise: float) -> tuple[Point, Summit | None]:
    """Where the search ended, and the maximum if it found one. `noise` is the rounding error of a value."""
    here = start
    visited = [start]
    inverse = np.eye(len(start.y))
    while len(visited) < POINTS_FOR_EACH_PARAMETER * (len(start.y) + 1):
        if (summit := _summit_around(here, visited)) is not None:
            return here, summit
        tried = _along(evaluate, here, inverse @ here.gradient, noise)
        visited += [point for point in tried if np.isfinite(point.value)]
        if not tried[-1].value >= here.value - noise:
            break
        inverse = updated(inverse, tried[-1].y - here.y, here.gradient - tried[-1].gradient)
        here = tried[-1]
    return here, _summit_around(here, visited)
