"""Weighted risk sets, events and censorings at each time, as functions of the case weights."""

from typing import NamedTuple, Self

import numpy as np

from jaxsurv.data.ordering import Ordering
from jaxsurv.data.rows import Rows
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.running_sums import running_sum
from jaxsurv.support.runtime import Array, namespace, pytree


def _continued(rows: Rows) -> Array:
    """Which rows are followed at once by another of their cluster, and so do not end in a censoring."""
    xp, n = namespace(rows.time), len(rows.time)
    if rows.entry is None or rows.units.cluster is None:
        return xp.zeros(n, bool)
    live, cluster = xp.tile(rows.live, 2), xp.tile(rows.units.cluster, 2)
    times = xp.where(live, xp.concatenate([rows.time, rows.entry]), -1)
    order = xp.lexsort((times, cluster))  # stable, so an exit comes before an entry at its time
    times, cluster = take(times, order), take(cluster, order)
    joined = (times[:-1] == times[1:]) & (cluster[:-1] == cluster[1:]) & (order[:-1] < n) & (order[1:] >= n)
    return (sum_by(joined * 1.0, order[:-1], 2 * n)[:n] > 0) & rows.live


class Counts(NamedTuple):
    """Sums of case weights, at the closing end of each group."""

    at_risk: Array
    events: Array
    censored: Array
    # Below this, a difference of the sums is rounding.
    floor: Array


@pytree
class RiskSets:
    """An ordering, with what the nonparametric estimators need besides.

    Attributes:
        ordering: The rows' ends.
        is_censoring: Which ends are censorings.
    """

    ordering: Ordering
    is_censoring: Array

    @classmethod
    def of(cls, rows: Rows, ordering: Ordering | None = None, by_stratum: bool = True) -> Self:
        """Sort these rows, unless they are sorted already."""
        ordering = Ordering.of(rows, by_stratum) if ordering is None else ordering
        is_censoring = (ordering.sign > 0) & ~ordering.is_event & ~take(_continued(rows), ordering.row)
        return cls(ordering, is_censoring)

    def counts(self, weights: Array) -> Counts:
        """From each row's case weight."""
        ordering = self.ordering
        at_ends = take(weights, ordering.row)
        events, censored = (
            sum_by(at_ends * marked, self.ordering.closing, len(at_ends))
            for marked in (ordering.is_event, self.is_censoring)
        )
        at_risk = ordering.at_risk(at_ends)
        gross = running_sum(at_ends * abs(ordering.sign), ordering.stratum)
        return Counts(at_risk, events, censored, 100 * np.finfo(weights.dtype).eps * gross)

    def before(self, values: Array) -> Array:
        """Sums over the stratum's groups at strictly earlier times, from values at closing ends."""
        return take(self.ordering.from_start(values) - values, self.ordering.closing)


def censoring_shares(counts: Counts) -> tuple[Array, Array]:
    """dN_c / (Y − dN), since events come first at a tied time; and where nobody is left, which counts as 0."""
    xp, exposed = namespace(counts.at_risk), counts.at_risk - counts.events
    some_left = exposed - counts.censored > counts.floor
    return xp.where(some_left, counts.censored / xp.where(some_left, exposed, 1), 0), ~some_left & (counts.censored > 0)
