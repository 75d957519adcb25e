"""Whose each row is, and which row continues which. Everything that needs to know asks here.

Rows are known to be one person's if they share an `id`, or were cut from one row. Without an `id` that leaves rows of
one cluster that meet, so that one starts as another ends. They are taken to continue each other, which is certain if no
two rows of any cluster overlap, since the cluster is then the person. Otherwise it is a guess, and gets a warning.
"""

from typing import Any

import jax
import numpy as np

from jaxsurv.data.times import starts_new_time
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.errors import DataError, listed, warn, which_rows
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, Floats, is_traced, namespace, pytree


def first_of_runs(order: Array, starts_run: Array) -> Array:
    """For each row, the first row of its run. `starts_run` marks where runs begin among the rows in this order."""
    xp = namespace(order, starts_run)
    marks = xp.where(starts_run, xp.arange(len(order)), 0)
    first = np.maximum.accumulate(marks) if xp is np else jax.lax.cummax(marks)
    return take(take(order, first), xp.argsort(order))


def _earliest(person: Array, start: Array, time: Array, live: Array) -> Array:
    """For each row, the earliest live row of its person; or any one of them, if none is live."""
    xp = namespace(person, start, time, live)
    order = xp.lexsort((constant(time), constant(start), ~live, person))
    ordered = take(person, order)
    return first_of_runs(order, ordered != xp.roll(ordered, 1))


def _is_earliest(person: Array, start: Array, time: Array, live: Array) -> Array:
    """Which rows start their person's follow-up. Copies of such a row do too."""
    earliest = _earliest(person, start, time, live)
    return (start == take(start, earliest)) & (time == take(time, earliest))


def _unmet(group: Array, start: Array, time: Array, entering: Array, leaving: Array) -> tuple[Array, Array]:
    """How much of each entry and of each exit is left, once those of one group at one time have cancelled.

    Where only some can cancel, each row loses the same share, so the order of the rows does not matter.
    """
    xp = namespace(group, start, time, entering, leaving)
    n = len(time)
    times = constant(xp.concatenate([start, time]))
    groups = xp.tile(group, 2)
    order = xp.lexsort((times, groups))
    ordered = take(groups, order)
    is_new = starts_new_time(take(times, order)) | (ordered != xp.roll(ordered, 1))
    moment = take(xp.cumsum(is_new) - 1, xp.argsort(order))
    entries = sum_by(entering, moment[:n], 2 * n)
    exits = sum_by(leaving, moment[n:], 2 * n)

    def share_left(own: Array, others: Array) -> Array:
        return xp.maximum(own - others, 0) / xp.where(own > 0, own, 1)

    return (
        entering * take(share_left(entries, exits), moment[:n]),
        leaving * take(share_left(exits, entries), moment[n:]),
    )


@pytree
class Persons:
    """The codes that say whose each row is, for rows that may continue each other. They can be traced.

    In the methods a row is at risk on (start, time]. `entering` and `leaving` say how many times its two ends count.
    """

    known: Array | None  # Rows with one code are known to be one person's.
    cluster: Array | None  # The clusters, if they may hold further rows of that person. None where there is an id.

    @property
    def in_history(self) -> Array:
        """Whose history each row is part of. Without an id, a model of histories has checked that it is the cluster."""
        return self.known if self.cluster is None else self.cluster

    def _unmet_if_known(self, start: Array, time: Array, entering: Array, leaving: Array) -> tuple[Array, Array]:
        return (entering, leaving) if self.known is None else _unmet(self.known, start, time, entering, leaving)

    def exits(self, start: Array, time: Array, entering: Array, leaving: Array) -> Array:
        """How much of each exit is continued by no row."""
        entering, leaving = self._unmet_if_known(start, time, entering, leaving)
        return leaving if self.cluster is None else _unmet(self.cluster, start, time, entering, leaving)[1]

    def first_entries(self, start: Array, time: Array, counts: Array) -> Array:
        """How much of each row's count starts a person's follow-up."""
        entering = counts if self.known is None else counts * _is_earliest(self.known, start, time, counts > 0)
        if self.cluster is None:
            return entering
        leaving = self._unmet_if_known(start, time, counts, counts)[1]
        return _unmet(self.cluster, start, time, entering, leaving)[0]

    def one_row_each(self, start: Array, time: Array, live: Array) -> Array:
        """A mask with one row of each known person: the earliest that is live."""
        rows = namespace(time).arange(len(time))
        return rows == (rows if self.known is None else _earliest(self.known, start, time, live))

    def only_known(self) -> "Persons":
        """With rows that merely meet in a cluster taken as lives of their own."""
        return Persons(self.known, None)


def persons_of(data: Any) -> Persons | None:
    """Those of a `Data`; or None if each row is a person, as it is without clusters or without entries."""
    if data.cluster is None or data.entry is None:
        return None
    return Persons(data.source, data.cluster) if data.id is None else Persons(data.id, None)


