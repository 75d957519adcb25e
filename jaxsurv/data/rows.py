"""`Rows`: data as the likelihoods take them, cut at the horizon, with defaults filled in and padding added."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data import histories
from jaxsurv.data.columns import refuse
from jaxsurv.data.data import Data
from jaxsurv.data.persons import Persons, persons_of
from jaxsurv.data.times import TIE
from jaxsurv.support.arrays import capacity, max_by, pad, rows_of, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, namespace, pytree, static

# Up to so many distinct rows of covariates, each has a curve on the shared grid.
MOST_GROUPS = 64
BEFORE_ZERO = -1e-300


@pytree
class Subjects:
    """What sets one row's hazard apart from another's."""

    z: Array
    offset: Array | None
    stratum: Array

    @property
    def differ(self) -> bool:
        """Whether anything but the stratum does."""
        return self.offset is not None or self.z.shape[-1] > 0

    def less(self, origin: Array | None) -> Self:
        """With the covariates measured from an origin, if there is one."""
        return self if origin is None else dataclasses.replace(self, z=self.z - origin)


@pytree
class Units:
    """How much each row counts, and which rows form the independent units.

    In a replicate, `copies` says how many units each one stands for. The case weights include that.
    """

    weights: Array
    counts: Array
    cluster: Array | None
    copies: Array | None = None
    extra: Array | None = None

    @property
    def case_weights(self) -> Array:
        """Weights times counts."""
        return self.weights * self.counts if self.extra is None else self.weights * self.counts + self.extra

    def plus(self, extra: Array) -> Self:
        """With so much added to each case weight, to take derivatives in that."""
        return dataclasses.replace(self, extra=extra)

    @property
    def multiplicity(self) -> Array:
        """How many independent units each row, or each cluster, stands for."""
        own = self.counts
        if self.cluster is not None:
            own = (sum_by(self.counts, self.cluster, len(self.cluster)) > 0).astype(self.counts.dtype)
        return own if self.copies is None else own * self.copies

    @property
    def weighty(self) -> Array:
        """`multiplicity`, with 0 for the units that have no weight."""
        weights = self.weights if self.cluster is None else sum_by(self.case_weights, self.cluster, len(self.cluster))
        return self.multiplicity * (weights > 0)

    @property
    def mean_weight(self) -> Array:
        """The mean sampling weight. Over this, the log-likelihood does not depend on the weights' scale."""
        return self.case_weights.sum() / self.counts.sum()

    def totals(self, values: Array) -> Array:
        """Weighted totals, for each unit, of values that each row has."""
        if self.cluster is None:
            unweighted = namespace(self.weights) is np and (self.weights == 1).all()
            totals = values if unweighted else self.weights[:, None] * values
        else:
            totals = sum_by(self.case_weights[:, None] * values, self.cluster, len(self.cluster))
        return totals if self.copies is None else totals / (self.copies + (self.copies == 0))[:, None]


