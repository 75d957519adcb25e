"""Theorem 6.2's formulas for a `Partial` likelihood, in NumPy, so that a Cox fit and its questions compile nothing.

See docs/code.md for what this twin buys. The tests hold it equal to JAX's derivatives of `Partial.value`. Arrays have
the ends along their last axis.
"""

from functools import cached_property

import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.likelihoods.partial import MOST_ROUNDING, Partial, Ties, Totals, efron_sum
from jaxsurv.likelihoods.spans import Spans
from jaxsurv.support import jets
from jaxsurv.support.arrays import running_sum, stretches, sum_by
from jaxsurv.support.runtime import Array, Floats, namespace, nodes_of, pytree


class RiskSums:
    """The risk sets at one x. What belongs to a group of tied ends stands at its closing end.

    Attributes:
        risks: exp(η).
        at_risk: Their sum over the risk set.
        means: Those of z over it.
        error: The largest relative rounding error of a risk set.
        first: Efron's rule takes a share f of the dying out of a risk set of 1. These are the means over f of
            (1, f) / what is left, in the groups that it corrects.
        second: The same for (1, f, f²) / what is left².
        jumps: Those of the cumulative hazard.
        expected: Each end's part of its row's cumulative hazard.
    """

    def __init__(self, partial: Partial, x: Floats, totals: Totals) -> None:
        self.partial, self.totals, ordering = partial, totals, partial.ordering
        self.risks = np.exp(np.where(ordering.sign == 0, 0, partial.eta(x)))
        weighted = self.risks * totals.weights * ordering.sign
        self.at_risk = np.where(totals.events > 0, running_sum(weighted, ordering.stratum), np.inf)
        self.means = running_sum(partial.z * weighted, ordering.stratum)
        self._mend_swamped(weighted)
        self.means /= self.at_risk
        self._correct_ties(weighted)
        self.jumps = self._scaled(totals.events / self.at_risk, self.first[0])
        self.expected = self.exposed(self.jumps, self.jumps[self.closings] * self.first[1] / self.first[0])

    def _mend_swamped(self, weighted: Floats) -> None:
        """Sum again, with nothing subtracted, the risk sets that late entrants have swamped."""
        partial, ordering = self.partial, self.partial.ordering
        self.error = np.float64(0)
        self._spans: Spans | None = None
        if not partial.delayed:
            return
        errors = partial.rounding(running_sum(abs(weighted), ordering.stratum), self.at_risk, self.totals)
        self.error = errors.max()
        if self.error <= MOST_ROUNDING["float64"] or not partial.guarded:
            return
        self._swamped = ~(errors <= MOST_ROUNDING["float64"])
        self._spans = Spans.of(ordering).among(self._swamped)
        exits = self._spans.end
        sums = self._spans.at_places(np.column_stack([weighted[exits], (partial.z[:, exits] * weighted[exits]).T]))
        self.at_risk[self._swamped] = sums[:, 0]
        self.means[:, self._swamped] = sums[:, 1:].T
        self.error = errors[~self._swamped].max(initial=0)

    def _correct_ties(self, weighted: Floats) -> None:
        ties, deaths = self.partial.ties, self.totals.deaths
        if ties is None or deaths is None:
            ties, deaths = Ties(*np.zeros((3, 0), int)), np.zeros(0)
        real, groups = ties.slot < len(ties.closings), np.flatnonzero(deaths > 1)
        real[real] = deaths[ties.slot[real]] > 1
        self.members, self.slot = ties.members[real], np.searchsorted(groups, ties.slot[real])
        self.closings, deaths = ties.closings[groups], deaths[groups]
        shares = weighted[self.members] / self.at_risk[self.closings][self.slot]
        dying = sum_by(shares, self.slot, len(groups))
        self.dying_z = sum_by((self.partial.z[:, self.members] * shares).T, self.slot, len(groups)).T
        self.log, slope, bend = np.zeros((3, 0))
        if len(groups):
            self.log, slope, bend = (
                jets.expansion(lambda d: efron_sum((dying + d) / deaths, deaths), np.zeros(1), 2) / deaths
            )
        self.first, mixed = np.array([1 - dying * slope, -slope]), -slope - dying * bend
        self.second = np.array([self.first[0] + dying * mixed, mixed, -bend])

    def _scaled(self, values: Floats, factor: Floats) -> Floats:
        values[..., self.closings] *= factor
        return values

    def exposed(self, values: Floats, spared: Floats) -> Floats:
        """Each end's risk times the sum of the groups' values up to it, less what Efron's rule spares the dying."""
        ordering = self.partial.ordering
        if self._spans is None:
            found = ordering.from_start(values) * ordering.sign
        else:
            # A swamped risk set is small, so its value is large, and would swamp the late entrants' sums in turn.
            found = ordering.from_start(np.where(self._swamped, 0, values)) * ordering.sign
            found[..., self._spans.end] += self._spans.over_spans(values[..., self._swamped])
        found[..., self.members] -= spared[..., self.slot]
        return found * self.risks

    def by_row(self, values: Floats, rows: int) -> Floats:
        """Sums over each row's ends, as (values, rows)."""
        places = self.partial.ordering.row.astype(np.intp)
        return np.array([sum_by(own, places, rows) for own in values]).reshape(len(values), rows)

    def pulls(self, part: slice = slice(None)) -> tuple[Floats, Floats]:
        """Minus the derivatives in some coefficients: of the jumps, and of what the dying are spared."""
        pulls, closings = self.means[part] * self.jumps, self.closings
        means, dying, plain = self.means[part, closings], self.dying_z[part], self.jumps[closings] / self.first[0]
        pulls[:, closings], spared = plain * (means * self.second[:2, None] - dying * self.second[1:, None])
        return pulls, spared

    def schoenfeld(self, part: slice = slice(None)) -> Floats:
        """Each event's covariates less their mean over its risk set, and 0 at the other ends."""
        means, ordering = self._scaled(self.means[part].copy(), self.first[0]), self.partial.ordering
        means[:, self.closings] -= self.dying_z[part] * self.first[1]
        return (self.partial.z[part] - means.take(ordering.closing, axis=1)) * ordering.is_event

    @cached_property
    def variances(self) -> Floats:
        """Those of the jumps, given β."""
        return self._scaled(self.totals.events / self.at_risk**2, self.second[0])

    def baseline_scores(self, weights: Floats, rows: int) -> Floats:
        """The derivatives in each row's weight, given β, of some weighted sums of the jumps."""
        ordering, closings = self.partial.ordering, self.closings
        own = (weights * self._scaled(1 / self.at_risk, self.first[0])).take(ordering.closing, axis=1)
        falls = weights * self.variances
        spared = falls[:, closings] * self.second[1] / self.second[0]
        return self.by_row(own * ordering.is_event - self.exposed(falls, spared), rows)

    def _in_time(self, g: Floats | None) -> Floats:
        if g is None:
            return self.expected
        return self.exposed(g * self.jumps, (g * self.jumps)[..., self.closings] * self.first[1] / self.first[0])

    def information(self, g: Floats | None = None) -> Floats:
        """Minus the Hessian, with a weight g on each end's time."""
        z, events = self.partial.z, self.totals.events * (1 if g is None else g)
        exposure, found = self._in_time(g) * self.totals.weights, np.zeros((len(z), len(z)))
        for part in stretches(len(events)):
            means = self.means[:, part]
            found += (z[:, part] * exposure[part]) @ z[:, part].T - (means * events[part]) @ means.T
        weight, means = events[self.closings], self.means[:, self.closings]
        plain, mixed, own = self.second * weight
        cross = (means * mixed) @ self.dying_z.T
        found -= (means * (plain - weight)) @ means.T - cross - cross.T + (self.dying_z * own) @ self.dying_z.T
        return (found + found.T) / 2

    def curvatures(self, rows: int, direction: Floats, g: Floats | float = 1.0) -> Floats:
        """Each row's ∫ (z − z̄)(z − z̄)ᵗ dA times a direction. Its score's derivative adds noise of mean 0 to that."""
        z, means = self.partial.z, self.means
        own, mean = direction @ z, direction @ means
        expected = self._in_time(np.asarray(g)) if np.ndim(g) else self.expected
        found = z * (own * expected - self._in_time(g * mean)) - own * self._in_time(g * means)
        return self.by_row(found + self._in_time(g * means * mean), rows).T

    def scores(self, rows: int, g: Floats | None = None) -> Floats:
        """The L̂_i, as (rows, parameters), with the same."""
        z, expected, found = self.partial.z, self._in_time(g), np.empty((len(self.partial.z), rows))
        for part in stretches(len(z), max(z.shape[1] // 16, 1)):
            own, (pulls, spared) = self.schoenfeld(part), self.pulls(part)
            if g is not None:
                own, pulls, spared = own * g, pulls * g, spared * g[self.closings]
            found[part] = self.by_row(own + self.exposed(pulls, spared) - z[part] * expected, rows)
        return found.T


@pytree
class HostPartial(Partial):
    """Traced, it is a plain `Partial`."""

    def local(self, x: Array, totals: Totals) -> Local:
        if namespace(x) is not np:
            return super().local(x, totals)
        sums, events = RiskSums(self, x, totals), totals.events
        logs = events[events > 0] @ np.log(sums.at_risk[events > 0]) + events[sums.closings] @ sums.log
        gradient = totals.z - self.z @ (sums.expected * totals.weights)
        return Local(np.float64(totals.z @ x + totals.offset - logs), gradient, sums.information(), sums.error)

    def scores(self, x: Array, units: Units) -> Array:
        if namespace(x) is not np:
            return super().scores(x, units)
        return RiskSums(self, x, self.collapse(units)).scores(len(units.counts))

    def curvatures(self, x: Array, units: Units, direction: Array) -> Array:
        return RiskSums(self, x, self.collapse(units)).curvatures(len(units.counts), direction)


def risk_sums(likelihood: Likelihood, x: Floats, units: Units) -> RiskSums:
    """Those of the partial likelihood that this one is made of, without any penalty or time weight."""
    (partial,) = nodes_of(likelihood, Partial)
    return RiskSums(partial, x, partial.collapse(units))
