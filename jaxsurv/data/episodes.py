"""Cutting rows into episodes: at given times, and past a competing event as Fine and Gray (1999) do."""

from typing import Any

import numpy as np

from jaxsurv.data.persons import known_persons
from jaxsurv.data.times import TIE
from jaxsurv.support.limits import check_memory
from jaxsurv.support.runtime import Array, Floats


def _ranges(first: Array, stop: Array, what: str) -> tuple[Array, Array]:
    """For each integer in each range: which range it is in, and the integer."""
    count = np.maximum(stop - first, 0)
    check_memory(f"{what} into {count.sum():,} rows", 120 * count.sum(), "Round the times, or use fewer cuts.")
    source = np.repeat(np.arange(len(count)), count)
    return source, np.arange(len(source)) + (first + count - np.cumsum(count))[source]


def _episodes(start: Floats, end: Floats, cuts: Floats) -> tuple[Array, Floats, Floats, Array]:
    """Each episode's row, its entry, its end, and whether it is the row's last."""
    first = np.searchsorted(cuts, start * (1 + TIE), side="right")
    last = np.maximum(np.searchsorted(cuts, end * (1 - TIE)), first)
    (source, k), edges = _ranges(first, last + 1, "Splitting"), np.concatenate([[0], cuts, [0]])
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


def _extensions(
    start: Floats, end: Floats, event: Array, wanted: Array, counts: Floats, strata: Array | None
) -> list[Array]:
    """The rows that keep those with a competing event at risk: their sources, entries, ends and weights.

    A weight is the chance of still being under observation, Y(t) / Ŝ(t−), over what it was at the competing event.
    """
    strata, found = np.zeros(len(end), int) if strata is None else strata, []
    for own in (np.flatnonzero((strata == k) & (counts > 0)) for k in np.unique(strata)):
        times, place = np.unique(end[own], return_inverse=True)
        exposed = at_risk(start[own], end[own], counts[own], times)
        falls = np.where(exposed > 0, 1 - np.bincount(place, (counts * event)[own]) / np.maximum(exposed, 1), 1)
        observed = exposed / np.append(1, np.cumprod(np.where(falls > 0, falls, 1))[:-1])
        # Events of the cause with the same weight share an episode.
        closing = np.unique(place[wanted[own]])
        closing = closing[abs(np.diff(np.log(observed[closing]), append=np.inf)) > 1e-11]
        others = np.flatnonzero((event & ~wanted)[own])
        first = np.searchsorted(closing, place[others], side="right")
        source, k = _ranges(first, len(closing), "Extending the rows")
        entry = np.where(k == first[source], end[own[others]][source], times[closing[k - 1]])
        found.append(
            (own[others][source], entry, times[closing[k]], observed[closing[k]] / observed[place[others]][source])
        )
    return [np.concatenate(column) for column in zip(*found, strict=True)]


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


def subdistribution(data: Any, cause: Any) -> Any:
    """See `Data.subdistribution`."""
    data = with_owners(data)
    wanted, start, ones = data.ends_in(cause), data.start.clip(0), np.ones(len(data))
    counts = ones if data.counts is None else data.counts
    source, entry, time, factor = _extensions(start, data.time, data.event, wanted, counts, data.strata)
    source = np.append(np.arange(len(data)), source)
    fields = {"entry": np.append(start, entry), "time": np.append(data.time, time)}
    fields["weights"] = np.append(ones, factor) * (1 if data.weights is None else data.weights[source])
    fields["event"] = np.append(wanted, np.zeros(len(time), bool))
    return data.rows_at(source).unchecked(**fields, origin=None, to=None, state_labels=None)
