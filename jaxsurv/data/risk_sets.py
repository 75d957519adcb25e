"""Risk sets as running sums over the rows' ends, from the last to the first, for any case weights."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.data.times import TIE
from jaxsurv.support.arrays import power_above, running_sum, sum_by, take
from jaxsurv.support.runtime import Array, namespace, pytree, static


@pytree
class Ordering:
    """Each row's exit, and its entry if there are delayed entries, by stratum and then by falling time."""

    row: Array  # the row of each end
    time: Array  # its time
    sign: Array  # 1 for an exit, -1 for an entry, and 0 for a row that adds nothing
    is_event: Array  # which ends are events
    closes: Array  # The last end of each group with one time and stratum. Sums over the group are complete there.
    closing: Array  # the closing end of each end's group
    stratum: Array | None  # the stratum of each end, or None if there is only one
    longest: int | None = static(default=None)  # a bound on the live ends in a stratum, if it is known to be low

    @classmethod
    def of(cls, rows: Rows, by_stratum: bool = True) -> Self:
        """Sort these rows."""
        xp, n = namespace(rows.time), len(rows.time)
        # Rows that add nothing come last, where they tie with no event.
        times = xp.where(rows.live, rows.time, -1)
        if rows.entry is not None:
            times = xp.concatenate([times, xp.where(rows.live, rows.entry, -1)])
        order = np.argsort(-times) if xp is np else jnp.argsort(-jax.lax.stop_gradient(times))
        stratum = None
        if by_stratum and rows.strata > 1:
            stratum = take(rows.subjects.stratum, order % n).astype(np.int16 if rows.strata < 2**15 else np.int32)
            regrouped = xp.argsort(stratum, stable=True)
            order, stratum = take(order, regrouped), take(stratum, regrouped)
        row, times = xp.where(order < n, order, order - n).astype(np.int32), take(times, order)
        apart = times[:-1] - times[1:] > TIE * abs(times[:-1])
        closes = xp.append(apart if stratum is None else apart | (stratum[:-1] != stratum[1:]), True)
        sign = xp.where(order < n, 1, -1).astype(np.int8) * take(rows.live, row)
        is_event = take(rows.event, row) & (order < n)
        backwards = xp.where(closes, xp.arange(len(row), dtype=np.int32), len(row))[::-1]
        closing = (np.minimum.accumulate(backwards) if xp is np else jax.lax.cummin(backwards))[::-1]
        longest = power_above(np.bincount(stratum, sign != 0).max()) if xp is np and stratum is not None else np.inf
        return cls(
            row,
            xp.where(times < 0, 0, times),
            sign,
            is_event,
            closes,
            closing,
            stratum,
            int(longest) if longest <= 64 else None,
        )

    def at_risk(self, values: Array) -> Array:
        """Sums over the risk set, at each group's closing end, from a value for each end."""
        return running_sum(values * self.sign, self.stratum, self.longest)

    def at_events(self, values: Array) -> Array:
        """Sums over each group's events at its closing end, and 0 elsewhere, from a value for each end."""
        return sum_by(values * self.is_event, self.closing, len(values))

    def from_start(self, values: Array) -> Array:
        """Sums over all ends of the stratum up to each end's time."""
        return running_sum(values[..., ::-1], None if self.stratum is None else self.stratum[::-1])[..., ::-1]


class Counts(NamedTuple):
    """Sums of case weights, at the closing end of each group."""

    at_risk: Array
    events: Array
    censored: Array
    # Below this, a difference of the sums is rounding.
    floor: Array


@pytree
class RiskSets:
    """An ordering, with what the nonparametric estimators need besides."""

    ordering: Ordering  # the rows' ends
    is_censoring: Array  # which ends are censorings, as in `Rows.censored_shares`

    @classmethod
    def of(cls, rows: Rows, ordering: Ordering | None = None, by_stratum: bool = True) -> Self:
        """Sort these rows, unless they are sorted already."""
        ordering = Ordering.of(rows, by_stratum) if ordering is None else ordering
        return cls(ordering, (ordering.sign > 0) * take(rows.censored_shares(), ordering.row))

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
