"""log E[Z^D exp(−Z A)] for a frailty Z with mean 1 and a variance. For NumPy's arrays, jets and JAX's arrays alike."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from jaxsurv.support import jets
from jaxsurv.support.elementary import LOG_ROOT_TWO_PI, stirling_series
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, namespace, repeated

# So many terms of a product are taken one by one, and Stirling's series gives the rest.
EXPLICIT = 8
# The log-normal's rule has so many nodes, over the range in which its integrand falls by so many e-folds.
NODES, FALL = 65, 30.0


def _log1p_over(y: Array) -> Array:
    """log(1 + y) / y, which is 1 at 0."""
    xp, small = namespace(y), y < 1e-3
    near, far = xp.where(small, y, 0), xp.where(small, 1, y)
    return xp.where(small, 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5))), xp.log1p(far) / far)


def _rising(events: Array, variance: Array) -> Array:
    """Σ log(1 + k × variance) over k = 0, ..., events − 1."""
    xp = namespace(events, variance)
    first = sum(xp.log1p(k * variance) * (events > k) for k in range(1, EXPLICIT))
    rest, step = xp.maximum(events - EXPLICIT, 0), variance / (1 + EXPLICIT * variance)
    reach = rest * step
    stirling = stirling_series(step / (1 + reach)) - stirling_series(step) + (rest - 0.5) * xp.log1p(reach)
    return first + rest * (xp.log1p(EXPLICIT * variance) + _log1p_over(reach) - 1) + stirling


class Law(ABC):
    """A law of the frailty."""

    # How many numbers one integral takes.
    nodes: ClassVar[int] = 1

    @abstractmethod
    def log_integral(self, events: Array, exposure: Array, variance: Array) -> Array:
        """That of this file's title."""

    def expanded(self, events: Array, exposure: Array, log_variance: Array) -> Array:
        """The parts of its jet in the exposure and the log variance."""
        xp = namespace(exposure)

        def moved(step: Array) -> Array:
            return self.log_integral(events, exposure + step[0], xp.exp(log_variance + step[1]))

        return jets.expansion(moved, xp.zeros(2), order=2)

    def error(self, events: Array, exposure: Array, variance: Array) -> Array:
        """Its estimated error."""
        return 0 * exposure

    @abstractmethod
    def gain(self, exposure: Array, variance: Array) -> Array:
        """The marginal cumulative hazard, from the one at a frailty of 1."""

    def log_mean(self, events: Array, exposure: Array, variance: Array) -> Array:
        """The logarithm of the frailty's mean, given so many events in that exposure."""
        return self.log_integral(events + 1, exposure, variance) - self.log_integral(events, exposure, variance)


@dataclasses.dataclass(frozen=True)
class Gamma(Law):
    """In closed form."""

    def log_integral(self, events: Array, exposure: Array, variance: Array) -> Array:
        xp = namespace(events, exposure, variance)
        return _rising(events, variance) - events * xp.log1p(variance * exposure) - self.gain(exposure, variance)

    def gain(self, exposure: Array, variance: Array) -> Array:
        return exposure * _log1p_over(variance * exposure)

    def expanded(self, events: Array, exposure: Array, log_variance: Array) -> Array:
        """On the host, written out: jets of the formula would be half of a fit with a frailty in each row."""
        variance, few = np.exp(log_variance), events.max() < 256
        kinds, which = (
            (np.arange(events.max() + 1), events.astype(int)) if few else np.unique(events, return_inverse=True)
        )
        rising = jets.expansion(lambda u: _rising(kinds, np.exp(u[0])), np.array([log_variance]), 2).take(which, axis=1)
        y, gain = variance * exposure, self.gain(exposure, variance)
        q = 1 / (1 + y)
        mean, mixed, lost = (1 + events * variance) * q, variance * (exposure - events) * q * q, gain - exposure * q
        value, slope = rising[0] - events * np.log1p(y) - gain, rising[1] - events * y * q + lost
        return np.array([value, -mean, slope, mean * variance * q, mixed, rising[2] + exposure * mixed - lost])


@dataclasses.dataclass(frozen=True)
class LogNormal(Law):
    """By the trapezoid rule in the normal variable, on nodes that follow each integrand's mode and width."""

    nodes = NODES

    def _range(self, events: Array, exposure: Array, square: Array) -> tuple[Array, Array]:
        """Its two ends. `square` is the variance of log Z."""
        xp, sigma = namespace(events, exposure, square), square**0.5
        # At the mode, w = σ² A Z solves w + log w = this.
        target = xp.log(square) + xp.log(xp.maximum(exposure, 1e-30)) + square * (events - 0.5)
        log_w = xp.where(target > 1, xp.log(xp.maximum(target, 1)), target)
        w = xp.exp(repeated(6, lambda u: u - (xp.exp(u) + u - target) / (xp.exp(u) + 1), log_w))[..., None]

        def nearer(d: Array) -> Array:
            fall = (
                w * d * d * xp.where(abs(sigma * d) < 1e-3, 0.5, (xp.expm1(sigma * d) - sigma * d) / (sigma * d) ** 2)
            )
            return d - (fall + d * d / 2 - FALL) / (w * xp.expm1(sigma * d) / sigma + d)

        right = xp.minimum(
            (2 * FALL / (1 + w)) ** 0.5, (1 + xp.log(2 + 2 * FALL * square / xp.maximum(w, 1e-30))) / sigma
        )
        ends = (
            sigma * events[..., None]
            - w / sigma
            + repeated(8, nearer, xp.concatenate([0 * w - (2 * FALL) ** 0.5, right], -1))
        )
        return ends[..., :1], ends[..., 1:]

    def _terms(self, events: Array, exposure: Array, variance: Array) -> tuple[Array, Array]:
        """The integrand over its largest value, and the logarithm of the factor on their sum."""
        xp = namespace(events, exposure, variance)
        square, events = xp.log1p(variance), events + 0 * constant(exposure)
        low, high = self._range(events, constant(exposure), constant(square))
        v = low + (high - low) * np.linspace(0, 1, NODES, dtype=low.dtype)
        log_z = xp.exp(xp.log(square) / 2) * v - square / 2
        logs = events[..., None] * log_z - exposure[..., None] * xp.exp(log_z) - v * v / 2
        top = constant(logs).max(axis=-1, keepdims=True)
        return xp.exp(logs - top), (top + xp.log((high - low) / (NODES - 1)))[..., 0] - LOG_ROOT_TWO_PI

    def log_integral(self, events: Array, exposure: Array, variance: Array) -> Array:
        terms, level = self._terms(events, exposure, variance)
        return namespace(level).log(terms.sum(axis=-1)) + level

    def error(self, events: Array, exposure: Array, variance: Array) -> Array:
        # Halving the step squares the error.
        terms = self._terms(events, exposure, variance)[0]
        return (2 * terms[..., ::2].sum(axis=-1) / terms.sum(axis=-1) - 1) ** 2

    def gain(self, exposure: Array, variance: Array) -> Array:
        # Near 0 two cumulants keep the digits that the rule would lose.
        xp, small = namespace(exposure, variance), exposure * (1 + variance) * (1 + variance) < 1e-5
        near, far = xp.where(small, exposure, 0), xp.where(small, 1, exposure)
        return xp.where(small, near * (1 - variance * near / 2), -self.log_integral(0, far, variance))


LAWS = {"gamma": Gamma(), "lognormal": LogNormal()}
