"""The likelihood of clusters that share a frailty, which is made of the likelihoods that it has given the frailty.

A cluster with D events and the cumulative hazard A adds Σ δ log α + log E[Z^D exp(−Z A)]. With delayed entry, A counts
from time 0, and the cluster is conditional on its survival to the entries. The variance is the last parameter.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Units
from jaxsurv.grid.grid import TOLERANCE
from jaxsurv.likelihoods.collapsed_on_host import HostCollapsed
from jaxsurv.likelihoods.frailty_laws import Law
from jaxsurv.likelihoods.likelihood import Likelihood, Local, row_values
from jaxsurv.support.arrays import capacity, sum_by, take
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, Floats, PyTree, namespace, pytree, static

# Up to so many numbers, the law's integrals are quicker in NumPy than to compile.
LIGHT = 2**19


@pytree
class Mixing:
    """The law's integral for each cluster, as a function of its cumulative hazard and the log variance."""

    events: Array
    law: Law = static()

    def __call__(self, exposure: Array, log_variance: Array) -> Array:
        return self.law.log_integral(self.events, exposure, namespace(exposure, log_variance).exp(log_variance))

    @eagerly_if(lambda self, *others: self.law.nodes == 1 or self.law.nodes * len(self.events) <= LIGHT)
    def expanded(self, exposure: Array, log_variance: Array) -> tuple[Array, Array]:
        """The parts of its jet in those two, and its error."""
        error = self.law.error(self.events, exposure, namespace(exposure).exp(log_variance))
        return self.law.expanded(self.events, exposure, log_variance), error


@pytree
class Weighed:
    """A likelihood, and how often each of its rows counts within its cluster."""

    likelihood: Likelihood
    repeats: Array

    def units(self, weights: Array) -> Units:
        """With these weights on its rows."""
        return Units(weights, namespace(weights).ones_like(weights), None)

    def totals(self, weights: Array) -> PyTree:
        """The same, collapsed."""
        return self.likelihood.collapse(self.units(weights))


class _Clusters(NamedTuple):
    """On the host, at one x."""

    value: Array  # of the law's integrals
    slopes: Floats  # their gradients, as (clusters, parameters)
    means: list[Floats]  # minus their derivatives in the cumulative hazard of each exposure
    bends: list[tuple[Floats, Floats]]  # for each integral its second derivatives, and its cumulative hazard's gradient
    error: float
    leverage: float  # about how much the terms magnify a relative error of the largest cumulative hazards


