"""The Kaplan-Meier estimator, with numbers at risk, quantiles and restricted means."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.episodes import at_risk
from jaxsurv.data.persons import first_rows, warn_if_guessed
from jaxsurv.data.rows import Rows
from jaxsurv.data.times import TIE
from jaxsurv.nonparametric.jumps import Jumps, checked_rows, cumulative_jumps, follow_up, jumps_of
from jaxsurv.support.derived import Derived, Shown, critical_value, log_limits
from jaxsurv.support.errors import AccuracyWarning, DataError, listed, one_of, warn
from jaxsurv.support.runtime import Array, Floats, in_float64
from jaxsurv.support.tables import Table

SCALES = ("log-log", "log", "plain", "logit", "arcsin")


def _limits(cumulative: Floats, se: Floats, level: float, scale: str) -> Floats:
    """Those of survival, from minus its logarithm and the error of that. There are none once it is 0."""
    S, half = np.exp(-cumulative), np.multiply.outer([-1, 1], critical_value(level) * se)
    if scale == "log-log":
        limits = np.exp(-np.array(log_limits(cumulative, se, level)[::-1]))
    elif scale == "logit":
        limits = 1 / (1 + np.expm1(cumulative) * np.exp(-half / (1 - S)))
    elif scale == "arcsin":
        limits = np.sin((np.arcsin(np.sqrt(S)) + half * np.sqrt(S / (1 - S)) / 2).clip(0, np.pi / 2)) ** 2
    else:
        limits = S * (np.exp(half) if scale == "log" else 1 + half)
    return np.where(np.isinf(cumulative), np.nan, np.where(cumulative == 0, 1, limits.clip(0, 1)))


def _crossings(times: Floats, curve: Floats, last: float, targets: Floats) -> Floats:
    """When a falling curve reaches each target. Where it rests on one, that is the middle of the flat, as in R."""
    falling, ends = -np.fmin.accumulate(np.nan_to_num(curve, nan=1.0)), np.append(times, np.inf)
    first, after = (ends[np.searchsorted(falling, tolerance - targets)] for tolerance in (-1e-8, 1e-8))
    return (first + np.where(np.isinf(after) & (first < np.inf), last, after)) / 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class KaplanMeier(Derived):
    """A Kaplan-Meier curve for each group. It prints as a line for each, and `summary()` has one for each time.

    Attributes:
        at_risk: The number at risk at each time.
        events: The number of events since the group's time before.
        data: The data.
    """

    at_risk: Floats
    events: Floats
    data: Data
    _of: str
    _level: float
    _scale: str

    def whole(self) -> "KaplanMeier":
        """The same curves at all their jumps."""
        is_whole = self.shows is not None and self.shows.ends
        return self if is_whole else kaplan_meier(self.data, of=self._of, level=self._level, scale=self._scale)

    def _by_group(self, figures: Array, name: str, values: Floats) -> Derived:
        """From (groups, figures, values)."""
        groups = self.data.strata_labels
        shape, labels = (len(groups or ()),) * (groups is not None) + values.shape, {name: values}
        if groups is not None:
            labels = {"stratum": np.array(groups).reshape(-1, *[1] * values.ndim)} | labels
        value, se, lower, upper = (figure.reshape(shape)[()] for figure in np.moveaxis(figures, 1, 0))
        return Derived(value, se, lower, upper, labels)

    @in_float64
    def quantile(self, share: Any = 0.5) -> Derived:
        """The time by which a share have had the event, with the times at which the limits cross it.

        What is never reached is infinite. `se` is the distance between the limits over 2z.
        """
        shares = columns.non_negative("share", np.ravel(share))
        columns.refuse("share", (shares <= 0) | (shares >= 1), "is not strictly between 0 and 1", "The median is 0.5.")
        (cumulative, se, labels), found = cumulative_jumps(self.data, None, self._of, product=True), []
        curves = np.vstack([np.exp(-cumulative), _limits(cumulative, se, self._level, self._scale)])
        for group, last in follow_up(self.data, None).items():
            own = labels["stratum"] == group if "stratum" in labels else slice(None)
            value, lower, upper = (_crossings(labels["time"][own], curve[own], last, 1 - shares) for curve in curves)
            found.append(
                [value, np.where(upper < np.inf, upper - lower, np.inf) / 2 / critical_value(self._level), lower, upper]
            )
        return self._by_group(np.array(found), "share", shares.reshape(np.shape(share)))

    def _area(self, rows: Rows, jumps: Jumps, time: float) -> tuple[float, Floats]:
        """The area under one curve, and independent terms whose squares make its variance."""
        ratio = jumps.size / jumps.exposed
        strips = np.diff(np.minimum(jumps.time, time), prepend=0, append=time) * np.append(1, np.cumprod(1 - ratio))
        slopes = np.where(ratio < 1, np.cumsum(strips[::-1])[-2::-1] / (1 - ratio), 0)
        if not self.data.needs_robust_errors:
            return strips.sum(), slopes * np.sqrt(ratio * (1 - ratio) / jumps.exposed)
        gains, losses = np.append(0, slopes / jumps.exposed), np.append(0, np.cumsum(slopes * ratio / jumps.exposed))
        own = jumps.own * gains[jumps.left] - losses[jumps.left] + losses[jumps.entered]
        return strips.sum(), rows.units.totals(own[:, None])[:, 0] * np.sqrt(rows.units.multiplicity)

    @in_float64
    def rmst(self, time: Any, *, versus: Any = None) -> Derived:
        """The mean time lived up to a time, with normal limits.

        Args:
            versus: The label of a group. Each group's mean is then given less that one's.
        """
        times, rows, groups = (
            columns.non_negative("time", np.ravel(time)),
            checked_rows(self.data),
            self.data.strata_labels,
        )
        if not len(times):
            raise DataError("time is empty. Give at least one value.")
        if versus is not None and versus not in (groups or ()):
            raise DataError(
                f"There is no group {versus!r}. The groups are {listed(map(repr, groups or ())) or 'none'}."
            )
        areas, robust = [], self.data.needs_robust_errors
        for jumps, (group, last) in zip(jumps_of(rows, self._of), follow_up(self.data, None).items(), strict=True):
            if times.max() > last and (jumps.size < jumps.exposed).all():
                where = f" of {group!r}" * (groups is not None)
                warn(f"The follow-up{where} ends at {last:g}. Beyond that the curve is taken as flat.", AccuracyWarning)
            areas.append([self._area(rows, jumps, t) for t in times])
        found = np.zeros((len(areas), 2, len(times)))
        for k, j in np.ndindex(len(areas), len(times)):
            area, terms = areas[k][j]
            if versus is not None and groups is not None:
                other, theirs = areas[groups.index(versus)][j]
                area, terms = (
                    area - other,
                    terms - theirs if robust or groups[k] == versus else np.append(terms, theirs),
                )
            found[k, :, j] = area, np.linalg.norm(terms)
        limits = found[:, :1] + found[:, 1:] * np.array([[-1], [1]]) * critical_value(self._level)
        return self._by_group(np.hstack([found, limits]), "time", times.reshape(np.shape(time)))

    def _printed(self) -> Table:
        data, median = self.data, self.quantile(0.5)
        rows, groups = checked_rows(data), data.strata_labels
        stratum = rows.subjects.stratum[: len(data)]
        people = np.bincount(stratum, data.case_weights * first_rows(data, "The count n", stratum), rows.strata)
        lines: dict[str, Any] = {"group": list(groups or ["all"]), "n": _counted(people)}
        lines["events"] = _counted(np.array([jumps.size.sum() for jumps in jumps_of(rows, self._of)]))
        for name, values in {"median": median.value, "lower": median.lower, "upper": median.upper}.items():
            lines[name] = [value if value < np.inf else "not reached" for value in np.ravel(values)]
        if self.shows is None or self.shows.ends:
            return Table(lines)
        ends, table = follow_up(data, None), self.summary().columns
        beyond = table["time"] > [ends[group] for group in table.get("stratum", np.zeros(len(self.value))).tolist()]
        table |= {"at risk": _counted(self.at_risk), "events": _counted(self.events)}
        return Table(
            lines, blocks=[lines, table | ({"": np.where(beyond, "beyond follow-up", "")} if beyond.any() else {})]
        )

    def __repr__(self) -> str:
        return str(self._printed())

    def _repr_html_(self) -> str:
        return self._printed()._repr_html_()


def _counted(values: Array) -> Array:
    return values.round().astype(int) if np.allclose(values, values.round()) else values


def numbers_at(data: Data, of: str, times: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Those at risk at each stratum's times, and the events since the time before, one stratum after another."""
    rows, exposed, events = checked_rows(data), [], []
    for k, (jumps, own) in enumerate(zip(jumps_of(rows, of), times, strict=True)):
        inside, order = rows.live & (rows.subjects.stratum == k), np.argsort(own, kind="stable")
        exposed.append(at_risk(rows.start[inside], rows.time[inside], rows.units.case_weights[inside], own))
        so_far = np.append(0, np.cumsum(jumps.size))[np.searchsorted(jumps.time, own[order] * (1 + TIE), side="right")]
        events.append(np.diff(so_far, prepend=0)[np.argsort(order)])
    return np.concatenate(exposed), np.concatenate(events)


