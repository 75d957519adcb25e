"""Rows that follow people from state to state: their labels, their checks, and the clock of each stay."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.labels import labelled
from jaxsurv.data.times import TIE, merge_ties
from jaxsurv.support.arrays import take
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, is_traced, namespace

# The state that everyone starts from, where only the destinations are given.
START = "start"


def without_label(to: Any, censored: Any) -> Any:
    """Destinations, with those that stand for a censoring made missing."""
    if censored is None:
        return to
    column = columns.as_column("to", to).astype(object)
    column[columns.missing(column)] = None
    return np.where(column == censored, np.array(None), column)


def read_states(origin: Any, to: Any, event: Array | None, length: int) -> tuple[Array, Array, Array, tuple[Any, ...]]:
    """The codes of each row's state and destination, which rows end in a move, and the labels of the codes."""
    if to is None:
        raise DataError("origin needs to=: the state that each row ends in, or None for a censored row.")
    if is_traced((origin, to, event)):
        raise DataError("States and their events cannot be traced. Make the Data outside jit and vmap, and pass it in.")
    origin = np.full(length, START) if origin is None else columns.as_column("origin", origin, length)
    to = columns.as_column("to", to, length)
    moved = ~columns.missing(to) if event is None else event
    columns.refuse("to", moved & columns.missing(to), "is missing though there is an event", "Give the new state.")
    known: dict[Any, int] = {}
    found = []
    for name, values in (("origin", origin), ("to", to[moved])):
        codes, labels = labelled(name, values, len(values))
        # A column with missing values holds whole numbers as floats.
        plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels.tolist()]
        found.append(np.array([known.setdefault(label, len(known)) for label in plain], np.int32)[codes])
    destination = found[0].copy()
    destination[moved] = found[1]
    return found[0], destination, moved, tuple(known)


def who(data: Any, rows: Array) -> str:
    """The people, or else the rows, that a mask marks."""
    if data.cluster is None or data.cluster_labels is None:
        return f"row {listed(np.flatnonzero(rows))} (counting from 0)"
    return f"id {listed(map(repr, data.cluster_labels[np.unique(data.cluster[rows])].tolist()))}"


def check_histories(data: Any) -> None:
    """Refuse rows of one person that overlap, or that meet in different states."""
    if data.cluster is None or data.cluster_labels is None:
        return
    start = np.zeros(len(data)) if data.entry is None else data.entry
    order = np.lexsort((data.time, start, data.cluster))
    order = order[(data.time > start)[order]]
    before, after = order[:-1], order[1:]
    same = data.cluster[before] == data.cluster[after]

    def marked(pairs: Array) -> str:
        return who(data, np.isin(np.arange(len(data)), after[pairs]))

    if (overlap := same & (start[after] < data.time[before])).any():
        raise DataError(
            f"Rows of one person overlap in time, for {marked(overlap)}. Each row must start where the one "
            "before it ends, or later, on one time scale: check entry."
        )
    if (
        data.to is not None
        and (torn := same & (start[after] == data.time[before]) & (data.to[before] != data.origin[after])).any()
    ):
        raise DataError(
            f"A row starts in another state than the one before it ends in, for {marked(torn)}. "
            "Check origin and to, and that censored rows are marked as such."
        )


def stay_starts(
    start: Array, event: Array, origin: Array | None, to: Array | None, person: Array | None, live: Array
) -> Array:
    """When each row's stay began: a stay is a person's rows in one state, up to a move.

    Without states all rows are in one; without `person` each row is a person.
    """
    xp = namespace(start, person, live)
    origin, to = (xp.zeros(len(start), int) if state is None else state for state in (origin, to))
    person = xp.arange(len(start)) if person is None else person
    order = xp.lexsort((start, person, ~live))
    before = xp.roll(order, 1)
    follows = (take(person, before) == take(person, order)) & (take(to, before) == take(origin, order))
    follows &= take(live, before) & take(live, order) & (xp.arange(len(order)) > 0)
    fresh = xp.where(follows & ~take(event, before), 0, xp.arange(len(order)))
    first = np.maximum.accumulate(fresh) if xp is np else jax.lax.cummax(fresh)
    return take(take(take(start, order), first), xp.argsort(order))


def on_own_clock(times: Array, zero: Array, breaks: Sequence[float]) -> Array:
    """`times − zero`, as (2, rows), without the rounding that would move a time off a tie or across a break."""
    xp, gaps = namespace(times, zero), times - zero
    noise = 4 * np.finfo(gaps.dtype).eps * times
    scale = 10.0 ** xp.clip(12 - xp.floor(xp.log10(xp.where(times > 0, times, 1))), 0, 22)
    decimal = xp.round(gaps * scale) / scale
    exact = xp.where(abs(decimal - gaps) <= noise, decimal, gaps)
    exact = merge_ties(exact.ravel()).reshape(exact.shape) if xp is np else exact
    for time in breaks:
        exact = xp.where((abs(gaps - time) <= noise + TIE * time) & (time > 0) & (time < np.inf), time, exact)
    return exact if xp is np else gaps + jax.lax.stop_gradient(exact - gaps)


def check_whole_stays(data: Any) -> None:
    """Refuse a reset clock where stays are split into rows and some rows are gone: its zero may be among them."""
    if data.cluster is None or data.entry is None:
        return
    absent = data.case_weights == 0
    if data.dropped or np.isin(data.cluster[absent], data.cluster[~absent]).any():
        order = np.lexsort((data.entry, data.cluster))
        if (~data.event[order[:-1]] & (np.diff(data.cluster[order]) == 0)).any():
            raise DataError(
                "Some stays are split into several rows, and some rows are dropped or have a weight of 0, so a reset "
                "clock may have lost its start. Fill in the missing values, or leave out whole people."
            )
