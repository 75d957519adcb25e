"""The jumps of the nonparametric hazard, with the Nelson-Aalen estimator and the kernel-smoothed hazard."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows, padded_rows
from jaxsurv.data.times import TIE
from jaxsurv.support.arrays import max_by, running_sum, sum_by
from jaxsurv.support.derived import Derived, Shown, log_limits
from jaxsurv.support.errors import DataError
from jaxsurv.support.kernels import kernel_named
from jaxsurv.support.runtime import Array, Floats, in_float64


class Jumps(NamedTuple):
    """One stratum's jumps in rising order, and where each row stands among them."""

    time: Floats
    size: Floats
    exposed: Array
    own: Array  # which rows make a jump, or for a censoring what share of each does
    entered: Array  # how many jumps come before a row is exposed
    left: Array  # how many up to the last that it is exposed to


def jumps_of(rows: Rows, of: str) -> Iterator[Jumps]:
    """Those of the `"lifetime"` or the `"censoring"`, in each stratum."""
    sets = RiskSets.of(rows)
    ordering, counts = sets.ordering, sets.counts(rows.units.case_weights)
    # At a tied time events come first, so those who have one are not exposed to censoring.
    count, exposed = (
        (counts.events, counts.at_risk) if of == "lifetime" else (counts.censored, counts.at_risk - counts.events)
    )
    exposed = np.where(exposed - count > counts.floor, exposed, count)
    own = rows.event if of == "lifetime" else np.bincount(ordering.row, sets.is_censoring, len(rows.time))
    for stratum in range(rows.strata):
        inside = rows.live & (rows.subjects.stratum == stratum)
        ends = np.flatnonzero((count > 0) & inside[ordering.row])[::-1]
        time = ordering.time[ends]
        left: Array = np.searchsorted(time, rows.time, side="right")
        if of == "censoring":
            left = np.where(rows.event, np.searchsorted(time, rows.time), left)
        yield Jumps(
            time,
            count[ends],
            exposed[ends],
            own * inside,
            np.searchsorted(time, rows.start, side="right") * inside,
            left * inside,
        )


def _robust_variances(rows: Rows, jumps: Jumps, slopes: Floats, reached: Array) -> Floats:
    """By the infinitesimal jackknife, for sums of functions of the first `reached` ratios, with these slopes."""
    gains = np.append(0, slopes / jumps.exposed)
    losses = np.append(0, np.cumsum(slopes * jumps.size / jumps.exposed**2))
    # A unit's influence is a − b × losses, where a and b change only as its rows come and go.
    units, own = rows.units, np.flatnonzero(jumps.left > jumps.entered)
    unit = np.tile(own if units.cluster is None else units.cluster[own], 2)
    weight, entered, left = (
        (units.weights if units.cluster is None else units.case_weights)[own],
        jumps.entered[own],
        jumps.left[own],
    )
    steps = np.hstack(
        [[losses[entered], np.ones(len(own))], [jumps.own[own] * gains[left] - losses[left], -np.ones(len(own))]]
    )
    when = np.append(entered, left)
    order = np.argsort(unit * np.int64(len(gains)) + when)
    steps, unit, when = (steps * np.tile(weight, 2))[:, order], unit[order], when[order]
    a, b = running_sum(steps, unit)
    changes = [a * a - (a - steps[0]) ** 2, a * b - (a - steps[0]) * (b - steps[1]), b * b - (b - steps[1]) ** 2]
    aa, ab, bb = (sum_by(change * units.multiplicity[unit], when, len(gains)) for change in changes)
    # b ends at 0, so its sums are taken from there: late in the follow-up they are small, and the losses large.
    ab, bb = (change - np.cumsum(change[::-1])[::-1] for change in (ab, bb))
    return np.maximum(np.cumsum(aa) - 2 * losses * ab + losses**2 * bb, 0)[reached] * (losses[reached] > 0)


def checked_rows(data: Data) -> Rows:
    """The rows of data with exact times and one kind of event."""
    if not isinstance(data, Data):
        raise DataError(f"Expected a Data, not {type(data).__name__}. Use Data(time, event).")
    data.require_plain("A nonparametric curve")
    return padded_rows(data.on_host())


