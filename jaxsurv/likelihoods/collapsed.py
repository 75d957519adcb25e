"""The likelihood of hazards α(s, θ) exp(η) on the shared grid. One population is the case η = 0."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.grid import collapse, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.collapsed_on_host import Expanded
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.arrays import gathered, take
from jaxsurv.support.runtime import Array, Floats, namespace, pytree

# Up to this many strata, and parameters in each, a single fit uses `Expanded`.
MOST_EXPANDED = 16


class Baselines(Protocol):
    """A pytree that gives each stratum's log hazard."""

    @property
    def index(self) -> Array:
        """Where each stratum's parameters lie among all."""

    def expander(self, times: Floats, needed: Array) -> Callable[[Floats], Floats]:
        """From x to it and its derivatives, on the host, at those rows of (strata, rows, times) that are needed."""

    def on(self, x: Array, times: Array) -> Array:
        """At times whose first axis runs over the strata."""

    def at(self, x: Array, s: Array, stratum: Array) -> Array:
        """At one time, in one stratum."""


@pytree
class Predictor:
    """η = βᵗz + offset, split into its value at the mean row and the rest, which keeps exp(η) in range.

    The first part is added to the log of the baseline, so the model is unchanged.
    """

    centre: Array
    centre_offset: Array

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Centred on these rows."""
        offset = rows.subjects.offset
        return cls(rows.mean(rows.subjects.z), rows.time[0] * 0 if offset is None else rows.mean(offset))

    def beta(self, x: Array) -> Array:
        """The coefficients, which come last among the parameters."""
        return x[len(x) - len(self.centre) :]

    def level(self, x: Array) -> Array:
        """η at the mean row."""
        return self.beta(x) @ self.centre + self.centre_offset

    def subjects(self, rows: Rows) -> Subjects:
        """The mean row, in each stratum."""
        xp = namespace(self.centre)
        offset = None if rows.subjects.offset is None else xp.full(rows.strata, self.centre_offset)
        return Subjects(xp.tile(self.centre, (rows.strata, 1)), offset, np.arange(rows.strata, dtype=np.int32))

    def centred(self, subjects: Subjects) -> Subjects:
        """The subjects with the mean row subtracted."""
        offset = None if subjects.offset is None else subjects.offset - self.centre_offset
        return Subjects(subjects.z - self.centre, offset, subjects.stratum)

    def eta(self, x: Array, subjects: Subjects) -> Array:
        """η for any array of subjects."""
        return subjects.z @ self.beta(x) + (0 if subjects.offset is None else subjects.offset)


@pytree
class DirectEvents:
    """The events at which the hazard itself is evaluated: those on a break, or in a rough panel."""

    row: Array
    real: Array
    time: Array
    stratum: Array


class Totals(NamedTuple):
    """The data as `Collapsed.value` needs them."""

    events: Array
    direct: Array | None
    # With a predictor: the sums of z and of the offset over events, and the weight of each mark.
    # Without one: the exposure weights, which then need no parameters.
    event_subjects: Subjects | None
    exposure: Array


@pytree
class Collapsed(Likelihood):
    """Σ D log α − E α over the nodes, plus Σ δ η."""

    baselines: Baselines
    predictor: Predictor
    nodes: collapse.Nodes
    marks: collapse.Marks
    direct: DirectEvents | None
    # The centred subject of each mark, with z as (blocks, covariates, slots); and which marks are events.
    # None without a predictor.
    subjects: Subjects | None
    is_event: Array | None

    @classmethod
    def of(cls, baselines: Baselines, rows: Rows, grid: Grid) -> Self:
        """Lay these rows out on the grid."""
        xp, edges, predictor = namespace(rows.time), grid.padded_edges(), Predictor.of(rows)
        marks, chosen = collapse.place_marks(rows, grid, edges, once=not rows.subjects.differ)
        direct = subjects = is_event = None
        if chosen is not None:
            row, real = collapse.chosen_rows(chosen, xp.argmax(rows.event))
            direct = DirectEvents(row, real, take(rows.time, row), take(rows.subjects.stratum, row))
        if rows.subjects.differ:
            offset = rows.subjects.offset
            offset = None if offset is None else take(offset, marks.row) - predictor.centre_offset
            subjects = Subjects(gathered(rows.subjects.z, marks.row, predictor.centre), offset, None)
            is_event = take(rows.event, marks.row) & marks.is_exit
        return cls(baselines, predictor, collapse.place_nodes(rows, edges, marks), marks, direct, subjects, is_event)

    @property
    def width(self) -> int:
        return self.marks.row.size * (1 if self.subjects is None else 3) + 4 * self.nodes.times.size

    @property
    def is_collapsed(self) -> bool:
        return self.subjects is None

    def collapse(self, weights: Array, counts: Array) -> Totals:
        at_marks = take(weights, self.marks.row)
        moments = self.marks.moments(at_marks)
        events = collapse.event_weights(moments)
        direct = None if self.direct is None else take(weights, self.direct.row) * self.direct.real
        if self.subjects is None:
            return Totals(events, direct, None, collapse.exposure_weights(moments))
        event_weights = at_marks * self.is_event
        xp, offset = namespace(weights), self.subjects.offset
        if xp is np:
            z = (self.subjects.z @ event_weights[..., None]).sum(axis=(0, 2))
        else:
            z = jnp.einsum("kr,kqr->q", event_weights, self.subjects.z)
        offset = None if offset is None else xp.tensordot(event_weights, offset, 2)
        return Totals(events, direct, Subjects(z, offset, None), at_marks)

    def _log_hazard(self, x: Array) -> Array:
        return self.baselines.on(x, self.nodes.times) + self.predictor.level(x)

    def _events(self, x: Array, log_hazard: Array, totals: Totals) -> Array:
        result = (totals.events * jnp.where(self.nodes.has_events[..., None], log_hazard, 0)).sum()
        if self.direct is not None:
            at = jax.vmap(self.baselines.at, (None, 0, 0))
            result += totals.direct @ (at(x, self.direct.time, self.direct.stratum) + self.predictor.level(x))
        return result

    def value(self, x: Array, totals: Totals) -> Array:
        nodes, log_hazard = self.nodes, self._log_hazard(x)
        result = self._events(x, log_hazard, totals)
        exposure = totals.exposure
        if self.subjects is not None and totals.event_subjects is not None:
            result += self.predictor.eta(x, totals.event_subjects)
            eta = jnp.einsum("q,kqr->kr", self.predictor.beta(x), self.subjects.z)
            risk = jnp.exp(eta if self.subjects.offset is None else eta + self.subjects.offset)
            exposure = collapse.exposure_weights(self.marks.moments(exposure * risk))
        at_nodes, from_zero = exposure
        u = quadrature.log_nodes(nodes.edges)
        tail = quadrature.tail(nodes.edges, u[0], log_hazard[:, 0] + u[0], nodes.from_zero)
        return result - (at_nodes * nodes.spans * jnp.exp(log_hazard)).sum() - from_zero @ tail

    def error(self, x: Array, totals: Totals) -> Array:
        nodes, log_hazard = self.nodes, self._log_hazard(x)
        log_hazard = jnp.where(nodes.used[..., None], log_hazard, -np.inf)
        logs = jnp.where(nodes.has_events, quadrature.roughness(log_hazard), 0)
        return jnp.maximum(quadrature.largest_error(nodes.edges, log_hazard, nodes.from_zero).max(), logs.max())

    def audit(self, x: Array, totals: Totals, rows: Rows) -> Array:
        """How far the interpolated log hazard misses the true one at the events, on average."""
        events = rows.units.case_weights * rows.event
        exact = jax.vmap(self.baselines.at, (None, 0, 0))(x, rows.time, rows.subjects.stratum) + self.predictor.level(x)
        miss = abs(events @ jnp.where(rows.event, exact, 0) - self._events(x, self._log_hazard(x), totals))
        return miss / jnp.where(events.any(), events.sum(), 1)

    @property
    def _is_small(self) -> bool:
        return self.baselines.index.shape[0] <= MOST_EXPANDED and self.baselines.index.shape[1] <= MOST_EXPANDED

    @cached_property
    def _expanded(self) -> Expanded:
        # Of a copy, since a cycle of references would keep large arrays alive.
        return Expanded(dataclasses.replace(self))

    def on_host(self, units: Units) -> Callable[[Floats], Local]:
        return partial(self._expanded.local, self.totals(units)) if self._is_small else super().on_host(units)

    def filling_on_host(self, x: Floats, rows: Rows) -> tuple[Floats, Floats | None]:
        return (self._expanded.scores(x, rows.subjects), None) if self._is_small else super().filling_on_host(x, rows)
