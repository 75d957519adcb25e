"""Cox's partial likelihood, in running sums over the sorted rows. Its scores are the L̂_i of Theorem 6.2.

The sums run backwards in time: a row is added at its exit, and subtracted at its entry. Where the rows that have yet
to enter have far higher risks than the rest, that loses the rest to rounding, and `Spans` takes over.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.risk_sets import Ordering
from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.spans import Spans
from jaxsurv.support.arrays import capacity, gathered, pad, running_sum, sum_by, take
from jaxsurv.support.elementary import stirling_series
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, PyTree, any_in_batch, namespace, pytree, static

# Efron's last factors are multiplied out. The others are large enough for Stirling's series.
EXPLICIT = 8
# A running sum serves up to this relative rounding error: a tenth of a fit's tolerance, and in float32 half of that of
# `solve`. Ordinary data stay below it, though their first risk sets may be a tiny part of all the rows.
MOST_ROUNDING = {"float64": 1e-10, "float32": 5e-4}
# exp overflows at 709.8. This leaves room for sums and weights.
LARGEST_EXPONENT = 650


def efron_sum(step: Array, deaths: Array) -> Array:
    """Σ log(1 − k × step) over k = 0, ..., deaths − 1, at a cost that does not grow with the deaths."""
    xp = namespace(step, deaths)
    product = math.prod(1 - xp.maximum(deaths - j, 0) * step for j in range(1, EXPLICIT + 1))
    rest = xp.maximum(deaths - EXPLICIT, 0)
    step = xp.where(rest > 0, step, 1 / EXPLICIT)
    gone = rest * step
    stirling = stirling_series(step) - stirling_series(step / (1 - gone))
    return xp.log(product) + stirling - ((1 - gone) / step + 0.5) * xp.log1p(-gone) - rest


# With its slope worked out forwards, in one pass, a gradient through it is several times faster.
@jax.custom_jvp
def _traced_efron_sum(step: Array, deaths: Array) -> Array:
    return efron_sum(step, deaths)


@_traced_efron_sum.defjvp
def _efron_sum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, slope = jax.jvp(lambda step: efron_sum(step, primals[1]), primals[:1], (jnp.ones_like(primals[0]),))
    return value, slope * tangents[0]


def _highest(earlier: PyTree, later: PyTree) -> PyTree:
    return earlier[0] & later[0], jnp.where(later[0], jnp.maximum(earlier[1], later[1]), later[1])


def _decayed(earlier: PyTree, later: PyTree) -> PyTree:
    return earlier[0] * later[0], earlier[1] * later[0] + later[1]


@pytree
class Ties:
    """The groups of events that Efron's rule corrects. In large data they are often few."""

    members: Array  # the ends that are events in such a group
    slot: Array  # The group of each. Padding lies past the last.
    closings: Array  # each group's closing end
    alone: bool = static(default=False)  # whether each group is one row, tied only with its own copies

    @classmethod
    def of(cls, ordering: Ordering, counts: Array | None) -> Self | None:
        """Those with more than one event, given the rows' counts; or all, for counts that are not yet known."""
        ends = len(ordering.row)
        if namespace(ordering.row) is jnp:
            return cls(jnp.arange(ends), jnp.where(ordering.is_event, ordering.closing, ends), jnp.arange(ends))
        repeated = ordering.at_events(np.full(ends, 2.0) if counts is None else counts[ordering.row]) > 1
        if not repeated.any():
            return None
        members, closings = np.flatnonzero(ordering.is_event & repeated[ordering.closing]), np.flatnonzero(repeated)
        size, groups = (capacity("ties", len(part), spare=64) for part in (members, closings))
        slot = np.searchsorted(closings, ordering.closing[members])
        return cls(
            pad(members, size),
            pad(slot, size, groups),
            pad(closings, groups),
            len(members) == len(closings) and size == groups,
        )

    def sums(self, values: Array) -> Array:
        """Over each group's events, from a value for each end."""
        if self.alone:
            return take(values, self.members) * (self.slot < len(self.closings))
        return sum_by(take(values, self.members), self.slot, len(self.closings) + 1)[:-1]


class Totals(NamedTuple):
    """The data as `Partial.value` needs them. The weights and the events are for each end of the ordering."""

    z: Array  # summed over the events
    offset: Array
    weights: Array
    events: Array  # the weight of a group's events, at its closing end
    deaths: Array | None  # the number of events in each of the `Ties`


