"""Rows that follow people from state to state: their labels, their checks, and the clock of each stay."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.labels import labelled
from jaxsurv.data.persons import first_of_runs, person_in_history, successive_rows, who
from jaxsurv.data.times import TIE, merge_ties
from jaxsurv.support.arrays import take
from jaxsurv.support.errors import DataError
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


def check_histories(data: Any) -> None:
    """Refuse rows of one person that overlap, or that meet in different states."""
    person = person_in_history(data)
    if person is None or is_traced(person):
        return
    before, after = successive_rows(data, person)
    start = np.zeros(len(after)) if data.entry is None else data.entry[after]
    if (overlap := start < data.time[before]).any():
        raise DataError(
            f"Rows of one person overlap in time, for {who(data, after[overlap])}. Each row must start where the one "
            "before it ends, or later, on one time scale: check entry. If they are several lifetimes, such as two "
            "eyes or a centre's patients, give each its own id= and pass what they share as cluster=."
        )
    if data.to is not None and (torn := (start == data.time[before]) & (data.to[before] != data.origin[after])).any():
        raise DataError(
            f"A row starts in another state than the one before it ends in, for {who(data, after[torn])}. "
            "Check origin and to, and that censored rows are marked as such."
        )


def stays(
    start: Array, event: Array, origin: Array | None, to: Array | None, person: Array | None, live: Array
) -> Array:
    """The first row of each row's stay: a stay is a person's rows in one state, up to a move.

    Without states all rows are in one; without `person` each row is a person.
    """
    xp = namespace(start, person, live)
    origin, to = (xp.zeros(len(start), int) if state is None else state for state in (origin, to))
    person = xp.arange(len(start)) if person is None else person
    order = xp.lexsort((start, person, ~live))
    before = xp.roll(order, 1)
    follows = (take(person, before) == take(person, order)) & (take(to, before) == take(origin, order))
    follows &= take(live, before) & take(live, order) & ~take(event, before)
    return first_of_runs(order, ~follows)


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
    person = person_in_history(data)
    if person is None or data.entry is None:
        return
    absent = data.case_weights == 0
    if data.dropped or np.isin(person[absent], person[~absent]).any():
        order = np.lexsort((data.entry, person))
        if (~data.event[order[:-1]] & (np.diff(person[order]) == 0)).any():
            raise DataError(
                "Some stays are split into several rows, and some rows are dropped or have a weight of 0, so a reset "
                "clock may have lost its start. Fill in the missing values, or leave out whole people."
            )
