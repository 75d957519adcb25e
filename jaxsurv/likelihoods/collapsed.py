"""The likelihood of hazards α(s, θ) exp(η) on the shared grid. One population is the case η = 0."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.grid import collapse, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.arrays import gathered, rows_of, take
from jaxsurv.support.runtime import Array, namespace, nodes_of, pytree


def mean_subjects(rows: Rows) -> Subjects:
    """The mean row, in each stratum. Relative risks are taken against it, which keeps them in range."""
    xp, offset = namespace(rows.time), rows.subjects.offset
    z = xp.tile(rows.mean_z, (rows.strata, 1))
    return Subjects(z, offset if offset is None else xp.full(rows.strata, rows.mean(offset)), xp.arange(rows.strata))


@pytree
class DirectEvents:
    """The events at which the hazard itself is evaluated: those on a break, or in a rough panel."""

    row: Array
    real: Array
    time: Array
    curve: Array


@pytree
class Risks:
    """What sets each mark's hazard apart from its curve's, and which marks are events."""

    z: Array  # as (blocks, covariates, slots)
    offset: Array | None
    is_event: Array

    def of(self, beta: Array, part: slice = slice(None)) -> Array:
        """The relative risks in some blocks."""
        eta = beta @ self.z[part] if namespace(beta) is np else jnp.einsum("q,kqr->kr", beta, self.z[part])
        return namespace(beta).exp(eta if self.offset is None else eta + self.offset[part])


class Totals(NamedTuple):
    """The data as `Collapsed.value` needs them."""

    events: Array
    direct: Array | None
    # With risks: the weight of each mark, and the sums of z and of the offset over the events.
    # Without: the exposure weights, which then need no parameters.
    exposure: Array
    z: Array = None
    offset: Array = 0.0


@pytree
class Collapsed(Likelihood):
    """Σ D log α − E α over the nodes of a few curves, plus Σ δ η."""

    hazards: Hazards  # the model
    bases: Subjects  # the subject of each curve
    subjects: Subjects  # that of each row, with its curve as its stratum
    nodes: collapse.Nodes
    marks: collapse.Marks
    direct: DirectEvents | None
    risks: Risks | None

    @classmethod
    def of(cls, hazards: Hazards, bases: Subjects, rows: Rows, grid: Grid) -> Self:
        """Lay these rows out on the grid."""
        xp, own, direct, risks = namespace(rows.time), rows.subjects, None, None
        edges = grid.padded_edges(tight=rows.strata > 2, curves=rows.strata)
        marks, chosen = collapse.place_marks(rows, grid, edges, once=not own.differ)
        if chosen is not None:
            row, real = collapse.chosen_rows(chosen, xp.argmax(rows.event))
            direct = DirectEvents(row, real, take(rows.time, row), take(own.stratum, row))
        if own.differ:
            offset = None if own.offset is None else take(own.offset, marks.row) - bases.offset[0]  # type: ignore[index]
            z = gathered(own.z, marks.row, bases.z[0, : hazards.effects])
            risks = Risks(z, offset, take(rows.event, marks.row) & marks.is_exit)
        return cls(hazards, bases, own, collapse.place_nodes(rows, edges, marks), marks, direct, risks)

    def without_events(self) -> Self:
        """On the host: the same rows, all censored."""
        marks, risks = self.marks, self.risks and dataclasses.replace(self.risks, is_event=self.risks.is_event & False)
        group = marks.group + (marks.group % marks.shape[2] == collapse.EVENT) * np.int32(
            collapse.EXIT - collapse.EVENT
        )
        nodes = dataclasses.replace(self.nodes, has_events=self.nodes.has_events & False)
        return dataclasses.replace(
            self, marks=dataclasses.replace(marks, group=group), nodes=nodes, risks=risks, direct=None
        )

    @property
    def width(self) -> int:
        return self.marks.row.size * (1 if self.risks is None else 3) + 4 * self.nodes.times.size

    def collapse(self, units: Units) -> Totals:
        weights, risks = units.case_weights, self.risks
        at_marks = take(weights, self.marks.row)
        moments = self.marks.moments(at_marks)
        events = collapse.event_weights(moments)
        direct = None if self.direct is None else take(weights, self.direct.row) * self.direct.real
        if risks is None:
            return Totals(events, direct, collapse.exposure_weights(moments))
        xp, own = namespace(weights), at_marks * risks.is_event
        z = (risks.z @ own[..., None]).sum(axis=(0, 2)) if xp is np else jnp.einsum("kr,kqr->q", own, risks.z)
        return Totals(events, direct, at_marks, z, 0.0 if risks.offset is None else xp.tensordot(own, risks.offset, 2))

    def beta(self, x: Array) -> Array:
        """The coefficients."""
        return x[len(x) - self.hazards.effects :]

    def _events(self, x: Array, log_hazard: Array, totals: Totals) -> Array:
        found = (totals.events * jnp.where(self.nodes.has_events[..., None], log_hazard, 0)).sum()
        if self.direct is None:
            return found
        return found + totals.direct @ self.hazards.log_hazard(
            x, self.direct.time, rows_of(self.bases, self.direct.curve)
        )

    def value(self, x: Array, totals: Totals) -> Array:
        nodes, exposure = self.nodes, totals.exposure
        log_hazard = self.hazards.log_hazard(x, nodes.times, self.bases)
        result = self._events(x, log_hazard, totals)
        if self.risks is not None:
            exposure = collapse.exposure_weights(self.marks.moments(exposure * self.risks.of(self.beta(x))))
            result += totals.z @ self.beta(x) + totals.offset
        (at_nodes, from_zero), u = exposure, quadrature.log_nodes(nodes.edges[:2])[0]
        tail = quadrature.tail(nodes.edges, u, log_hazard[:, 0] + u, nodes.from_zero)
        return result - (at_nodes * nodes.spans * jnp.exp(log_hazard)).sum() - from_zero @ tail

    def error(self, x: Array, totals: Totals) -> Array:
        nodes = self.nodes
        log_hazard = jnp.where(nodes.used[..., None], self.hazards.log_hazard(x, nodes.times, self.bases), -np.inf)
        logs = jnp.where(nodes.has_events, quadrature.roughness(log_hazard), 0)
        return jnp.maximum(quadrature.largest_error(nodes.edges, log_hazard, nodes.from_zero).max(), logs.max())

    def audit(self, x: Array, totals: Totals, rows: Rows) -> Array:
        """How far the interpolated log hazard misses the true one at the events, on average."""
        events = rows.units.case_weights * rows.event
        exact = self.hazards.log_hazard(x, rows.time, rows_of(self.bases, rows.subjects.stratum))
        found = self._events(x, self.hazards.log_hazard(x, self.nodes.times, self.bases), totals)
        return abs(events @ jnp.where(rows.event, exact, 0) - found) / jnp.where(events.any(), events.sum(), 1)


def is_collapsed(likelihood: Likelihood) -> bool:
    """Whether a likelihood costs the same for any number of rows."""
    if isinstance(likelihood, Collapsed):
        return likelihood.risks is None
    parts = nodes_of(list(vars(likelihood).values()), Likelihood)
    return bool(parts) and all(map(is_collapsed, parts))
