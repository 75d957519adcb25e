"""J for a hazard that bends at an estimated time.

In J = ∫ ψψᵗ dA − ∫ Dψ (dN − dA), Dψ has a spike at the bend. Differentiating twice meets it in dA but never in dN, as
no event lies exactly there. The `Surface` leaves it out of both, which is right if the model is: dN − dA then has
mean 0. Under a wrong model the spike's part shows as a difference between the smooth curvature and the fall of the
profile's slope over several standard errors.
"""

import numpy as np

from jaxsurv.estimation.bend_profiles import Frame, Profile, Sample
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.surface import Surface
from jaxsurv.support.runtime import Floats

# The slope is taken so many robust standard errors to either side, which are covered in so many steps.
REACH = 3.0
STEPS = 6
# Beyond so many units with an event the reach grows as their number to the power 0.3. The window in time then shrinks
# at the usual rate for a smoother, −1/5.
MANY_EVENTS = 1000
# The spike's part counts from so many of its own standard errors on.
SIGNIFICANT = 2.5
# With a larger standard error than this, so few events are near that the profile is no parabola over that reach.
NOISIEST = 0.2
# It may take away all of the curvature but this share.
LEAST_LEFT = 0.1


def _unit_slopes(profile: Profile, sample: Sample) -> Floats:
    """Each unit's part of the profile's slope: its score along the tangent of the profile's path."""
    curvature = profile.frame(sample.y, exactly=True).curvature
    smooth = profile.smooth
    drift = np.linalg.lstsq(smooth @ curvature @ smooth.T, smooth @ curvature @ profile.axis)[0]
    return profile.frame.scores(sample.y) @ (profile.axis - drift @ smooth)


def _excess(profile: Profile, reach: float) -> float:
    """By what share the profile's curvature exceeds the smooth one, as far as the data show that."""
    start = profile.at(0 * profile.axis)
    ways = [profile.outwards(start, side * reach / STEPS, STEPS, np.inf) for side in (-1, 1)]
    if any(len(way) < STEPS for way in ways):
        return 0.0
    # On the path itself the figures do not depend on how the other parameters are written.
    left, right = (profile.at(way[-1].y, exactly=True) for way in ways)
    if not np.isfinite(left.value + right.value):
        return 0.0

    width = right.place - left.place
    excess = (left.slope - right.slope) / width - 1
    changes = _unit_slopes(profile, left) - _unit_slopes(profile, right)
    variance = profile.frame.units.multiplicity @ changes**2 / width**2
    if not variance < NOISIEST**2:
        return 0.0
    # Breiman's (1995) garrote: 0 within the noise, and all of the excess far beyond it.
    kept = max(1 - SIGNIFICANT**2 * variance / excess**2, 0)
    return max(kept * excess, LEAST_LEFT - 1)


def with_spike(surface: Surface, estimate: Estimate) -> Floats:
    """n J, for a maximum whose curvature leaves the spike out."""
    assert estimate.curvature is not None
    rows = estimate.problem.rows
    units = rows.units
    frame = Frame(surface, estimate.x, estimate.curvature, ~estimate.problem.is_fixed)
    scores = units.totals(estimate.scores()) @ frame.root / units.mean_weight
    with_events = units.multiplicity @ (units.totals(1.0 * rows.event[:, None])[:, 0] > 0)
    reach = REACH * max(with_events / MANY_EVENTS, 1) ** 0.3

    curvature = estimate.curvature
    rough, smooth = frame.axes()
    for axis in rough:
        robust_se = np.sqrt(units.multiplicity @ (scores @ axis) ** 2)
        excess = _excess(Profile(frame, axis, smooth), reach * robust_se)
        gradient_of_place = estimate.curvature @ frame.root @ axis
        curvature = curvature + excess * np.outer(gradient_of_place, gradient_of_place) / units.mean_weight
    return curvature