@in_float64
def kaplan_meier(
    data: Data, at: Any = None, *, of: str = "lifetime", level: float = 0.95, scale: str = "log-log"
) -> KaplanMeier:
    """The chance of lasting beyond a time, in each stratum, at the curve's jumps or at the times `at`.

    Errors are Greenwood's, or robust with weights or clusters.

    Args:
        of: `"lifetime"`, or `"censoring"` for Ĝ. At a tied time, events come before censorings.
        scale: Where the limits are even: `"log-log"`, `"log"` (R's default), `"plain"`, `"logit"` or `"arcsin"`.
    """
    one_of("of", of, ("lifetime", "censoring"))
    one_of("scale", scale, SCALES)
    cumulative, se, labels = cumulative_jumps(data, at, of, product=True)
    data, (lower, upper) = data.on_host(), _limits(cumulative, se, level, scale)
    if of == "censoring":
        warn_if_guessed(data, "The censoring curve", after_events=False)
    times = [labels["time"][labels["stratum"] == group] for group in data.strata_labels or ()] or [labels["time"]]
    quantity, (exposed, events) = (
        "survival" if of == "lifetime" else "chance of being uncensored",
        numbers_at(data, of, times),
    )
    # Greenwood's formula has no value once the curve has reached 0.
    figures = np.exp(-cumulative), np.where(np.isinf(cumulative), np.nan, np.exp(-cumulative) * se), lower, upper
    shows = Shown(quantity, True, None, follow_up(data, at))
    return KaplanMeier(
        *figures, labels, None, shows, at_risk=exposed, events=events, data=data, _of=of, _level=level, _scale=scale
    )
