"""The time-weighted likelihood (5.1) of a parametric hazard, with the weight's steps integrated exactly.

A step function times a smooth one is integrated by parts: ∫ W Y α = Σ (W Y below t − W Y above t) A(t) over
the rows' ends t. That is again a set of weighted marks, which collapse onto the grid.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.grid import collapse, legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.likelihoods.likelihood import Likelihood, forward
from jaxsurv.likelihoods.termwise import BLOCK
from jaxsurv.likelihoods.weighting import Weight, Weighting
from jaxsurv.support.arrays import blocks_of, rows_of, running_sum, sum_by, take
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, PyTree, pytree

LogHazard: TypeAlias = Callable[[Array, Subjects], Array]


class Totals(NamedTuple):
    """The case weights, the steps at each end, each row's weight as an event, and what a subclass adds."""

    weights: Array
    steps: Array
    events: Array
    exposure: PyTree


def _with_weight(log_hazard: Array, weight: Array) -> Array:
    return jnp.where(weight == 0, -np.inf, log_hazard + jnp.log(jnp.where(weight == 0, 1, weight)))


@pytree
class _WeightedHazards(Likelihood):
    weighting: Weighting
    hazards: Hazards
    rows: Rows
    marks: collapse.Marks
    nodes: collapse.Nodes

    @classmethod
    def of(cls, hazards: Hazards, rows: Rows, grid: Grid, weight: Weight) -> Self:
        """Lay these rows' ends out on the grid, each as an exit of its own."""
        weighting, edges = Weighting.of(weight, rows), grid.padded_edges(tight=True)
        ordering = weighting.sets.ordering
        subjects = Subjects(None, None, take(rows.subjects.stratum, ordering.row))
        live = (ordering.sign != 0) & (ordering.time > 0)
        ends = dataclasses.replace(
            rows, time=ordering.time, entry=None, event=live & False, live=live, subjects=subjects
        )
        marks = collapse.place_marks(ends, dataclasses.replace(grid, evaluates_events=False), edges)[0]
        return cls(weighting, hazards, rows, marks, collapse.place_nodes(rows, edges, marks))

    @abstractmethod
    def _prepare(self, weights: Array, steps: Array) -> PyTree:
        """The work on the exposure that needs no parameters."""

    @abstractmethod
    def _exposure(self, log_hazard: LogHazard, x: Array, totals: Totals, power: int) -> Array:
        """Σ ∫ W Y α, with the smooth part of the weight to a power."""

    def _jumps(self, values: Array) -> Array:
        """How much a step function of time falls at each end, from its value up to that end."""
        above = jnp.pad(values[:-1], (1, 0))
        stratum = self.weighting.sets.ordering.stratum
        return values - (above if stratum is None else jnp.where(stratum == jnp.roll(stratum, 1), above, 0))

    def _node_weights(self, values: Array) -> tuple[Array, Array]:
        """`exposure_weights` for a step function."""
        return collapse.exposure_weights(self.marks.moments(take(self._jumps(values), self.marks.row)))

    def _at_exits(self, values: Array, sign: int = 1) -> Array:
        """Each row's entry of `values`, from its exit, or for a sign of -1 from its entry."""
        ordering = self.weighting.sets.ordering
        chosen = (ordering.sign == sign).reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(jnp.where(chosen, values, 0), ordering.row, len(self.rows.time))

    @from_host
    def collapse(self, units: Units) -> Totals:
        weights = units.case_weights
        steps = self.weighting.steps(weights)
        events = weights * self.rows.event * self._at_exits(steps)
        return Totals(weights, steps, events, self._prepare(weights, steps))

    def value(self, x: Array, totals: Totals) -> Array:
        weight = self.weighting.weight.smooth(self.rows.time)
        terms = self.hazards.log_hazard(x, self.rows.time, self.rows.subjects)
        events = (totals.events * weight) @ jnp.where(self.rows.event & (weight != 0), terms, 0)
        return events - self._exposure(lambda s, subject: self.hazards.log_hazard(x, s, subject), x, totals, 1)

    @from_host
    def variance_at_model(self, x: Array, units: Units) -> Array:
        """∫ W² Y ψψᵗ α, which is the Hessian of the exposure when log α is linear in the parameters."""
        weights = units.case_weights
        steps = self.weighting.steps(weights) ** 2
        totals = Totals(weights, steps, None, self._prepare(weights, steps))

        return forward(lambda y: (jax.grad(self._linear_exposure)(y, x, totals, 2),), x, self.width)[1]

    @from_host
    def curvatures(self, x: Array, units: Units, direction: Array) -> Array:
        """∫ W ψψᵗ α over each row's time at risk, times the direction."""
        steps = self.weighting.steps(units.case_weights)

        def exposure_along(weights: Array, y: Array) -> Array:
            totals = Totals(weights, steps, None, self._prepare(weights, steps))
            return jax.jvp(lambda y: self._linear_exposure(y, x, totals, 1), (y,), (direction,))[1]

        return forward(lambda y: (jax.grad(exposure_along)(units.case_weights, y),), x, self.width)[1]

    def _linear_exposure(self, y: Array, x: Array, totals: Totals, power: int) -> Array:
        """`_exposure` at y, with log α replaced by its tangent at x."""

        def linear(s: Array, subject: Subjects) -> Array:
            return sum(jax.jvp(lambda x: self.hazards.log_hazard(x, s, subject), (x,), (y - x,)))

        return self._exposure(linear, y, totals, power)

    def _integral(
        self, log_hazard: Array, at_nodes: Array, from_zero: Array, spans: Array, weight: Array, needed: Array
    ) -> Array:
        """For each curve, from its node weights, its weight below the grid, and the smooth weight at its nodes."""
        edges = self.nodes.edges
        u = quadrature.log_nodes(edges)[0]
        tail = quadrature.tail(edges, u, _with_weight(log_hazard[:, 0], weight[..., 0, :]) + u, needed)
        return (at_nodes * spans * weight * jnp.exp(log_hazard)).sum(axis=(-2, -1)) + from_zero * tail


