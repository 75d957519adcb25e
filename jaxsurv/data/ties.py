"""The one rule for ties: times within a relative 1e-10 of their neighbour are the same time."""

import numpy as np

from jaxsurv.support.runtime import Array, Floats, namespace

TIE = 1e-10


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
