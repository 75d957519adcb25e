"""How good predictions are: the concordance, and the Brier score with censoring weights."""

from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.episodes import joined
from jaxsurv.data.rows import Rows
from jaxsurv.data.times import TIE
from jaxsurv.nonparametric.jumps import checked_rows, jumps_of
from jaxsurv.support.arrays import sums_before
from jaxsurv.support.derived import Derived, critical_value
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, Floats, in_float64


def _with_limits(value: Array, se: Array, level: float, labels: dict[str, Array]) -> Derived:
    half = critical_value(level) * se
    return Derived(value, se, np.maximum(value - half, 0), np.minimum(value + half, 1), labels)


def _around(new: Array, earlier: Floats, later: Floats) -> tuple[Floats, Floats]:
    """Within runs that start where `new` is: the sums of one value before each item, and of another after it."""
    starts, run = np.flatnonzero(new), np.cumsum(new) - 1
    before, after = sums_before(earlier), np.cumsum(later)
    return before - before[starts][run], after[np.append(starts[1:], len(new)) - 1][run] - after


def _rising_pairs(rank: Array, exposed: Array, events: Array) -> Array:
    """For each item, the earlier exposure of a lower rank, and the later events of a higher: one bit at a time."""
    order: Array = np.arange(len(rank), dtype=np.int32)
    found: Array = np.zeros((2, len(rank)))
    for bit in reversed(range(int(rank.max()).bit_length())):
        high = (rank >> bit & 1).astype(bool)
        before, after = _around(np.diff(rank >> bit + 1, prepend=-1) != 0, exposed * ~high, events * high)
        found[0] += before * high
        found[1] += after * ~high
        parted = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        rank, exposed, events, order, found = (v.take(parted, axis=-1) for v in (rank, exposed, events, order, found))
    return found.take(np.argsort(order), axis=1)


def _pairs_within(group: Array, moment: Array, exposed: Floats, events: Floats) -> Array:
    """The same for the items of one group, but for events at one moment, which make no pair."""
    order = np.argsort(group, kind="stable")
    new = np.diff(group[order], prepend=-1) != 0
    whole, tied = (
        _around(s, exposed[order], events[order]) for s in (new, new | (np.diff(moment[order], prepend=-1) != 0))
    )
    return (np.array(whole) - tied).take(np.argsort(order), axis=1)


@in_float64
def concordance(data: Data, risk: Any, *, level: float = 0.95) -> Derived:
    """The share of comparable pairs in which the row with the higher risk has the earlier event, as in R.

    Pairs lie in one stratum. Equal risks count a half. The error is the infinitesimal jackknife's, and takes the risks
    as given.

    Args:
        risk: A number for each row, such as a linear predictor of proportional hazards.
    """
    rows = checked_rows(data)
    if (
        isinstance(risk, Derived)
        and risk.shows is not None
        and risk.shows.quantity in ("survival", "quantile", "rmst", "mean")
    ):
        raise DataError(f"A higher {risk.shows.quantity} means a later event, so it is no risk. Pass minus its value.")
    # Only their order counts, so an infinite risk is as good as any: minus a median that is never reached, say.
    risk = columns.as_column("risk", risk.value if isinstance(risk, Derived) else risk, len(data))
    risk = columns.as_floats("risk", risk, columns.FROM_TEXT)
    columns.refuse("risk", np.isnan(risk), "is missing (NaN)", "Give those rows a risk, or drop them.")
    live, weights, stratum = np.flatnonzero(rows.live), rows.units.case_weights, rows.subjects.stratum.astype(np.int64)
    delayed = live[rows.start[live] > 0]
    row, time = np.append(live, delayed), np.append(rows.time[live], rows.start[delayed])
    # Backwards in time, and at one time: entries, censorings, then events from the highest risk down.
    role = np.append(1 + rows.event[live], 0 * delayed)
    rank = np.unique(risk, return_inverse=True)[1][row]
    rank = (
        np.unique(rank - stratum[row] * len(data), return_inverse=True)[1].astype(np.int32) if rows.strata > 1 else rank
    )
    moment = (np.unique(-time, return_inverse=True)[1] + stratum[row] * len(time)) * 3 + role
    order = np.lexsort((-rank, moment))
    row, role, rank, moment = row[order], role[order], rank[order], moment[order]
    sign, is_event = np.where(role > 0, 1, -1), role == 2
    items = weights[row] * sign, weights[row] * is_event
    found = _rising_pairs(rank, *items), *(_pairs_within(g, moment, *items) for g in (rank, stratum[row]))
    agree, tied, pairs = (np.bincount(row, own * is_event + others * sign, len(weights)) for own, others in found)
    if not weights @ pairs > 1e-12 * weights.sum() * rows.units.mean_weight:
        raise DataError("No event happens while another row of its stratum is at risk, so no pair can be compared.")
    value = weights @ (agree + tied / 2) / (weights @ pairs)
    shifts = rows.units.totals((agree + tied / 2 - value * pairs)[:, None])[:, 0] * 2 / (weights @ pairs)
    return _with_limits(value, np.sqrt(rows.units.multiplicity @ shifts**2), level, {})


