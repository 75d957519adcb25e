"""The ends of the rows' times at risk in order, from the last to the first, so that running sums are risk sets."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.data.ties import TIE
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.running_sums import running_sum
from jaxsurv.support.runtime import Array, namespace, pytree


@pytree
class Ordering:
    """Each row's exit, and its entry if there are delayed entries, by stratum and then by falling time.

    Attributes:
        row: The row of each end.
        time: Its time.
        sign: 1 for an exit, -1 for an entry, and 0 for a row that adds nothing.
        is_event: Which ends are events.
        closes: The last end of each group with one time and stratum. Sums over the group are complete there.
        closing: The closing end of each end's group.
        stratum: The stratum of each end, or None if there is only one.
    """

    row: Array
    time: Array
    sign: Array
    is_event: Array
    closes: Array
    closing: Array
    stratum: Array | None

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
        return cls(row, xp.where(times < 0, 0, times), sign, is_event, closes, closing, stratum)

    def at_risk(self, values: Array) -> Array:
        """Sums over the risk set, at each group's closing end, from a value for each end."""
        return running_sum(values * self.sign, self.stratum)

    def at_events(self, values: Array) -> Array:
        """Sums over each group's events at its closing end, and 0 elsewhere, from a value for each end."""
        return sum_by(values * self.is_event, self.closing, len(values))

    def from_start(self, values: Array) -> Array:
        """Sums over all ends of the stratum up to each end's time."""
        return running_sum(values[..., ::-1], None if self.stratum is None else self.stratum[::-1])[..., ::-1]