@pytree
class Partial(Likelihood):
    """Σ δ {η − log Σ Y exp(η)}."""

    ordering: Ordering  # the rows' ends
    z: Array  # the covariates of each end, less their mean in the stratum, as (covariates, ends)
    offset: Array | None  # the same for the offset
    centre: Array  # those means, as (strata, covariates + 1)
    scored: Array  # the closing ends of the groups that have an event
    ties: Ties | None  # the groups that need Efron's correction, if any do
    efron: bool = static()  # whether ties are handled by Efron's rule
    delayed: bool = static()  # whether there are delayed entries
    guarded: bool = static(default=True)  # whether a swamped running sum is replaced, or only shows in `error`

    @classmethod
    def of(cls, rows: Rows, efron: bool) -> Self:
        """Sort and centre these rows."""
        xp, ordering, subjects = namespace(rows.time), Ordering.of(rows), rows.subjects

        def centred(values: Array) -> tuple[Array, Array]:
            if ordering.stratum is None:
                mean = rows.mean(values)[None]
                return gathered(values, ordering.row, mean[0]), mean
            live = rows.live[:, None] * 1.0
            mean = sum_by(values * live, subjects.stratum, rows.strata) / xp.maximum(
                sum_by(live, subjects.stratum, rows.strata), 1
            )
            return gathered(values - take(mean, subjects.stratum), ordering.row, 0 * mean[0]), mean

        z, centre = centred(subjects.z)
        zeros = xp.zeros((len(centre), 1), centre.dtype)
        offset, level = (None, zeros) if subjects.offset is None else centred(subjects.offset[:, None])
        offset = None if offset is None else offset[0]
        scored, ties = (
            ordering.at_events(xp.ones(len(ordering.row))) > 0,
            Ties.of(ordering, rows.units.counts) if efron else None,
        )
        return cls(ordering, z, offset, xp.hstack([centre, level]), scored, ties, efron, rows.entry is not None)

    def for_resampling(self) -> Self:
        """Ready for counts other than those that it was laid out with."""
        return dataclasses.replace(self, ties=Ties.of(self.ordering, None)) if self.efron else self

    def unguarded(self) -> Self:
        """For many refits of data whose running sums are accurate. `error` shows any refit in which they are not."""
        return dataclasses.replace(self, guarded=False)

    @property
    def width(self) -> int:
        return 5 * len(self.scored) + (0 if self.ties is None else 8 * len(self.ties.closings))

    def collapse(self, units: Units) -> Totals:
        ordering, weights, counts = self.ordering, units.case_weights, units.counts
        at_ends = take(weights, ordering.row)
        events = at_ends * ordering.is_event
        deaths = None if self.ties is None else self.ties.sums(take(counts * (weights > 0), ordering.row))
        offset = 0.0 if self.offset is None else events @ self.offset
        return Totals(self.z @ events, offset, at_ends, ordering.at_events(at_ends), deaths)

    def eta(self, x: Array) -> Array:
        """Each end's linear predictor."""
        return x @ self.z if self.offset is None else x @ self.z + self.offset

    def _risks(self, x: Array, totals: Totals) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The ends' risks, each over exp of its own shift; the shifts; and running sums in those same units."""
        ordering, eta = self.ordering, jnp.where(self.ordering.sign == 0, 0, self.eta(x))
        if eta.dtype == np.float64:
            sums = functools.partial(running_sum, segment=ordering.stratum, longest=ordering.longest)
            if self.delayed and self.guarded:
                # Spans take over beyond the cap. An infinity here would still make their gradient NaN.
                eta = jnp.minimum(eta, LARGEST_EXPONENT)
            return totals.weights * jnp.exp(eta), 0.0, sums
        # In float32 each risk set is taken relative to the largest risk so far, or it would leave the range.
        joins = np.arange(len(eta)) > 0
        joins = joins if ordering.stratum is None else joins & (ordering.stratum == jnp.roll(ordering.stratum, 1))
        counted = jnp.where((totals.weights > 0) & (ordering.sign != 0), constant(eta), -1e30)
        shift = jax.lax.associative_scan(_highest, (jnp.asarray(joins), counted))[1]
        shift = take(jnp.where(shift > -1e30, shift, 0), ordering.closing)
        decay = jnp.where(joins, jnp.exp(jnp.minimum(jnp.roll(shift, 1) - shift, 0)), 0)
        risks = totals.weights * jnp.exp(jnp.minimum(eta - shift, 60))
        return risks, shift, lambda values: jax.lax.associative_scan(_decayed, (decay, values))[1]

    def _by_spans(self, x: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The risk sets' sums, the risks of the events, and the shifts, with nothing subtracted."""
        eta = self.eta(x)
        at_risk, shift = Spans.of(self.ordering).risk_sums(eta, weights)
        relative = jnp.where(self.ordering.is_event, eta - take(shift, self.ordering.closing), 0)
        return at_risk, weights * jnp.exp(relative * (self.ordering.sign > 0)), shift

    def _running_error(self, x: Array, totals: Totals) -> Array:
        """The largest relative rounding error of a risk set that is taken from running sums."""
        partial, x, totals = jax.lax.stop_gradient((self, x, totals))
        risks, _, sums = partial._risks(x, totals)
        sign = self.ordering.sign
        error = self.rounding(sums(risks * abs(sign)), sums(risks * sign), totals).max()
        return jnp.where(partial.eta(x).max() < LARGEST_EXPONENT, error, np.inf)

    def _sums(self, x: Array, totals: Totals) -> tuple[Array, Array | None, Array]:
        """Σ exp(η − shift) over each risk set and over its events, harmless where there is none; and the shift."""
        risks, shift, sums = self._risks(x, totals)
        at_risk = sums(risks * self.ordering.sign)
        if self.delayed and self.guarded:
            running = (at_risk, risks, shift + jnp.zeros_like(at_risk))
            # The checkpoint spares a gradient from making room for a branch that is seldom taken.
            by_spans = jax.checkpoint(Partial._by_spans, prevent_cse=False)
            # Under `vmap`, a condition that differs between lanes would run both branches every time.
            is_swamped = any_in_batch(~(self._running_error(x, totals) <= MOST_ROUNDING[at_risk.dtype.name]))
            at_risk, risks, shift = jax.lax.cond(is_swamped, lambda: by_spans(self, x, totals.weights), lambda: running)
        # A risk set also counts where its events have a weight of 0, for the derivative in that weight.
        at_risk = jnp.where((totals.events > 0) | (self.scored & (at_risk > 0)), at_risk, 1)
        return at_risk, None if self.ties is None else self.ties.sums(risks), shift

    def _penalties(self, at_risk: Array, dying: Array | None, shift: Array, totals: Totals) -> Array:
        """What each group's risk set takes from the log-likelihood."""
        penalties = totals.events * (jnp.log(at_risk) + shift)
        if self.ties is None or totals.deaths is None:
            return penalties
        return penalties.at[self.ties.closings].add(self._corrections(at_risk, dying, totals))

    def _corrections(self, at_risk: Array, dying: Array, totals: Totals) -> Array:
        assert self.ties is not None
        closings, deaths = self.ties.closings, jnp.maximum(totals.deaths, 1)  # type: ignore[arg-type]
        return (
            take(totals.events, closings)
            / deaths
            * _traced_efron_sum(dying / (deaths * take(at_risk, closings)), deaths)
        )

    def value(self, x: Array, totals: Totals) -> Array:
        at_risk, dying, shift = self._sums(x, totals)
        plain = totals.z @ x + totals.offset - totals.events @ (jnp.log(at_risk) + shift)
        return plain if self.ties is None else plain - self._corrections(at_risk, dying, totals).sum()

    def terms(self, x: Array, totals: Totals) -> Array:
        """`value`, spread over the ends so that each part stands at its own time."""
        events = totals.weights * self.ordering.is_event
        return events * self.eta(x) - self._group_penalties(x, totals)

    def pointwise(self, x: Array, units: Units) -> Array:
        """Tied events share their group's part by their weights."""
        totals, ordering = self.collapse(units), self.ordering
        each = self._group_penalties(x, totals) / jnp.where(totals.events > 0, totals.events, 1)
        own = totals.weights * ordering.is_event * (self.eta(x) - take(each, ordering.closing))
        return sum_by(own, ordering.row, len(units.counts))

    def rounding(self, gross: Array, at_risk: Array, totals: Totals) -> Array:
        """Each risk set's relative rounding error, given its sums before and after late entries are subtracted."""
        return np.finfo(at_risk.dtype).eps * namespace(at_risk).where(totals.events > 0, gross / abs(at_risk), 0)

    def error(self, x: Array, totals: Totals) -> Array:
        if not self.delayed:
            return jnp.zeros((), x.dtype)
        error = self._running_error(x, totals)
        return jnp.where(error <= MOST_ROUNDING[error.dtype.name], error, 0) if self.guarded else error

    def _group_penalties(self, x: Array, totals: Totals) -> Array:
        return self._penalties(*self._sums(x, totals), totals)

    def jumps(self, x: Array, totals: Totals) -> Array:
        """Those of each stratum's cumulative hazard at its `centre`."""
        at_risk, dying, shift = self._sums(x, totals)
        return jax.grad(lambda at_risk: self._penalties(at_risk, dying, shift, totals).sum())(at_risk) * jnp.exp(-shift)