def chances(data: Data, survival: Any, at: Any) -> tuple[Floats, Floats]:
    """Predicted survival as (rows, times), and the times, checked."""
    times = columns.non_negative("at", np.ravel(at))
    if isinstance(survival, Derived) and survival.shows is not None:
        own = np.ravel(survival.labels.get("time", []))
        if survival.shows.quantity != "survival" or own.shape != times.shape or not np.allclose(own, times, TIE, 0):
            raise DataError(
                f"The prediction is of the {survival.shows.quantity.replace('_', ' ')} at the times {listed(own)}. "
                f"Pass one of survival, at {listed(times)}."
            )
    values = np.asarray(survival.value if isinstance(survival, Derived) else survival)
    if values.shape not in ((len(data), len(times)), *[(len(data),)] * (len(times) == 1)):
        raise DataError(
            f"survival has shape {values.shape}, but needs a value for {len(data)} rows and {len(times)} times."
        )
    values = columns.numeric("survival", values.ravel()).reshape(len(data), len(times))
    columns.refuse(
        "survival", ((values < 0) | (values > 1)).any(axis=1), "is outside 0 to 1", "Pass chances of survival."
    )
    return values, times


def _squared_errors(data: Data, survival: Any, at: Any) -> tuple[Rows, Floats, Floats]:
    rows, (values, times) = checked_rows(data), chances(data, survival, at)
    if (whole := joined(data.on_host().without_covariates(), values)) is not None and len(whole[0]) < len(data):
        rows = checked_rows(whole[0])
        values = values[whole[1]]
    if (rows.start[rows.live] > 0).any():
        raise DataError(
            "The Brier score needs everyone followed from time 0, with one prediction each. Leave out the entries; or "
            "for start-stop rows pass id=, and give all of a person's rows the same prediction."
        )
    errors = np.zeros((len(rows.time), len(times)))
    for k, jumps in enumerate(jumps_of(rows, "censoring")):
        own, G = (
            np.flatnonzero(rows.live & (rows.subjects.stratum == k)),
            np.append(1, np.cumprod(1 - jumps.size / jumps.exposed)),
        )
        followed = G[np.searchsorted(jumps.time, times * (1 + TIE), side="right")]
        if not (followed > 0).all():
            raise DataError(
                f"The censoring weights do not reach the time {times[followed <= 0].min():g}: all who are left are "
                f"censored at {jumps.time[-1]:g}. Ask for earlier times."
            )
        alive, S = rows.time[own, None] > times * (1 + TIE), values[own]
        errors[own] = np.where(
            alive, (1 - S) ** 2 / followed, S**2 * np.where(rows.event[own], 1 / G[jumps.left[own]], 0)[:, None]
        )
    return rows, errors, times


def _mean(rows: Rows, errors: Floats) -> tuple[Floats, Floats]:
    total = rows.units.case_weights.sum()
    value = rows.units.case_weights @ errors / total
    return value, np.sqrt(rows.units.multiplicity @ rows.units.totals(errors - value) ** 2) / total


@in_float64
def brier_score(data: Data, survival: Any, at: Any, *, level: float = 0.95) -> Derived:
    """The mean squared error of predicted survival, with weights from Ĝ in each stratum (Graf and others, 1999).

    The errors take Ĝ and the predictions as given.

    Args:
        survival: As (rows, times), or the result of `predict`.
        at: The times.
    """
    rows, errors, times = _squared_errors(data, survival, at)
    value, se = (figure.reshape(np.shape(at))[()] for figure in _mean(rows, errors))
    return _with_limits(value, se, level, {"time": times.reshape(np.shape(at))})


@in_float64
def integrated_brier_score(data: Data, survival: Any, at: Any, *, level: float = 0.95) -> Derived:
    """The mean of `brier_score` from the first of the times to the last, by the trapezoid rule."""
    rows, errors, times = _squared_errors(data, survival, at)
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise DataError("An integral needs at least two times, in rising order. Sort them.")
    value, se = _mean(rows, np.reshape(np.trapezoid(errors, times) / np.ptp(times), (-1, 1)))
    return _with_limits(value[0], se[0], level, {})
