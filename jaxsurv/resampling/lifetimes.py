"""Drawing times by inversion: the time at which a cumulative hazard has gained a unit exponential."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.integrate import Table
from jaxsurv.models.profiles import Profiles, Resolver
from jaxsurv.runtime import Array, Floats, compiled, pad, pytree, take, to_host

# A cumulative hazard beyond which nobody is left: the chance is 1e-11.
CERTAIN = 25.0
_CELLS = np.concatenate([[-1], legendre.NODES, [1]])
_NEWTON_STEPS = 3


def _count_up_to(ordered: Array, start: Array, size: int, values: Array) -> Array:
    """How many of `size` sorted entries from `start` are at most each value. The first one is taken to be."""
    place = jnp.zeros(values.shape, np.int32) + start
    while size > 1:
        half = size // 2
        place += jnp.where(take(ordered, place + half) <= values, half, 0).astype(np.int32)
        size -= half
    return place - start + 1


@compiled
def _tabulate(profiles: Profiles, x: Array, start: Array, curve: Array) -> tuple[Table, Array]:
    table = profiles.table(x)
    return table, table.between(None, start, curve)


@pytree
class Lifetimes:
    """Lifetimes from a fitted hazard, given survival to each subject's entry.

    Attributes:
        table: The base curves.
        cells: Their values at the edges and nodes, as (curves, cells), and last their totals.
        curve: Each subject's base.
        begin: That base's cumulative hazard at the subject's entry.
        pace: One over the subject's factor on it.
        stretch: The factor on the base's time that gives the subject's.
    """

    table: Table
    cells: Array
    curve: Array
    begin: Array
    pace: Array
    stretch: Array

    @classmethod
    def of(cls, resolver: Resolver, entry: Floats, ceiling: float) -> tuple[Self, bool]:
        """Up to the time `ceiling`; and whether everyone is sure to have had the event by then."""
        start, ones = entry * resolver.speed, np.ones(len(entry))
        factor = np.exp(resolver.log_factor) * ones
        begin = np.asarray(_tabulate(resolver.profiles, resolver.x, start, resolver.curve)[1])
        mortal = resolver.reach(begin * factor + CERTAIN, ceiling)
        table, begin = to_host(_tabulate(resolver.profiles, resolver.x, start, resolver.curve))
        cells = table.before[..., None] + table.series @ legendre.basis(_CELLS).T
        cells = np.column_stack([cells[..., :-1].reshape(len(cells), -1), cells[:, -1, -1]])
        return cls(
            table,
            np.maximum.accumulate(cells, axis=1),
            resolver.curve,
            begin,
            1 / factor,
            ones / resolver.speed,
        ), bool(mortal.all())

    def __call__(self, gains: Array, rows: Array | slice) -> Array:
        """The times at which these rows have gained so much. Infinite for those that never do."""
        table, width, per_panel = self.table, self.cells.shape[1], legendre.ORDER + 1
        curve, target = self.curve[rows], self.begin[rows] + gains * self.pace[rows]
        cells, start = self.cells.ravel(), curve * width
        count = _count_up_to(cells, start, width, target)
        cell = jnp.minimum(count - 1, width - 2)
        panel, low, high = cell // per_panel, take(cells, start + cell), take(cells, start + cell + 1)
        left, right = (take(_CELLS, cell % per_panel + k) for k in (0, 1))
        position = left + (right - left) * jnp.clip((target - low) / jnp.maximum(high - low, 1e-300), 0, 1)
        place = curve * table.before.shape[1] + panel
        series, wanted = (
            take(table.series.reshape(-1, per_panel), place),
            target - take(table.before.ravel(), place),
        )
        for _ in range(_NEWTON_STEPS):
            value, slope = legendre.evaluate_with_slope(series, position)
            position = jnp.clip(position - (value - wanted) / jnp.maximum(slope, 1e-300), left, right)
        growth = take(quadrature.half_widths(table.edges), panel) * (position + 1)
        # Below the grid the cumulative hazard is a power of the time.
        below = (cell == 0) & (target < low)
        growth = jnp.where(below, jnp.log(target / jnp.where(below, low, target)) / take(table.power, curve), growth)
        time = jnp.maximum(take(table.edges, panel) * jnp.exp(growth) * self.stretch[rows], 1e-300)
        return jnp.where(count < width, time, np.inf)


@pytree
class Atoms:
    """Times from a discrete law in each stratum, given survival to each subject's entry.

    Attributes:
        times: The atoms, rising within each stratum.
        cumulative: Minus the logarithm of survival just before each, carried on through the strata.
        begin: That at the first atom after each subject's entry.
        stop: Where the subject's stratum ends among the atoms.
        pace: One over the subject's power of the survival function.
        otherwise: The subject's time if no atom is drawn.
    """

    times: Array
    cumulative: Array
    begin: Array
    stop: Array
    pace: Array
    otherwise: Array

    @classmethod
    def of(cls, rows: Rows, sets: RiskSets, jumps: Floats, risks: Floats, otherwise: Floats) -> Self:
        """From the jump of minus log survival at each closing end, and each row's relative risk."""
        ordering = sets.ordering
        ends = np.flatnonzero(jumps > 0)
        strata, times = rows.subjects.stratum[ordering.row[ends]], ordering.time[ends]
        order = np.lexsort((times, strata))
        strata, times, cumulative = strata[order], times[order], np.append(0, np.cumsum(jumps[ends][order]))
        limits, first = np.searchsorted(strata, np.arange(rows.strata + 1)), np.zeros(len(risks), int)
        for k in range(rows.strata):
            own = rows.subjects.stratum == k
            first[own] = limits[k] + np.searchsorted(times[limits[k] : limits[k + 1]], rows.start[own], side="right")
        size = len(risks) + 1
        stop = limits[rows.subjects.stratum + 1].astype(np.int32)
        return cls(pad(times, size), pad(cumulative, size, np.inf), cumulative[first], stop, 1 / risks, otherwise)

    def __call__(self, gains: Array, rows: Array | slice) -> Array:
        """The times at which these rows have gained so much."""
        atom = (
            _count_up_to(self.cumulative, np.int32(0), len(self.times), self.begin[rows] + gains * self.pace[rows]) - 1
        )
        return jnp.where(atom < self.stop[rows], take(self.times, atom), self.otherwise[rows])
