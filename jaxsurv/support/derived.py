"""`Derived`: estimates with their errors and limits."""

import dataclasses
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.support.runtime import Array, Floats
from jaxsurv.support.tables import Summarised, Table


def tail_probability(level: float) -> float:
    """What a two-sided interval leaves out on each side."""
    if isinstance(level, str):
        raise ValueError(f"level must be a number such as 0.95. Pass {level!r} by name, as kind= or method=.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return (1 - level) / 2


def critical_value(level: float) -> float:
    """The half width of a normal interval, in standard errors."""
    return -NormalDist().inv_cdf(tail_probability(level))


def widening(level: float, df: Array) -> Array:
    """How many times as wide as a normal interval a t interval is."""
    if np.isinf(df).all():
        return np.ones(np.shape(df))
    from scipy.special import stdtrit

    return -stdtrit(df, tail_probability(level)) / critical_value(level)


def log_limits(value: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Limits that are even on the log scale."""
    factor = np.exp(critical_value(level) * np.where((value > 0) & np.isfinite(value), se / value, 0))
    return value / factor, value * factor


def two_sided_p(z: Floats, df: Floats) -> Floats:
    """The p-values of t statistics, which are normal if `df` is infinite."""
    if not np.isinf(df).all():
        from scipy.special import stdtr

        return 2 * stdtr(df, -abs(z))
    return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])


class Shown(NamedTuple):
    """What a curve is of, so that no plot draws it as something else."""

    quantity: str
    steps: bool = False
    title: str | None = None  # for its axis, if the quantity alone does not say it
    ends: Mapping[Any, float] = {}  # how far the steps of each stratum run on
    rows: Mapping[str, Array] = {}  # the covariates that tell the rows apart


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Derived(Summarised):
    """Estimates with standard errors and interval limits, all of one shape.

    Attributes:
        value: The estimates.
        se: Their standard errors.
        lower: The lower limits.
        upper: The upper limits.
        labels: Columns that say what each entry is, such as its time. They broadcast to the values.
        monte_carlo_error: From a bootstrap, the standard errors of the two limits, along a last axis.
    """

    value: Array
    se: Array
    lower: Array
    upper: Array
    labels: dict[str, Array] = dataclasses.field(default_factory=dict)
    monte_carlo_error: Array | None = None
    shows: Shown | None = None

    def summary(self) -> Table:
        """One line for each entry."""
        shape = np.shape(self.value)
        labels = self.labels or {"entry": np.arange(np.size(self.value)).reshape(shape)}
        figures = {"value": self.value, "se": self.se, "lower": self.lower, "upper": self.upper}
        columns = {name: np.broadcast_to(v, shape).ravel() for name, v in (labels | figures).items()}
        if self.shows is None or not self.shows.rows or "row" not in columns:
            return Table(columns)
        named = {name: values[columns["row"]] for name, values in self.shows.rows.items() if name not in columns}
        return Table(columns, blocks=[named | {name: v for name, v in columns.items() if name != "row" or not named}])