@pytree
class WeightedProportional(_WeightedHazards):
    """For α(s, θ) exp(η): one curve in each stratum, and a running sum of the relative risks."""

    @property
    def width(self) -> int:
        return 8 * self.marks.row.size

    def _risk_weights(self, risks: Array, steps: Array) -> tuple[Array, Array]:
        ordering = self.weighting.sets.ordering
        return self._node_weights(steps * ordering.at_risk(take(risks, ordering.row)))

    def _prepare(self, weights: Array, steps: Array) -> PyTree:
        return None if self.rows.subjects.differ else self._risk_weights(weights, steps)

    def _mean_curves(self, log_hazard: LogHazard) -> Array:
        return log_hazard(self.nodes.times, mean_subjects(self.rows))

    def _exposure(self, log_hazard: LogHazard, x: Array, totals: Totals, power: int) -> Array:
        node_weights, nodes = totals.exposure, self.nodes
        if self.rows.subjects.differ:
            own, mean = self.rows.subjects, mean_subjects(self.rows)
            eta = (own.z - mean.z[0]) @ x[len(x) - self.hazards.effects :]
            risks = jnp.exp(eta if own.offset is None else eta + own.offset - self.rows.mean(own.offset))
            node_weights = self._risk_weights(totals.weights * risks, totals.steps)
        weight = self.weighting.weight.smooth(nodes.times) ** power
        return self._integral(
            self._mean_curves(log_hazard), node_weights[0], node_weights[1], nodes.spans, weight, nodes.from_zero
        ).sum()

    def error(self, x: Array, totals: Totals) -> Array:
        nodes = self.nodes
        curves = self._mean_curves(lambda s, subject: self.hazards.log_hazard(x, s, subject))
        weight = self.weighting.weight.smooth(nodes.times) * nodes.used[..., None]
        return quadrature.largest_error(nodes.edges, _with_weight(curves, weight), nodes.from_zero).max()


