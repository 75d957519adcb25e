"""The Aalen-Johansen estimator of the share of people in each state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, padded_rows
from jaxsurv.data.times import TIE
from jaxsurv.nonparametric.jumps import follow_up
from jaxsurv.support.arrays import sum_by
from jaxsurv.support.derived import Derived, Shown, log_limits
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, Floats, in_float64


def _occupation(rows: Rows, inside: Array, states: int, at: Floats) -> Iterator[tuple[Floats, Floats]]:
    """At each of some rising times, the probabilities and their derivatives in each row's weight."""
    origin, to, eye = np.asarray(rows.origin), np.asarray(rows.to), np.eye(states)
    weights, moves = rows.units.case_weights * inside, rows.event & inside
    times = np.unique(rows.time[moves])
    entered, left = (np.searchsorted(times, limit, side="right") for limit in (rows.start, rows.time))
    cells = (len(times) + 1) * states
    flow = sum_by(weights, entered * states + origin, cells) - sum_by(weights, left * states + origin, cells)
    at_risk = np.cumsum(flow.reshape(-1, states), axis=0)[:-1]
    counts = sum_by(weights[moves], (((left - 1) * states + origin) * states + to)[moves], (cells - states) * states)
    counts = counts.reshape(-1, states, states)
    at_risk = np.maximum(at_risk, counts.sum(axis=-1)).clip(1e-300)
    jumps = (counts - eye * counts.sum(axis=-1, keepdims=True)) / at_risk[..., None]

    # The start is the mix of states among those at risk of the first move.
    first = inside & (entered == 0) & (left > 0) if len(times) else inside
    p = weights[first] @ eye[origin][first] / weights[first].sum()
    slopes, done = (eye[origin] - p) * (first / weights[first].sum())[:, None], 0
    for reached in np.searchsorted(times, at * (1 + TIE), side="right"):
        steps = jumps[done:reached]
        before, onward = np.empty((len(steps), states)), np.empty((len(steps) + 1, states, states))
        onward[-1] = eye
        for k, step in enumerate(steps):
            before[k], p = p, p + p @ step
            onward[-2 - k] = (eye + steps[-1 - k]) @ onward[-1 - k]
        if len(steps):
            share = np.where(at_risk[done:reached] > 1e-200, before / at_risk[done:reached], 0)
            exposure = np.cumsum(np.pad(share[..., None] * (steps @ onward[1:]), ((1, 0), (0, 0), (0, 0))), axis=0)
            low, high = ((limit - done).clip(0, len(steps)) for limit in (entered, left))
            slopes = slopes @ onward[0] - (exposure[high, origin] - exposure[low, origin]) * inside[:, None]
            own = np.flatnonzero(moves & (left > done) & (left <= reached))
            when, a, b = high[own], origin[own], to[own]
            slopes[own] += share[when - 1, a, None] * (onward[when, b] - onward[when, a])
        done = reached
        yield p, slopes


@in_float64
def aalen_johansen(data: Data, at: Any = None, *, states: Any = None, level: float = 0.95) -> Derived:
    """The share of people in each state, as (times, states). For competing risks it is the cumulative incidence.

    Errors are those of the infinitesimal jackknife, with the person as the unit. With strata there is a first
    axis for them.

    Args:
        data: Data with states.
        at: The times. By default those of the moves, or 1,000 of them if there are more.
        states: Their order, such as a model's `states`. By default that of `data.state_labels`.
        level: The confidence level. Limits are made on the log-log scale.
    """
    if not isinstance(data, Data) or data.state_labels is None:
        raise DataError("aalen_johansen needs data with states, from Data.from_transitions or Data.from_causes.")
    data.require_plain("aalen_johansen", states=True)
    rows, labels = padded_rows(data.on_host()), data.state_labels
    wanted = labels if states is None else tuple(states)
    if (unknown := set(wanted) - set(labels)) and set(labels) - set(wanted):
        raise DataError(
            f"The data have no state {listed(map(repr, unknown))}. They have {listed(map(repr, labels), 12)}."
        )
    if at is None:
        at = np.unique(rows.event_times)
        at = at[np.unique(np.linspace(0, len(at) - 1, min(len(at), 1000)).astype(int))]
    times = columns.non_negative("at", np.ravel(at))
    # A state that the data lack is read from a last column of zeros.
    value, se = np.zeros((2, rows.strata, len(times), len(labels) + 1))
    multiplicity, order = rows.units.multiplicity, np.argsort(times)
    for stratum in range(rows.strata):
        inside = rows.live & (rows.subjects.stratum == stratum)
        for k, (p, slopes) in zip(order, _occupation(rows, inside, len(labels), times[order]), strict=True):
            value[stratum, k, :-1], se[stratum, k, :-1] = (
                p.clip(0, 1),
                np.sqrt(multiplicity @ rows.units.totals(slopes) ** 2),
            )
    chosen = [labels.index(state) if state in labels else -1 for state in wanted]
    shape = (rows.strata,) * (data.strata is not None) + np.shape(at) + (len(chosen),)
    value, se = (figure[..., chosen].reshape(shape) for figure in (value, se))
    least, most = log_limits(-np.log(value), se / value, level)
    names = {"time": times.reshape(*np.shape(at), 1), "state": np.fromiter(wanted, object)}
    if data.strata_labels is not None:
        names = {"stratum": np.array(data.strata_labels).reshape(-1, *[1] * (len(shape) - 1))} | names
    return Derived(
        value, se, np.exp(-most), np.exp(-least), names, shows=Shown("occupation", True, None, follow_up(data, None))
    )