@pytree
class SharedFrailty(Likelihood):
    """A cluster's weight is the mean of its rows' case weights, each over its own repeats."""

    events: Likelihood  # Σ δ log α
    exposures: tuple[Weighed, ...]  # the time at risk; and with delayed entry, the time before it
    cluster: Array | None
    sizes: Array  # the repeats in each cluster, or 1 where it has none
    mixing: Mixing
    collapsed: HostCollapsed | None = None  # the rows with their events, where the host can sum those on the grid

    @classmethod
    def of(
        cls, events: Likelihood, exposures: tuple[Weighed, ...], rows: Rows, law: Law, collapsed: HostCollapsed | None
    ) -> Self:
        """Without clusters each row has its own frailty."""
        xp, cluster, repeats = namespace(rows.time), rows.units.cluster, exposures[0].repeats
        sizes, seen = repeats, repeats * rows.event
        if cluster is not None:
            count = len(repeats) if xp is jnp else capacity("clusters", int(cluster.max()) + 1)
            sizes, seen = (sum_by(values, cluster, count) for values in (sizes, seen))
        return cls(events, exposures, cluster, xp.where(sizes > 0, sizes, 1), Mixing(seen, law), collapsed)

    @property
    def width(self) -> int:
        return (
            self.events.width
            + 2 * sum(own.likelihood.width for own in self.exposures)
            + 4 * self.mixing.law.nodes * len(self.sizes)
        )

    def _sums(self, values: Array) -> Array:
        return values if self.cluster is None else sum_by(values, self.cluster, len(self.sizes))

    def _by_row(self, values: Array) -> Array:
        return values if self.cluster is None else take(values, self.cluster)

    def collapse(self, units: Units) -> PyTree:
        weights = self._sums(units.case_weights * (self.exposures[0].repeats > 0)) / self.sizes
        own = self._by_row(weights) * self.exposures[0].repeats
        on_grid = None if self.collapsed is None or namespace(own) is jnp else Weighed(self.collapsed, own).totals(own)
        return weights, Weighed(self.events, own).totals(own), on_grid

    def _before(self) -> Mixing:
        return Mixing(0 * self.mixing.events, self.mixing.law)

    def _cumulative(self, x: Array) -> list[Array]:
        """Traced: each cluster's, from time 0; and with delayed entry, up to the entries."""
        found = [
            self._sums(-row_values(own.likelihood, x[:-1], own.units(own.repeats)) * own.repeats)
            for own in self.exposures
        ]
        return [sum(found), *found[1:]]

    def cluster_values(self, x: Array) -> Array:
        """Traced: the law's integrals."""
        whole, *before = self._cumulative(x)
        return self.mixing(whole, x[-1]) - sum(self._before()(own, x[-1]) for own in before)

    def value(self, x: Array, totals: PyTree) -> Array:
        return self.events.value(x[:-1], totals[1]) + (totals[0] * self.cluster_values(x)).sum()

    def error(self, x: Array, totals: PyTree) -> Array:
        errors = [own.likelihood.error(x[:-1], own.totals(own.repeats)) for own in self.exposures]
        mixed = self.mixing.law.error(self.mixing.events, self._cumulative(x)[0], jnp.exp(x[-1]))
        return jnp.stack([*errors, mixed.max()]).max()

    def _clusters(self, x: Floats) -> _Clusters:
        found = []
        for own in self.exposures:
            terms = own.likelihood.row_terms(x[:-1], own.units(own.repeats))
            terms *= -own.repeats
            found.append(terms if self.cluster is None else np.stack([*map(self._sums, terms)]))
        whole = functools.reduce(np.add, found)
        parts, error = self.mixing.expanded(whole[0], x[-1])
        signed = [(parts, whole[1:]), *((-self._before().expanded(own[0], x[-1])[0], own[1:]) for own in found[1:])]
        slopes = functools.reduce(np.add, [np.vstack([own[1] * moves, own[2]]) for own, moves in signed])
        means, value = [*itertools.accumulate(-own[1] for own, _ in signed)], sum(own[0] for own, _ in signed)
        return _Clusters(
            value,
            slopes.T,
            means,
            [(own[3:], moves) for own, moves in signed],
            error.max(),
            abs(whole[0]).max() * abs(means[0]).max() / 100,
        )

    def frailties(self, x: Floats) -> Floats:
        """On the host: each cluster's posterior mean."""
        return self._clusters(x).means[0]

    def information(self, x: Floats, given_frailty: list[Callable[[Floats], Floats]]) -> Callable[[Floats], Floats]:
        """`local`'s curvature row by row, times a direction, from the same for each exposure without a frailty."""
        clusters = self._clusters(x)
        repeats = self.exposures[0].repeats
        factors = [
            self._by_row(mean) * part.repeats / np.where(repeats > 0, repeats, 1)
            for part, mean in zip(self.exposures, clusters.means, strict=True)
        ]

        def along(direction: Floats) -> Floats:
            of_law = np.zeros((len(self.sizes), len(x)))
            for (twice, mixed, last), moves in clusters.bends:
                move = direction[:-1] @ moves
                of_law[:, :-1] -= (moves * (twice * move + mixed * direction[-1])).T
                of_law[:, -1] -= mixed * move + last * direction[-1]
            products = self._by_row(of_law / self.sizes[:, None])
            for factor, own in zip(factors, given_frailty, strict=True):
                products[:, :-1] += factor[:, None] * own(direction[:-1])
            return products

        return along

    def slope(self, x: Array, totals: PyTree) -> tuple[Array, Array]:
        return self.local(x, totals)[:2] if namespace(x) is np else super().slope(x, totals)

    def local(self, x: Array, totals: PyTree) -> Local:
        if namespace(x) is not np:
            return super().local(x, totals)
        (weights, own, on_grid), found = totals, self._clusters(x)
        events = (
            self.events.local(x[:-1], own) if self.collapsed is None else self.collapsed.events_local(x[:-1], on_grid)
        )
        # Given its posterior mean as a weight, a row's time at risk adds the curvature that it has without a frailty.
        exposed = [
            part.likelihood.local(x[:-1], part.totals(self._by_row(weights * mean) * part.repeats))
            for part, mean in zip(self.exposures, found.means, strict=True)
        ]
        curvature = np.pad(events.curvature + sum(part.curvature for part in exposed), (0, 1))
        for (twice, mixed, last), moves in found.bends:
            cross = (moves @ (weights * mixed))[:, None]
            curvature -= np.block([[(moves * (weights * twice)) @ moves.T, cross], [cross.T, weights @ last]])
        gradient, error = np.append(events.gradient, 0) + weights @ found.slopes, max(own.error for own in exposed)
        # A frailty lets cumulative hazards span many decades. A panel that is too wide then misses the small ones by
        # far more than its relative error says.
        error = max(error * max(min(found.leverage, (error / TOLERANCE) ** 2), 1), found.error, events.error)
        return Local(events.value + weights @ found.value, gradient, (curvature + curvature.T) / 2, np.float64(error))

    def scores(self, x: Array, units: Units) -> Array:
        if namespace(x) is not np:
            return super().scores(x, units)
        repeats, slopes = self.exposures[0].repeats, self._clusters(x).slopes
        for column, own in zip(slopes.T, self.events.scores(x[:-1], units).T, strict=False):
            column += self._sums(own * repeats)
        return self._by_row(slopes / self.sizes[:, None]) * (repeats > 0)[:, None]