@pytree
class WeightedRows(_WeightedHazards):
    """For hazards that differ in shape from row to row: each is evaluated on all the panels that it touches."""

    @property
    def width(self) -> int:
        return 40 * len(self.rows.time) + 4 * BLOCK

    def _prepare(self, weights: Array, steps: Array) -> PyTree:
        """The steps' node weights in whole panels and below the grid, and in each row's part of its end panels."""
        ordering, edges = self.weighting.sets.ordering, self.nodes.edges
        panel, position = quadrature.locate(edges, ordering.time)
        basis = legendre.basis(position) @ legendre.INTEGRAL.T.astype(position.dtype) * (ordering.time > 0)[:, None]
        segment = panel + (0 if ordering.stratum is None else len(edges) * ordering.stratum.astype(np.int32))
        falls = self._jumps(steps)[:, None] * basis
        below = jax.vmap(running_sum, (1, None), 1)(falls[::-1], segment[::-1])[::-1] - falls
        partial = steps[:, None] * basis + below
        return self._node_weights(steps), (self._at_exits(partial), self._at_exits(partial, -1))

    def _over_rows(self, function: Callable[..., Array], log_hazard: LogHazard, extras: PyTree) -> Array:
        """`function(rows, log α, nodes used, panels of exit and entry, extras)` on blocks of rows, summed or not."""
        edges = self.nodes.edges

        @jax.checkpoint
        def block(items: PyTree) -> Array:
            (rows, own), real = rows_of((self.rows, extras), items[0]), items[1]
            used = quadrature.used_panels(edges, rows.start, rows.time) & (rows.live & real)[:, None]
            times = quadrature.safe_nodes(edges, used, rows.time)
            return function(rows, log_hazard(times, rows.subjects), used, own)

        return jax.lax.map(block, blocks_of(len(self.rows.time), max(BLOCK // self.nodes.times[0].size, 8)))

    def _exposure(self, log_hazard: LogHazard, x: Array, totals: Totals, power: int) -> Array:
        (whole, below), partial = totals.exposure
        edges = self.nodes.edges
        smooth = self.weighting.weight.smooth(self.nodes.times) ** power

        def exposure(rows: Rows, curves: Array, used: Array, own: PyTree) -> Array:
            weights, partial = own
            stratum, panels = rows.subjects.stratum, jnp.arange(len(edges) - 1)[:, None]

            def up_to(times: Array, part: Array) -> Array:
                panel = quadrature.locate(edges, times)[0][:, None, None]
                return jnp.where(panels < panel, take(whole, stratum), (panels == panel) * part[:, None, :])

            at_nodes = up_to(rows.time, partial[0]) - up_to(rows.start, partial[1])
            spans, needed = take(self.nodes.spans, stratum) * used[..., None], (rows.start == 0) & used[:, 0]
            return weights @ self._integral(
                curves, at_nodes, take(below, stratum), spans, take(smooth, stratum), needed
            )

        return self._over_rows(exposure, log_hazard, (totals.weights, partial)).sum()

    @from_host
    def row_errors(self, x: Array) -> Array:
        """The estimated error of each row's integral."""
        smooth = self.weighting.weight.smooth(self.nodes.times)

        def errors(rows: Rows, curves: Array, used: Array, own: None) -> Array:
            weighted = _with_weight(curves, take(smooth, rows.subjects.stratum) * used[..., None])
            return quadrature.largest_error(self.nodes.edges, weighted, rows.start == 0, quadrature.NEGLIGIBLE)

        found = self._over_rows(errors, lambda s, subject: self.hazards.log_hazard(x, s, subject), None)
        return found.ravel()[: len(self.rows.time)]

    def error(self, x: Array, totals: Totals) -> Array:
        return self.row_errors(x).max()