def person_in_history(data: Any) -> Array | None:
    """Whose history each row is part of. Without an id that is the cluster; without either, each row is one."""
    return data.cluster if data.id is None else data.id


def successive_rows(data: Any, person: Array) -> tuple[Array, Array]:
    """Each pair of rows with time at risk that follow each other in one person: the earlier, and the later."""
    start = np.zeros(len(data)) if data.entry is None else data.entry
    order = np.lexsort((data.time, start, person))
    order = order[(data.time > start)[order]]
    same = person[order[:-1]] == person[order[1:]]
    return order[:-1][same], order[1:][same]


def overlapping_rows(data: Any, person: Array) -> Array:
    """The rows that start before an earlier row of the same person has ended."""
    earlier, later = successive_rows(data, person)
    return later if data.entry is None else later[data.entry[later] < data.time[earlier]]


def who(data: Any, rows: Array) -> str:
    """The people, or else the rows, that a mask or some positions mark."""
    codes, labels = (data.cluster, data.cluster_labels) if data.id_labels is None else (data.id, data.id_labels)
    if labels is None:
        return f"row {listed(np.arange(len(data))[rows])} (counting from 0)"
    return f"id {listed(map(repr, labels[np.unique(codes[rows])].tolist()))}"


def in_two_clusters(id: Array, cluster: Array) -> Array:
    """Which rows lie in another cluster than the first row of their person does."""
    xp = namespace(id, cluster)
    order = xp.argsort(id, stable=True)
    ordered = take(id, order)
    return cluster != take(cluster, first_of_runs(order, ordered != xp.roll(ordered, 1)))


def check_nesting(data: Any) -> None:
    """Refuse a person who lies in two clusters, which would then not be independent."""
    if data.id is None or data.cluster_is_id or is_traced((data.id, data.cluster)):
        return
    if (astray := in_two_clusters(data.id, data.cluster)).any():
        raise DataError(
            f"A person lies in two clusters, for {who(data, astray)}. Clusters are independent, so give all of a "
            "person's rows one. If the ids start again in each cluster, join the two labels into one id."
        )


def known_persons(data: Any) -> Persons | None:
    """As `persons_of` on the host, but without `cluster` wherever the person of every row is certain."""
    persons = persons_of(data)
    if persons is None or persons.cluster is None:
        return persons
    if not len(overlapping_rows(data, persons.cluster)):
        return Persons(persons.cluster, None)
    return persons if _doubtful(data, persons, True).any() else persons.only_known()


def _doubtful(data: Any, persons: Persons, ends: Array) -> Array:
    """Which rows start as another of their cluster ends, among those marked by `ends`, with no known link."""
    present = 1.0 * (data.time > data.entry) * (data.case_weights > 0)
    entering, leaving = persons._unmet_if_known(data.entry, data.time, present, present)
    return _unmet(persons.cluster, data.entry, data.time, entering, leaving * ends)[0] < entering


def warn_if_guessed(data: Any, what: str, after_events: bool = True) -> None:
    """Say so if `what` depends on which row continues which, and the data do not tell.

    Args:
        after_events: Whether it also matters if a row that ends in an event is continued.
    """
    if data.id is not None or is_traced(data):
        return
    data = data.on_host()
    persons = known_persons(data)
    if persons is None or persons.cluster is None:
        return
    if (doubtful := _doubtful(data, persons, after_events | ~data.event)).any():
        warn(
            f"{what} depends on which rows are one person's, and the clusters hold several people. In "
            f"{which_rows(doubtful)} the entry is the end of another row of the cluster, and is taken to continue it. "
            "Pass each row's person as id=, or id=np.arange(len(time)) if every row is a person.",
            UserWarning,
        )


def first_rows(data: Any, what: str | None, within: Array | None = None) -> Floats:
    """1 for each person's first row with any weight, and 0 for their others, so that `what` counts each once.

    Args:
        what: For the warning about a guess. With None there is no guess: rows that may be people count as people.
        within: Codes of groups. A person then counts once in each group that they have been in.
    """
    persons = known_persons(data)
    if persons is None:
        return np.ones(len(data))
    if what is None:
        persons = persons.only_known()
    elif persons.cluster is not None:
        warn_if_guessed(data, what)
    if within is not None:
        persons = jax.tree.map(lambda codes: codes * np.int64(within.max() + 1) + within, persons)
    counts = (data.case_weights > 0) * (1.0 if data.counts is None else data.counts)
    return persons.first_entries(data.entry, data.time, counts) / np.maximum(counts, 1)


def follows_a_row_at_zero(data: Any) -> Array:
    """Which rows enter at 0 after a row of the same person that ends then, and so is the one at risk at 0."""
    persons = None if data.time.all() else known_persons(data)
    if persons is None or persons.known is None:
        return np.zeros(len(data), bool)
    return (data.time > 0) & np.isin(persons.known, persons.known[data.time == 0])
