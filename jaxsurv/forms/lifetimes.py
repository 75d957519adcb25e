"""Drawing times by inversion: the time at which a cumulative hazard has gained a unit exponential."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows
from jaxsurv.forms.cumulative_hazards import Profiles, Resolver
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.support.arrays import pad, take
from jaxsurv.support.elementary import polynomial
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, Floats, pytree

# A cumulative hazard beyond which nobody is left: the chance is 1e-11.
CERTAIN = 25.0
_CELLS = np.concatenate([[-1], legendre.NODES, [1]])
_NEWTON_STEPS = 3
# A cell is so short that a polynomial of this degree in the share of it covered is as good as the panel's series.
_DEGREE = 6
_SHARES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2


def _count_up_to(ordered: Array, start: Array, size: int, values: Array) -> Array:
    """How many of `size` sorted entries from `start` are at most each value. The first one is taken to be."""
    halves = []
    while size > 1:
        halves.append(size // 2)
        size -= size // 2

    def narrow(place: Array, half: Array) -> tuple[Array, None]:
        return place + half * (take(ordered, place + half) <= values), None

    # Unrolled, XLA would fuse the steps and compute the values again in each.
    place = jax.lax.scan(narrow, jnp.zeros(values.shape, np.int32) + start, np.array(halves, np.int32))[0]
    return place - start + 1


@eagerly_if(lambda profiles, *others: profiles.is_light)
def _tabulate(profiles: Profiles, x: Array, start: Array, curve: Array) -> tuple[Cumulative, Array]:
    table = profiles.table(x)
    return table, table.between(None, start, curve)


@pytree
class Lifetimes:
    """Lifetimes from a fitted hazard, given survival to each subject's entry."""

    table: Cumulative  # the base curves
    cells: Array  # their values at the edges and nodes, as (curves, cells), and last their totals
    polynomials: Array  # the gain within each cell, as (degrees from 1, curves × cells)
    half_widths: Array  # those of the panels
    curve: Array  # each subject's base
    begin: Array  # that base's cumulative hazard at the subject's entry
    pace: Array  # one over the subject's factor on it
    stretch: Array  # the factor on the base's time that gives the subject's

    @classmethod
    def of(cls, resolver: Resolver, entry: Floats, ceiling: float) -> tuple[Self, bool]:
        """Up to the time `ceiling`; and whether everyone is sure to have had the event by then."""
        start, ones = entry * resolver.speed, np.ones(len(entry))
        factor = np.exp(resolver.log_factor) * ones
        begin = _tabulate(resolver.profiles, resolver.x, start, resolver.curve)[1]
        mortal = resolver.reach(begin * factor + CERTAIN, ceiling)
        table, begin = _tabulate(resolver.profiles, resolver.x, start, resolver.curve)
        cells = table.before[..., None] + table.series @ legendre.basis(_CELLS).T
        cells = np.column_stack([cells[..., :-1].reshape(len(cells), -1), cells[:, -1, -1]])
        inside = np.moveaxis(legendre.basis(_CELLS[:-1, None] + np.diff(_CELLS)[:, None] * _SHARES), -1, 0)
        values = np.tensordot(table.series, inside, 1).reshape(len(cells), -1, _DEGREE + 1)
        gains = (values[..., 1:] - values[..., :1]) @ np.linalg.inv(_SHARES[1:, None] ** np.arange(1, _DEGREE + 1)).T
        polynomials = np.pad(gains, ((0, 0), (0, 1), (0, 0))).reshape(-1, _DEGREE).T.copy()
        cells, stretch = np.maximum.accumulate(cells, axis=1), ones / resolver.speed
        return cls(
            table, cells, polynomials, quadrature.half_widths(table.edges), resolver.curve, begin, 1 / factor, stretch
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

        def improve(_: Array, share: Array) -> Array:
            coefficients = [low - target, *(take(degree, start + cell) for degree in self.polynomials)]
            miss, slope = jax.jvp(functools.partial(polynomial, coefficients), (share,), (jnp.ones_like(share),))
            return jnp.clip(share - miss / jnp.maximum(slope, 1e-300), 0, 1)

        share = jnp.clip((target - low) / jnp.maximum(high - low, 1e-300), 0, 1)
        position = left + (right - left) * jax.lax.fori_loop(0, _NEWTON_STEPS, improve, share)
        growth = take(self.half_widths, panel) * (position + 1)
        # Below the grid the cumulative hazard is a power of the time.
        below = (cell == 0) & (target < low)
        growth = jnp.where(below, jnp.log(target / jnp.where(below, low, target)) / take(table.power, curve), growth)
        time = jnp.maximum(take(table.edges, panel) * jnp.exp(growth) * self.stretch[rows], 1e-300)
        return jnp.where(count < width, time, np.inf)


@pytree
class Atoms:
    """Times from a discrete law in each stratum, given survival to each subject's entry."""

    times: Array  # the atoms, rising within each stratum
    cumulative: Array  # minus the logarithm of survival just before each, carried on through the strata
    begin: Array  # that at the first atom after each subject's entry
    stop: Array  # where the subject's stratum ends among the atoms
    pace: Array  # one over the subject's power of the survival function
    otherwise: Array  # the subject's time if no atom is drawn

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
