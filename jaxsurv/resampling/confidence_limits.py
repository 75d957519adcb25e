"""Bootstrap intervals and their Monte Carlo error, on the host."""

import dataclasses
from typing import Self

import numpy as np

from jaxsurv.support.derived import Derived, critical_value, tail_probability
from jaxsurv.support.errors import AccuracyWarning, warn
from jaxsurv.support.runtime import Floats

METHODS = ("percentile", "basic", "normal", "studentized", "bca")
GROUPS = 20


def _quantiles(draws: Floats, shares: Floats) -> Floats:
    """Linear interpolation between order statistics, with shares of shape (2, columns). Infinities are kept."""
    ordered = np.sort(draws, axis=0)
    place = shares * (len(draws) - 1)
    below, above = (np.take_along_axis(ordered, end(place).astype(int), axis=0) for end in (np.floor, np.ceil))
    between = np.where(np.isinf(below), below, below + (above - below) * (place % 1))
    return np.where(below == above, below, between)


def spread(draws: Floats) -> Floats:
    """The standard deviation of each column. It is infinite with an infinite draw, or with fewer than two."""
    if len(draws) < 2:
        return np.full(draws.shape[1], np.inf)
    return np.where(np.isinf(draws).any(axis=0), np.inf, (draws - draws[0]).std(axis=0, ddof=1))


def _band(draws: Floats, level: float) -> Floats:
    """The closest pair of order statistics that hold this share of the curves whole, as (2, curves, points)."""
    from scipy.stats import rankdata

    depth = np.minimum(rankdata(draws, "max", axis=0), rankdata(-draws, "max", axis=0))
    least = np.sort(np.nan_to_num(depth, nan=len(draws)).min(axis=2), axis=0)[int((1 - level) * len(draws))]
    ranks = np.stack([least - 1, len(draws) - least]).clip(0, len(draws) - 1).astype(int)
    return np.take_along_axis(np.sort(draws, axis=0), ranks[..., None], axis=0)


def acceleration(influence: Floats, multiplicity: Floats) -> Floats:
    """Efron's a: a sixth of the skewness of the summed influence values, for each column."""
    scaled = influence / np.maximum(abs(influence).max(axis=0), 1e-300)
    return np.nan_to_num(multiplicity @ scaled**3 / (6 * (multiplicity @ scaled**2) ** 1.5))


@dataclasses.dataclass(frozen=True)
class Sample:
    """Some quantities, and their values in the replicates that converged."""

    value: Floats  # the estimates
    draws: Floats  # their replicates, as (replicates, quantities)
    se: Floats | None = None  # for `"studentized"`, the estimates' robust errors
    draw_se: Floats | None = None  # for `"studentized"`, each replicate's own robust errors
    acceleration: Floats | None = None  # for `"bca"`
    curves: int = 1  # for `"band"`, how many curves of equal length the quantities make

    def limits(self, level: float, method: str) -> Floats:
        """The lower and the upper limits, as (2, quantities)."""
        value, draws, tail = self.value, self.draws, tail_probability(level)
        shares = np.array([[tail], [1 - tail]]) * np.ones(len(value))
        z = np.array([[-1], [1]]) * critical_value(level)
        if len(draws) < 2:
            return z * np.full(len(value), np.inf)
        if method == "band":
            return _band(draws.reshape(len(draws), self.curves, -1), level).reshape(2, -1)
        endless = np.isinf(draws).any(axis=0) | np.isinf(value)
        if method in ("normal", "basic", "studentized") and endless.any():
            # These reflect or scale the draws, which has no meaning for an infinite one.
            finite = dataclasses.replace(self, value=np.where(endless, 0, value), draws=np.where(endless, 0, draws))
            return np.where(endless, _quantiles(draws, shares), finite.limits(level, method))
        if method == "normal":
            return value + z * spread(draws)
        if method == "basic":
            return 2 * value - _quantiles(draws, shares)[::-1]
        if method == "studentized":
            assert self.se is not None
            assert self.draw_se is not None
            pivots = np.where(draws == value, 0, (draws - value) / self.draw_se)
            return value - self.se * _quantiles(pivots, shares)[::-1]
        return _quantiles(draws, self._corrected(z) if method == "bca" else shares)

    def _corrected(self, z: Floats) -> Floats:
        """The shares at which BCa reads the replicates."""
        from scipy.special import ndtr, ndtri

        below = ((self.draws < self.value).mean(axis=0) + (self.draws <= self.value).mean(axis=0)) / 2
        bias = ndtri(below.clip(0.5 / len(self.draws), 1 - 0.5 / len(self.draws)))
        return ndtr(bias + (bias + z) / np.maximum(1 - self.acceleration * (bias + z), 1e-12))

    def _without(self, group: int) -> Self:
        kept = np.arange(len(self.draws)) % GROUPS != group
        return dataclasses.replace(
            self, draws=self.draws[kept], draw_se=None if self.draw_se is None else self.draw_se[kept]
        )

    def monte_carlo_error(self, level: float, method: str) -> Floats:
        """The standard errors of the limits over seeds, by a jackknife over groups of replicates."""
        if len(self.draws) < GROUPS:
            return np.full((2, len(self.value)), np.inf)
        limits = np.stack([self._without(group).limits(level, method) for group in range(GROUPS)])
        return np.where(np.isfinite(limits).all(axis=0), np.sqrt(GROUPS - 1) * limits.std(axis=0), np.inf)

    def derived(self, level: float, method: str, shape: tuple[int, ...]) -> Derived:
        """The result for the user, in the quantities' own shape."""
        undefined = np.isnan(self.draws).any(axis=0) & ~np.isnan(self.value)
        if undefined.any():
            count = np.isnan(self.draws[:, undefined]).any(axis=1).sum()
            warn(f"The quantity is NaN in {count:,} replicates, so it has no error or interval.", AccuracyWarning)
        figures = (self.value, spread(self.draws), *np.where(undefined, np.nan, self.limits(level, method)))
        error = self.monte_carlo_error(level, method).T.reshape(*shape, 2)
        value, se, lower, upper = (np.array(figure).reshape(shape)[()] for figure in figures)
        return Derived(value, se, lower, upper, monte_carlo_error=error)
