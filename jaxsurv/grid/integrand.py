"""What a grid must resolve: a few hazard curves, seen from the host, and the jumps that they hide."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxsurv.grid.grid import MOST_PANELS
from jaxsurv.support.runtime import Floats

# The grid reaches this far below the first time, in log time. Much deeper, second derivatives overflow.
DEPTH = 126.0
MOST_EVENT_PROBES = 16384
_STEPS = (np.arange(2048) + 0.5) / 2048


class Unusable(Exception):
    """The hazard cannot be integrated. The caller adds the parameters to the message."""

    def __init__(self, problem: str, remedy: str, *, too_large: bool = False) -> None:
        super().__init__(problem)
        self.problem, self.remedy, self.too_large = problem, remedy, too_large


@dataclasses.dataclass(frozen=True)
class Integrand:
    """Hazard curves at one parameter value: one for each stratum, or for each of a few rows."""

    # From a vector of times to an array (2, curves, times). It holds log α, and a mixture of the entries of ψ, which
    # can have features that α lacks, as a cycle of amplitude 0 has.
    evaluate: Callable[[Floats], Floats]
    first: Floats  # the time from which each curve is needed
    last: Floats  # the time up to which each curve is needed
    lowest: float  # the least positive time that must lie on the grid
    events: Floats  # the sorted times at which log α is read off the grid
    breaks: tuple[float, ...] = ()  # known jumps and kinks
    most_panels: int = MOST_PANELS  # where refinement gives up
    thinning: int = 1  # one probe in so many is used
    pooled: bool = False  # whether only the sum of the curves' integrals matters, and not each by itself
    _probed: list[tuple[Floats, Floats]] = dataclasses.field(default_factory=list, init=False)

    def __call__(self, times: Floats) -> Floats:
        """`evaluate` at any array of times."""
        values = np.array(self.evaluate(times.ravel()))
        values[1][~np.isfinite(values[1])] = 0.0
        return values.reshape(2, -1, *times.shape)

    @cached_property
    def from_zero(self) -> bool:
        """Whether any curve is needed from time 0."""
        return bool((self.first == 0).any())

    @cached_property
    def highest(self) -> float:
        """The greatest time that must lie on the grid."""
        return float(self.last.max())

    def _probe_times(self) -> Floats:
        """Sorted times that do not depend on the grid.

        Nodes alone can step over a narrow spike. These are spaced evenly in time and in log time, and
        include the events.
        """
        parts = [
            self.lowest + (self.highest - self.lowest) * _STEPS,
            self.lowest * np.exp(np.log(self.highest / self.lowest) * _STEPS[2::4]),
            self.events[:: len(self.events) // MOST_EVENT_PROBES + 1],
        ]
        if self.from_zero:
            parts += [self.lowest * _STEPS[8::16], self.lowest * np.exp(-DEPTH * _STEPS[8::16] ** 2)]
        return np.sort(np.concatenate(parts))[:: self.thinning]

    @property
    def probes(self) -> tuple[Floats, Floats]:
        """Those times, and the curves there, once `with_probes` has been called."""
        return self._probed[0]

    def with_probes(self, times: Floats) -> Floats:
        """The curves at some times, evaluated along with the probes if those are still to come."""
        if self._probed:
            return self(times)
        probes = self._probe_times()
        values = self(np.append(times, probes))
        self._probed.append((probes, values[..., times.size :]))
        return values[..., : times.size].reshape(2, -1, *times.shape)

    def within(self, times: Floats) -> np.ndarray:
        """Whether each curve is needed at each time."""
        first, last = (bound.reshape(-1, *[1] * times.ndim) for bound in (self.first, self.last))
        return (times > first) & (times <= last)

    def check(self, times: Floats, log_hazard: Floats) -> None:
        """Refuse a hazard that has no usable value at a time where it is needed."""
        with_time = log_hazard + np.log(times)
        bad = ~(with_time < 600) & self.within(times)
        if not bad.any():
            return
        invalid = bad & np.isnan(log_hazard)
        if invalid.any():
            time = np.broadcast_to(times, bad.shape)[invalid]
            raise Unusable(
                f"the hazard is negative or NaN at s = {np.sort(time)[len(time) // 2]:.6g}",
                "Choose parameters at which it is positive at all times at risk, and keep it so with "
                "positive= or bounds=.",
            )
        time = np.broadcast_to(times, bad.shape)[bad].min()
        remedy = "Choose parameters that suit the unit of time."
        raise Unusable(f"the hazard is infinite, or too large to integrate, at s = {time:.6g}", remedy, too_large=True)


PIECES = 16
LEAST_JUMP = 1e-9


def _steps(integrand: Integrand, times: Floats) -> Floats:
    """How far the change over each piece stands out from its neighbours', in the curve where it is most."""
    values = np.clip(np.nan_to_num(integrand(times), nan=0.0), -1e4, 1e4)
    change = np.diff(values, axis=-1)
    typical = np.sort(change, axis=-1)[..., PIECES // 2, None]
    return (abs(change - typical) * integrand.within(times[:, 1:])).max(axis=(0, 1))


def find_jumps(integrand: Integrand, left: Floats, right: Floats, least: float) -> Floats:
    """At most one jump of the least size in each interval, located to the last bits.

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
        stays = steps[each, piece] > np.maximum(size / 4, max(least, LEAST_JUMP))
        left, right, size = times[each, piece], times[each, piece + 1], steps[each, piece]
        located = right - left <= 4 * np.spacing(right)
        found.append(left[stays & located])
        left, right, size = (values[stays & ~located] for values in (left, right, size))
    return np.concatenate(found) if found else np.zeros(0)