def cumulative_jumps(data: Data, at: Any, of: str, product: bool) -> tuple[Floats, Floats, dict[str, Array]]:
    """Nelson-Aalen, or minus the logarithm of Kaplan-Meier, with its error and its labels."""
    rows, parts = checked_rows(data), []
    for stratum, jumps in enumerate(jumps_of(rows, of)):
        times = jumps.time if at is None else columns.non_negative("at", np.ravel(at))
        reached, ratio = np.searchsorted(jumps.time, times * (1 + TIE), side="right"), jumps.size / jumps.exposed
        slopes = np.where(ratio < 1, 1 / (1 - ratio), 0) if product else np.ones(len(ratio))
        value = np.append(0, np.cumsum(-np.log1p(-ratio) if product else ratio))[reached]
        if data.needs_robust_errors:
            variance = _robust_variances(rows, jumps, slopes, reached)
        else:
            variance = np.append(0, np.cumsum(slopes * ratio / jumps.exposed))[reached]
        parts.append((value, np.sqrt(variance), times, np.full(len(times), stratum)))
    value, se, times, strata = map(np.concatenate, zip(*parts, strict=True))
    labels = {"time": times} | ({} if data.strata_labels is None else {"stratum": np.array(data.strata_labels)[strata]})
    return value, se, labels


def follow_up(data: Data, at: Any) -> dict[Any, float]:
    """The last time in each stratum, for a curve that is given at all its jumps."""
    if at is not None:
        return {}
    ends = max_by(
        data.time * (data.case_weights > 0),
        np.zeros(len(data), int) if data.strata is None else data.strata,
        len(data.strata_labels or [0]),
    )
    return dict(zip(data.strata_labels or [0], ends.tolist(), strict=True))


@in_float64
def nelson_aalen(data: Data, at: Any = None, *, level: float = 0.95) -> Derived:
    """The cumulative hazard Σ dN / Y in each stratum, at the event times or at the times `at`.

    Errors are Aalen's, or robust with weights or clusters. `labels` holds the times and the strata.
    """
    value, se, labels = cumulative_jumps(data, at, "lifetime", product=False)
    lower, upper = log_limits(value, se, level)
    return Derived(value, se, lower, upper, labels, shows=Shown("cumulative_hazard", True, None, follow_up(data, at)))


@in_float64
def smoothed_hazard(
    data: Data, at: Any, bandwidth: float, *, kernel: str = "epanechnikov", level: float = 0.95
) -> Derived:
    """Ramlau-Hansen's estimate of the hazard: the Nelson-Aalen jumps, smoothed by a kernel.

    Near the ends of the follow-up, it is divided by the kernel's mass within it. The errors take the rows as
    independent and weights as counts, and leave out the bias of smoothing.
    """
    rows, shape, at = checked_rows(data), kernel_named(kernel), columns.non_negative("at", np.ravel(at))
    if rows.strata > 1 or not 0 < bandwidth < np.inf:
        raise DataError("smoothed_hazard takes data with one stratum, and a positive bandwidth.")
    jumps, (nodes, weights) = next(jumps_of(rows, "lifetime")), np.polynomial.legendre.leggauss(32)
    rises = np.stack([jumps.size / jumps.exposed, jumps.size / jumps.exposed**2])
    sums = np.array(
        [(rises * shape(jumps.time, centre, bandwidth) ** np.array([[1], [2]])).sum(axis=1) for centre in at]
    )
    ends = ((np.ravel(rows.spans)[:, None] - at) / bandwidth).clip(-shape.reach, shape.reach)
    below = ends * (shape.inside(ends[..., None] * (nodes + 1) / 2) @ weights) / 2
    mass = bandwidth * (below[1] - below[0])
    value, se = sums[:, 0] / mass, np.sqrt(sums[:, 1]) / mass
    lower, upper = log_limits(value, se, level)
    return Derived(value, se, lower, upper, {"time": at}, shows=Shown("hazard"))
