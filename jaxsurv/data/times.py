"""Rules for times: when two are tied, and events that are only known to lie in an interval."""

from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.support.runtime import Array, Floats, is_traced, namespace

TIE = 1e-10  # Times within this of their neighbour, relatively, are the same time.


def starts_new_time(ordered: Array) -> Array:
    """For sorted times, which ones are not tied with the one before."""
    xp = namespace(ordered)
    apart = ordered[1:] - ordered[:-1] > TIE * ordered[1:]
    return xp.concatenate([xp.ones(1, bool), apart])


def merge_ties(times: Floats) -> Floats:
    """Give each group of tied times its smallest value."""
    ordered = np.sort(times)
    new = starts_new_time(ordered)
    moved = np.flatnonzero(~new[1:] & (ordered[1:] != ordered[:-1])) + 1
    if not len(moved):
        return times
    # Few times move, so they are found by a table of their low bits and not by a search for each row.
    low_bits = (1 << 20) - 1
    table = np.zeros(low_bits + 1, bool)
    table[ordered[moved].view(np.int64) & low_bits] = True
    suspects = np.flatnonzero(table[times.view(np.int64) & low_bits])
    smallest = ordered[new]
    merged = times.copy()
    merged[suspects] = smallest[np.searchsorted(smallest, times[suspects], side="right") - 1]
    return merged


def read_intervals(lower: Array, upper: Any, event: Array, entry: Array | None) -> tuple[Array, Array, Array]:
    """The two limits, which are equal in a censored row, and which rows have an event."""
    column = columns.as_column("upper", upper, len(lower))
    xp = namespace(lower, column, event, entry)
    if not is_traced(column):
        columns.refuse("upper", columns.missing(column), "is missing", "Write np.inf for a row without an event.")
    never = column == np.inf
    finite = columns.non_negative("upper", xp.where(never, lower, column))
    event = event * ~never
    if entry is not None:
        lower = xp.where((lower == 0) & (finite >= entry), entry, lower)
    return lower, xp.where(event != 0, finite, lower), event


def typical_times(lower: Array, upper: Array) -> Array:
    """The middle of each interval, or of its first part if it is far longer than most. For starts and knots."""
    xp = namespace(lower, upper)
    usual = xp.median(xp.where(lower > 0, lower, xp.minimum(upper, xp.where(lower.max() > 0, lower.max(), np.inf))))
    return xp.where(
        upper > lower, (lower + xp.minimum(upper, 4 * xp.maximum(lower, usual + (usual == 0) * upper))) / 2, lower
    )
