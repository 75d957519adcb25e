"""`Request`: what is to be predicted, cut into parts that the delta method and the bootstrap both work through."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.inference.short_intervals import WARNED, may_be_short, warn_if_short
from jaxsurv.prediction.basis import Basis, inspected
from jaxsurv.support.derived import Derived, Shown, critical_value, log_limits, widening
from jaxsurv.support.errors import AccuracyWarning, ModelError, warn
from jaxsurv.support.runtime import Array, Floats, PyTree

# A prediction with a larger relative error than this gets a warning.
TOLERATED = 1e-6

# From a value of the basis and a margin to a forecast that is accurate there.
Side = Callable[[Floats, float], PyTree]


class Part(NamedTuple):
    """A few curves: one side, or two to compare; the shape without padding; and the quantity's valid range."""

    sides: Sequence[Side]
    shape: tuple[int, ...]
    floor: Array = 0.0
    ceiling: Array = np.inf

    def trim(self, values: Array, leading: int = 0) -> Array:
        """Without the padding."""
        return values[(*[slice(None)] * leading, *map(slice, self.shape))]


def warn_of_error(badness: float) -> None:
    """If a prediction is not accurate."""
    if not badness <= TOLERATED:
        size = f"a relative error of up to {badness:.1e}" if badness < 1 else "an error that cannot be bounded"
        warn(f"The prediction has {size}. Declare the hazard's breaks, or ask for earlier times.", AccuracyWarning)


@dataclasses.dataclass(frozen=True)
class Request:
    """A whole prediction."""

    basis: Basis  # what it is a function of
    parts: Sequence[Part]  # its curves, a few at a time
    contrast: str | None  # `"difference"` or `"ratio"`, where there are two sides
    shape: tuple[int, ...]  # the shape of the result
    labels: dict[str, Array]  # what each entry is
    shows: Shown  # what they all are

    def combine(self, logs: Sequence[Floats], slopes: Sequence[Any]) -> tuple[Floats, Floats, Any]:
        """From the sides' logarithms and their Jacobians: the value, its logarithm, and the Jacobian of that.

        A difference has no logarithm, and stands in for it.
        """
        if self.contrast == "difference":
            first, second = np.exp(logs)
            finite = np.nan_to_num([first, second], posinf=0)[..., None]
            slope = None if slopes[0] is None else finite[0] * slopes[0] - finite[1] * slopes[1]
            return first - second, first - second, slope
        if self.contrast == "ratio":
            logs, slopes = [logs[0] - logs[1]], [None if slopes[0] is None else slopes[0] - slopes[1]]
        return np.exp(logs[0]), logs[0], slopes[0]

    def at_estimate(self, part: Part, forecasts: Sequence[PyTree], slopes: bool = True) -> tuple[Floats, Floats, Any]:
        """`combine` for one part."""
        point = self.basis.point
        logs, jacobians, badness = zip(*(inspected(f, point, slopes, len(self.parts)) for f in forecasts), strict=True)
        if any(np.isnan(part.trim(values)).any() for values in logs):
            raise ModelError(
                "The fitted hazard is negative or NaN at some of these times or covariates. Stay nearer the data."
            )
        warn_of_error(max(badness))
        return self.combine([part.trim(v) for v in logs], [part.trim(j) if slopes else None for j in jacobians])

    def values(self) -> Floats:
        """The result without its errors."""
        found = [self.at_estimate(p, [side(self.basis.point, 1) for side in p.sides], slopes=False) for p in self.parts]
        return np.concatenate([own[0] for own in found]).reshape(self.shape)

    def valid_range(self, part: Part) -> tuple[Array, Array]:
        """The least and the greatest value that the result can have."""
        if self.contrast == "ratio":
            return 0.0, np.inf
        return (-part.ceiling, part.ceiling) if self.contrast else (part.floor, part.ceiling)

    def assemble(self, figures: Sequence[Sequence[Any]]) -> Derived:
        """From each part's values, errors and limits, and any Monte Carlo errors."""
        joined = [np.concatenate(column) for column in zip(*figures, strict=True)]
        value, se, lower, upper = (column.reshape(self.shape)[()] for column in joined[:4])
        error = joined[4].reshape(*self.shape, 2) if len(joined) > 4 else None
        return Derived(value, se, lower, upper, self.labels, error, self.shows)

    def by_delta_method(self, level: float, kind: str | None) -> Derived:
        """Limits are even on the log-log scale for a quantity with a ceiling, and otherwise on the log scale."""
        figures, basis, ratios = [], self.basis, np.ones(1)
        for part in self.parts:
            value, log, slope = self.at_estimate(part, [side(self.basis.point, 1 + 1e-6) for side in part.sides])
            gradients = slope.reshape(value.size, -1)
            spread = basis.se(gradients, kind or "robust").reshape(value.shape)
            wider = widening(level, basis.df(gradients, kind or "robust")).reshape(value.shape)
            if kind is None and may_be_short(basis.fit, basis.in_parameters(gradients), WARNED):
                corrected = basis.se(gradients, "corrected") * widening(0.95, basis.df(gradients, "corrected"))
                ratios = np.append(ratios, np.nan_to_num(corrected / spread.ravel(), posinf=1))
            floor, ceiling = self.valid_range(part)
            se = spread if self.contrast == "difference" else np.where(value > 0, value * spread, 0)
            if self.contrast == "difference":
                limits = value + np.multiply.outer([-1, 1], critical_value(level) * se * wider)
            elif np.isfinite(ceiling).all():
                least, most = log_limits(
                    np.where(value > 0, np.log(ceiling) - log, np.inf).clip(0), spread * wider, level
                )
                limits = ceiling * np.exp([-most, -least])
            else:
                limits = floor + np.array(log_limits(value - floor, se * wider, level))
            # What tends to 0 with a parameter that is held stays at that limit. What grows with it has no estimate.
            drifts = basis.drifts(gradients)
            grows = (abs(drifts) if self.contrast else drifts).max(axis=1, initial=0).reshape(value.shape) > 0.01
            unknown = np.isinf(value) | grows
            lower, upper = np.where(unknown, floor, limits[0]), np.where(unknown, ceiling, limits[1])
            value = np.clip(value, floor, ceiling)
            lower, upper = np.minimum(np.maximum(lower, floor), value), np.maximum(np.minimum(upper, ceiling), value)
            figures.append((value, np.where(unknown, np.inf, np.where(np.isnan(value), np.nan, se)), lower, upper))
        warn_if_short(basis.fit, ratios, ["the prediction"])
        return self.assemble(figures)