@pytree
class Rows:
    """A row that adds nothing is not `live`. It keeps harmless times, so that no NaN reaches a gradient.

    An event that is only known to lie in (lower, upper] has a typical time within that as its `time`. Where only the
    order of the times matters, the rows may be at risk from just before 0, so that an event can come at 0.
    """

    time: Array
    entry: Array | None
    event: Array
    live: Array
    subjects: Subjects
    units: Units
    strata: int = static()
    lower: Array | None = None
    upper: Array | None = None
    background: Array | None = None
    origin: Array | None = None
    to: Array | None = None
    truncation: Array | None = None
    persons: Persons | None = None  # whose each row is, unless each is a person
    includes_zero: bool = static(default=False)

    @property
    def beginning(self) -> float:
        """When a row without a delayed entry comes at risk."""
        return BEFORE_ZERO if self.includes_zero else 0.0

    @property
    def is_indirect(self) -> bool:
        """Whether events may be seen only within intervals, up to a truncation, or mixed with a background."""
        return self.upper is not None or self.background is not None or self.truncation is not None

    @property
    def in_interval(self) -> Array:
        """Which rows have an event whose time is not known exactly."""
        return self.event & (False if self.upper is None else self.upper > self.lower)

    @cached_property
    def stays(self) -> Array:
        """The first row of each row's stay in a state."""
        person = None if self.persons is None else self.persons.in_history
        return histories.stays(self.start, self.event, self.origin, self.to, person, self.live)

    def on_reset_clock(self, breaks: Sequence[float]) -> Self:
        """With the times since each row's state was entered. Only rows of one stay then continue each other."""
        times = namespace(self.time).stack([self.start, self.time])
        entry, time = histories.on_own_clock(times, take(self.start, self.stays), breaks)
        persons = None if self.persons is None else Persons(self.stays, None)
        return dataclasses.replace(self, entry=entry, time=time, persons=persons)

    @property
    def one_for_each_person(self) -> Array:
        """A mask of each known person's earliest live row, for a mean that cutting rows must not move."""
        if self.persons is None:
            return namespace(self.live).ones_like(self.live)
        return self.persons.one_row_each(self.start, self.time, self.live)

    def censored_shares(self, only_known: bool = False) -> Array:
        """1 for a row that ends in a censoring, and 0 for one that ends in an event or that another continues.

        It lies between them if only some of the rows that it stands for are continued.
        """
        censored = self.live & ~self.event
        if self.persons is None or self.entry is None:
            return censored
        persons = self.persons.only_known() if only_known else self.persons
        counts = constant(self.units.counts) * (self.live & (self.time > self.entry))
        exits = persons.exits(self.entry, self.time, counts, counts * censored)
        return exits / namespace(counts).where(counts > 0, counts, 1)

    @cached_property
    def groups(self) -> "tuple[Subjects, Rows] | None":
        """On the host, if there are few: the distinct subjects, and the rows with those as their only strata."""
        if namespace(self.live, self.subjects.z) is not np:
            return None
        own, live = self.subjects, np.flatnonzero(self.live)
        most = min(MOST_GROUPS, len(live) // 8)
        if not most or len(np.unique(own.z[live[: 64 * most]], axis=0)) > most:
            return None
        group = own.stratum[live]
        for column in own.z[live].T:
            codes = np.unique(column, return_inverse=True)[1]
            _, first, group = np.unique(group * np.int64(len(live)) + codes, return_index=True, return_inverse=True)
            if len(first) > most:
                return None
        curve = np.zeros(len(self.live), np.int32)
        curve[live], bases = group, rows_of(dataclasses.replace(own, offset=None), live[first])
        if own.offset is not None:
            bases = dataclasses.replace(bases, offset=np.full(len(first), self.mean(own.offset)))
        return bases, dataclasses.replace(self, subjects=Subjects(own.z[:, :0], own.offset, curve), strata=len(first))

    @cached_property
    def selections(self) -> dict[Hashable, "Selection"]:
        """A place to keep those that are needed again."""
        return {}

    def select(self, chosen: Array) -> "Selection":
        """Some of the rows: on the host a padded copy, and under a trace all rows with the others not live."""
        units = dataclasses.replace(self.units, cluster=None, copies=None)
        if namespace(chosen, self.time) is jnp:
            units = dataclasses.replace(units, counts=units.counts * chosen)
            return Selection(self.ending_at(self.time, self.event, chosen, units), jnp.arange(len(chosen)), chosen)
        index = np.flatnonzero(chosen)
        size = capacity("rows", len(index), spare=64)
        row, real = pad(index, size, index[0] if len(index) else self.live.argmax()), np.arange(size) < len(index)
        rows = rows_of(dataclasses.replace(self, units=units), row)
        for column in (rows.live, rows.event, rows.units.counts):
            column[len(index) :] = 0
        return Selection(rows if (rows.start > 0).any() else dataclasses.replace(rows, entry=None), row, real)

    @property
    def start(self) -> Array:
        """The entry times, with `beginning` where there is no delayed entry."""
        return namespace(self.time).full_like(self.time, self.beginning) if self.entry is None else self.entry

    def ending_at(self, time: Array, event: Array, wanted: Array, units: Units | None = None) -> Self:
        """These rows with other ends. Those that are not wanted, or have no time at risk, are made harmless."""
        xp = namespace(time, wanted)
        live = wanted & (time >= 0 if self.includes_zero else time > (0 if self.entry is None else self.entry))
        harmless = xp.where(live, time, 0).max()
        harmless = xp.where(harmless > 0, harmless, 1)
        entry = None if self.entry is None else xp.where(live, self.entry, harmless)
        fields = {"time": xp.where(live, time, harmless), "entry": entry, "event": event & live, "live": live}
        return dataclasses.replace(self, **fields, units=units or self.units)

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """The first entry and the last time in each stratum."""
        xp, stratum = namespace(self.time), self.subjects.stratum
        first = -max_by(xp.where(self.live, -self.start, -np.inf), stratum, self.strata)
        return xp.maximum(first, 0), max_by(xp.where(self.live, self.time, 0.0), stratum, self.strata)

    @cached_property
    def lowest(self) -> float:
        """The least positive time, entry or lower limit, on the host."""
        starts = self.start if self.lower is None else np.append(self.start, self.lower[self.live])
        return float(min(self.time.min(), starts.min(where=starts > 0, initial=np.inf)))

    @cached_property
    def event_times(self) -> Array:
        """The sorted times of the events, on the host."""
        return np.sort(self.time[self.event])

    @cached_property
    def outliers(self) -> Array:
        """On the host: the live rows whose covariates reach furthest above their means, and furthest below."""
        live, z = np.flatnonzero(self.live), self.subjects.z
        if not z.size:
            return live[[0, -1]]
        z = z[live] - self.mean_z
        z /= np.sqrt(np.einsum("ij,ij->j", z, z)).clip(1e-300)
        return live[np.array([z.argmax(), z.argmin()]) // z.shape[1]]

    @property
    def outcomes(self) -> list[Array]:
        """The columns that a likelihood is of, as opposed to those that it is given."""
        others = (self.lower, self.upper, self.background, self.truncation)
        return [self.units.case_weights, self.event, self.start, self.time, *(c for c in others if c is not None)]

    @cached_property
    def mean_z(self) -> Array:
        """The covariates' `mean`."""
        return self.mean(self.subjects.z)

    def mean(self, values: Array) -> Array:
        """The plain mean over live rows."""
        live = self.live.astype(self.time.dtype)
        return live @ values / namespace(live).maximum(live.sum(), 1.0)


@pytree
class Selection:
    """Some rows, their places among all, and which of them are not padding."""

    rows: Rows
    row: Array
    real: Array

    @classmethod
    def whole(cls, rows: Rows) -> Self:
        """All of them."""
        return cls(rows, np.arange(len(rows.time)), np.ones(len(rows.time), bool))

    def units(self, whole: Units) -> Units:
        """Their weights, from those of all rows, with 0 for padding."""
        counts, extra = jax.tree.map(lambda column: take(column, self.row) * self.real, (whole.counts, whole.extra))
        return Units(take(whole.weights, self.row), counts, None, None, extra)


def straddles(lower: Array, upper: Array, horizon: Array) -> Array:
    """Which intervals leave it open whether the event came before the horizon."""
    return (lower < horizon * (1 - TIE)) & (upper > horizon * (1 + TIE))


def _rows(data: Data, horizon: Array | None, live: Array, includes_zero: bool) -> Rows:
    xp = namespace(data.time)
    if data.upper is not None and data.truncation is not None:
        data = data.unchecked(upper=xp.maximum(xp.minimum(data.upper, data.truncation), data.time))
    time, event, entry = data.typical_times, data.event.astype(bool), data.entry
    limits = (None, None) if data.upper is None else (data.time, data.upper)
    if horizon is not None:
        beyond = (time if data.upper is None else data.upper) > horizon * (1 + TIE)
        time, event = xp.where(beyond, horizon, time), event & ~beyond
        limits = jax.tree.map(lambda limit: xp.where(beyond, horizon, limit), limits)
    ones, n = xp.ones_like(time), len(time)
    z = xp.zeros((n, 0)) if data.covariates is None else data.covariates
    subjects = Subjects(z, data.offset, xp.zeros(n, np.int32) if data.strata is None else data.strata)
    units = Units(
        ones if data.weights is None else data.weights, ones if data.counts is None else data.counts, data.cluster
    )
    others: dict[str, Array] = {
        "background": data.background,
        "origin": data.origin,
        "to": data.to,
        "truncation": data.truncation,
        "persons": persons_of(data),
        "includes_zero": includes_zero,
    }
    rows = Rows(time, entry, event, live, subjects, units, len(data.strata_labels or (None,)), *limits)
    return dataclasses.replace(rows, **others).ending_at(time, event, live)


def events_at_zero(data: Data, live: Array) -> Array:
    """Which of the live rows have an event without any time before it."""
    return data.event & live & ((data.time if data.upper is None else data.upper) == 0)


def padded_rows(data: Data, horizon: float | None = None) -> Rows:
    """Rows for the host, padded with copies of a live row that have a count of 0."""
    if horizon is not None and data.upper is not None:
        remedy = "It is not known whether those events came before it. Choose a horizon that no interval spans."
        refuse("The horizon", straddles(data.time, data.upper, horizon), "lies inside the interval", remedy)
    live = data.case_weights > 0
    includes_zero = bool(events_at_zero(data, live).any())
    if includes_zero and data.entry is not None:
        data = data.unchecked(entry=data.start.clip(BEFORE_ZERO))
    rows = _rows(data, horizon, live, includes_zero)
    size, model_row = capacity("rows", len(data), spare=64), np.argmax(rows.live)
    rows = jax.tree.map(lambda column: pad(column, size, column[model_row]), rows)
    for column in (rows.live, rows.event, rows.units.counts):
        column[len(data) :] = 0
    return rows


def traced_rows(data: Data, horizon: Array | None, ordinal: bool) -> Rows:
    """Rows under a trace. A row of weight 0 stays live, because the derivative in its weight is not 0.

    `ordinal` says that only the order of the times matters.
    """
    rows = _rows(data, horizon, jnp.ones(len(data), bool), ordinal and data.entry is None)
    if data.cluster is None:
        return rows
    # Rows that were picked from larger data keep codes beyond their own number.
    cluster = jnp.searchsorted(jnp.sort(data.cluster), data.cluster).astype(np.int32)
    return dataclasses.replace(rows, units=dataclasses.replace(rows.units, cluster=cluster))
