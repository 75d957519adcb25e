"""`Rows`: data as the likelihoods take them, cut at the horizon, with defaults filled in and padding added."""

import dataclasses
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.ties import TIE
from jaxsurv.runtime import Array, capacity, max_by, namespace, pad, pytree, static, sum_by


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


@pytree
class Units:
    """How much each row counts, and which rows form the independent units.

    In a replicate, `copies` says how many units each one stands for. The case weights include that.
    """

    weights: Array
    counts: Array
    cluster: Array | None
    copies: Array | None = None

    @property
    def case_weights(self) -> Array:
        """Weights times counts."""
        return self.weights * self.counts

    @property
    def multiplicity(self) -> Array:
        """How many independent units each row, or each cluster, stands for."""
        own = self.counts
        if self.cluster is not None:
            own = (sum_by(self.counts, self.cluster, len(self.cluster)) > 0).astype(self.counts.dtype)
        return own if self.copies is None else own * self.copies

    @property
    def mean_weight(self) -> Array:
        """The mean sampling weight. Over this, the log-likelihood does not depend on the weights' scale."""
        return self.case_weights.sum() / self.counts.sum()

    def totals(self, values: Array) -> Array:
        """Weighted totals, for each unit, of values that each row has."""
        if self.cluster is None:
            totals = self.weights[:, None] * values
        else:
            totals = sum_by(self.case_weights[:, None] * values, self.cluster, len(self.cluster))
        return totals if self.copies is None else totals / (self.copies + (self.copies == 0))[:, None]


@pytree
class Rows:
    """A row that adds nothing is not `live`. It keeps harmless times, so that no NaN reaches a gradient."""

    time: Array
    entry: Array | None
    event: Array
    live: Array
    subjects: Subjects
    units: Units
    strata: int = static()

    @property
    def start(self) -> Array:
        """The entry times, with 0 where there is no delayed entry."""
        return namespace(self.time).zeros_like(self.time) if self.entry is None else self.entry

    def ending_at(self, time: Array, event: Array, wanted: Array, units: Units | None = None) -> Self:
        """These rows with other ends. Those that are not wanted, or have no time at risk, are made harmless."""
        xp = namespace(time, wanted)
        live = wanted & (time > (0 if self.entry is None else self.entry))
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
        return first, max_by(xp.where(self.live, self.time, 0.0), stratum, self.strata)

    @cached_property
    def lowest(self) -> float:
        """The least positive time or entry, on the host."""
        return float(min(self.time.min(), self.start.min(where=self.start > 0, initial=np.inf)))

    @cached_property
    def event_times(self) -> Array:
        """The sorted times of the events, on the host."""
        return np.sort(self.time[self.event])

    @property
    def outcomes(self) -> list[Array]:
        """The columns that a likelihood is of, as opposed to those that it is given."""
        return [self.units.case_weights, self.event, self.start, self.time]

    def mean(self, values: Array) -> Array:
        """The plain mean over live rows."""
        live = self.live.astype(self.time.dtype)
        return live @ values / namespace(live).maximum(live.sum(), 1.0)


def _rows(data: Data, horizon: Array | None, live: Array) -> Rows:
    xp = namespace(data.time)
    time, event, entry = data.time, data.event.astype(bool), data.entry
    if horizon is not None:
        beyond = time > horizon * (1 + TIE)
        time, event = xp.where(beyond, horizon, time), event & ~beyond
    ones, n = xp.ones_like(time), len(time)
    z = xp.zeros((n, 0)) if data.covariates is None else data.covariates
    subjects = Subjects(z, data.offset, xp.zeros(n, np.int32) if data.strata is None else data.strata)
    units = Units(
        ones if data.weights is None else data.weights,
        ones if data.counts is None else data.counts,
        data.cluster,
    )
    return Rows(time, entry, event, live, subjects, units, len(data.strata_labels or (None,))).ending_at(
        time, event, live
    )


def padded_rows(data: Data, horizon: float | None = None) -> Rows:
    """Rows for the host, padded with copies of a live row that have a count of 0."""
    rows = _rows(data, horizon, data.case_weights > 0)
    size, model_row = capacity("rows", len(data), spare=64), np.argmax(rows.live)
    rows = jax.tree.map(lambda column: pad(column, size, column[model_row]), rows)
    for column in (rows.live, rows.event, rows.units.counts):
        column[len(data) :] = 0
    return rows


def traced_rows(data: Data, horizon: Array | None = None) -> Rows:
    """Rows under a trace. A row of weight 0 stays live, because the derivative in its weight is not 0."""
    return _rows(data, horizon, jnp.ones(len(data), bool))
