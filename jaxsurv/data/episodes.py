"""Cutting rows into episodes, and joining those again."""

from typing import Any

import numpy as np

from jaxsurv.data.persons import known_persons
from jaxsurv.data.times import TIE
from jaxsurv.support.limits import check_memory
from jaxsurv.support.runtime import Array, Floats


def ranges(first: Array, stop: Array, what: str) -> tuple[Array, Array]:
    """For each integer in each range: which range it is in, and the integer."""
    count = np.maximum(stop - first, 0)
    check_memory(f"{what} into {count.sum():,} rows", 120 * count.sum(), "Round the times, or use fewer cuts.")
    source = np.repeat(np.arange(len(count)), count)
    return source, np.arange(len(source)) + (first + count - np.cumsum(count))[source]


def _episodes(start: Floats, end: Floats, cuts: Floats) -> tuple[Array, Floats, Floats, Array]:
    """Each episode's row, its entry, its end, and whether it is the row's last."""
    first = np.searchsorted(cuts, start * (1 + TIE), side="right")
    last = np.maximum(np.searchsorted(cuts, end * (1 - TIE)), first)
    (source, k), edges = ranges(first, last + 1, "Splitting"), np.concatenate([[0], cuts, [0]])
    is_last = k == last[source]
    return (
        source,
        np.where(k == first[source], start[source], edges[k]),
        np.where(is_last, end[source], edges[k + 1]),
        is_last,
    )


def at_risk(start: Floats, end: Floats, weights: Floats, times: Floats) -> Floats:
    """The weight of the rows at risk at each time."""

    def from_here(limits: Floats) -> Floats:
        order = np.argsort(limits)
        return np.append(np.cumsum(weights[order][::-1])[::-1], 0)[np.searchsorted(limits[order], times * (1 - TIE))]

    return from_here(end) - from_here(np.where(start > 0, start, -1))


def with_owners(data: Any) -> Any:
    """With codes that say whose each row is, for its pieces to keep."""
    if data.cluster is not None:
        return data if data.id is not None or data.source is not None else data.unchecked(source=np.arange(len(data)))
    if data.counts is not None:
        data = data.rows_at(np.repeat(np.arange(len(data)), data.counts.astype(int))).unchecked(counts=None)
    people = np.arange(len(data), dtype=np.int32)
    return data.unchecked(id=people, cluster=people, cluster_is_id=True)


def split(data: Any, cuts: Floats) -> Any:
    """See `Data.split`."""
    data = with_owners(data)
    source, entry, time, last = _episodes(data.start.clip(0), data.time, cuts)
    fields = {"entry": entry, "time": time, "event": data.event[source] & last}
    if data.upper is not None:
        fields["upper"] = np.where(last, data.upper[source], time)
    if data.to is not None:
        fields["to"] = np.where(last, data.to[source], data.origin[source])
    return data.rows_at(source).unchecked(**fields)


def joined(data: Any, *labels: Array) -> tuple[Any, Array] | None:
    """The inverse of `split`: one row for each person, and the position of that person's first row.

    It is None if that would lose something: if a person has a gap, a further event, or rows that differ in a column or
    in one of the `labels`; or if the people are not known. The times must be exact.
    """
    persons = known_persons(data)
    if persons is not None and persons.cluster is not None:
        return None
    if persons is None or persons.known is None:
        return data, np.arange(len(data))
    order = np.lexsort((data.time, data.entry, persons.known))
    follows = persons.known[order[:-1]] == persons.known[order[1:]]
    before = order[:-1][follows]
    after = order[1:][follows]
    lasting = [*data.given("covariates", "weights", "counts", "strata", "offset", "origin").values(), *labels]
    if data.event[before].any() or (data.time[before] != data.entry[after]).any():
        return None
    # Predictions for equal rows may differ in their last digits.
    if not all(np.allclose(column[before], column[after], rtol=1e-12, atol=0) for column in lasting):
        return None
    first = order[np.append(True, ~follows)]
    last = order[np.append(~follows, True)]
    as_given = np.argsort(first)
    entry = data.entry[first[as_given]]
    return data.rows_at(last[as_given]).unchecked(entry=entry if entry.any() else None), first[as_given]
