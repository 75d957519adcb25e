"""Finding jumps that the user did not declare, so that an edge can be put exactly on each."""

import numpy as np

from jaxsurv.grid.integrand import Integrand
from jaxsurv.support.runtime import Floats

PIECES = 16
LEAST_JUMP = 1e-9


def _steps(integrand: Integrand, times: Floats) -> Floats:
    """How far the change over each piece stands out from its neighbours', in the curve where it is most."""
    values = np.clip(np.nan_to_num(integrand(times), nan=0.0), -1e4, 1e4)
    change = np.diff(values, axis=-1)
    typical = np.sort(change, axis=-1)[..., PIECES // 2, None]
    return (abs(change - typical) * integrand.within(times[:, 1:])).max(axis=(0, 1))


def find_jumps(integrand: Integrand, left: Floats, right: Floats) -> Floats:
    """At most one jump in each interval, located to the last bits.

    Each pass keeps the piece that stands out most. On a smooth stretch what stands out shrinks with the
    interval, and the search is dropped. At a jump it stays the same.
    """
    size = np.zeros(len(left))
    found = []
    while len(left):
        times = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, PIECES + 1)
        times[:, -1] = right
        steps = _steps(integrand, times)
        piece, each = steps.argmax(axis=1), np.arange(len(left))
        stays = steps[each, piece] > np.maximum(size / 4, LEAST_JUMP)
        left, right, size = times[each, piece], times[each, piece + 1], steps[each, piece]
        located = right - left <= 4 * np.spacing(right)
        found.append(left[stays & located])
        left, right, size = (values[stays & ~located] for values in (left, right, size))
    return np.concatenate(found) if found else np.zeros(0)
