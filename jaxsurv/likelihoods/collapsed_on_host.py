"""Theorem 6.1's formulas for a `Collapsed` likelihood, as a few matrix products with the table.

This restates `Collapsed.value`, because that more than halves the `small-fit` benchmark against jets of the formula
itself. The tests hold the two equal. Parts are those of a jet in the `Coordinates`, along a first axis.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.data.rows import Subjects, Units
from jaxsurv.grid import collapse, legendre, quadrature
from jaxsurv.likelihoods.collapsed import Collapsed, Totals
from jaxsurv.likelihoods.coordinates import Coordinates
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support import jets
from jaxsurv.support.arrays import rows_of, stretches, sum_by, take
from jaxsurv.support.runtime import Array, Floats, namespace, pytree

_ENDS = np.array([legendre.ORDER - 1, legendre.ORDER // 2])


class _Curves(NamedTuple):
    """The curves at one x. The tail is the integral below the grid."""

    parts: Floats  # of log α at the nodes, with 0 where the hazard vanishes
    masses: Floats  # α ds/dx there
    impossible: bool  # whether it vanishes in a panel that has events
    tail: Floats  # the parts of its logarithm, but with the tail itself first
    tail_error: Floats


@pytree
class HostCollapsed(Collapsed):
    """Traced, or with too many parameters for a table, it is a plain `Collapsed`."""

    def on_host(self, x: Array) -> bool:
        return namespace(x) is np and self.hazards.baselines.is_light(0)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.hazards)

    @cached_property
    def _first_panel(self) -> tuple[float, float, Floats]:
        """In log time: its first node, the way from there to its edge, and to the nodes that give the tail's power."""
        u = quadrature.log_nodes(self.nodes.edges[:2])[0]
        return u[0], np.log(self.nodes.edges[0]) - u[0], u[_ENDS] - u[0]

    @cached_property
    def _in_use(self) -> tuple[Floats, Subjects]:
        """The nodes of each panel that a curve reaches into, and its base."""
        return self.nodes.times[self.nodes.used], rows_of(self.bases, self.nodes.used.nonzero()[0])

    def _parts(self, x: Floats, times: Floats, bases: Subjects) -> Floats:
        """Those of log α, at times that have a row for each base."""
        baselines, coordinates = self.hazards.baselines, self._coordinates
        found = baselines.tabulate(times, self.hazards.own(x, bases)[..., None, :], bases.z[:, None])[0]
        if self.risks is None:
            return found
        parts = np.zeros((jets.part_count(coordinates.count), *times.shape))
        parts[coordinates.without_eta] = found
        parts[0] += self.hazards.eta(x, bases)[:, None]
        parts[1 + coordinates.own : 1 + coordinates.count] = 1
        return parts

    def _tail(self, first: Floats, needed: Array) -> tuple[Floats, Floats]:
        """`quadrature.tail` and its error. Its logarithm is linear in two nodes, but for the slope."""
        (u, below, reaches), m = self._first_panel, self._coordinates.count
        found, errors, (i, j) = np.zeros(first.shape[:2]), np.zeros(len(needed)), jets.pairs(m)
        for k in needed.nonzero()[0]:
            start, line = first[:, k, 0], (first[:, k, -1] - first[:, k, 0]) / reaches[0]
            slopes = line[0] + 1, (first[0, k, _ENDS[1]] - start[0]) / reaches[1] + 1
            mass, other = (
                np.exp(start[0] + u + s * below) / s if s > quadrature.LEAST_POWER else np.inf for s in slopes
            )
            if mass != 0:
                found[:, k], relative = start + (below - 1 / slopes[0]) * line, line[1:] / slopes[0]
                found[1 + m :, k] += relative[i] * relative[j]
                found[0, k], errors[k] = mass, abs(mass - other)
        return found, errors

    def _curves(self, x: Floats) -> _Curves:
        nodes, needed, impossible = self.nodes, self.nodes.from_zero, False
        parts = np.zeros((jets.part_count(self._coordinates.count), *nodes.times.shape))
        parts[:, nodes.used] = self._parts(x, *self._in_use)
        masses = np.exp(parts[0]) * nodes.spans
        if parts[0].min() == -np.inf:
            vanishes = parts[0] == -np.inf
            impossible = bool((vanishes.any(axis=-1) & nodes.has_events).any())
            needed, parts = needed & ~vanishes[:, 0, 0] & ~vanishes[:, 0, -1], np.where(vanishes, 0, parts)
        return _Curves(parts, masses, impossible, *self._tail(parts[:, :, 0], needed))

    def _direct(self, x: Floats) -> Floats:
        assert self.direct is not None
        return self._parts(x, self.direct.time[:, None], rows_of(self.bases, self.direct.curve))[..., 0]

    def _error(self, curves: _Curves) -> Floats:
        """`Collapsed.error`."""
        sums, logs = abs(curves.masses @ legendre.SUMMARIES), abs(curves.parts[0] @ legendre.LAST)
        sums[:, 0, 1] = np.maximum(sums[:, 0, 1], curves.tail_error - sums[:, 0, 2])
        errors = (sums[..., 1] + sums[..., 2]) / quadrature.yardstick(sums[..., 0])
        return np.maximum(errors, (logs[..., 0] + logs[..., 1]) * self.nodes.has_events).max()

    def _integral_series(self, curves: _Curves, first: int = 1) -> Floats:
        """For each group of marks, the Chebyshev series of ∫ ψ α in each coordinate; negated for entries.

        From a `first` part of 0, that of ∫ α comes before them.
        """
        slopes = slice(first, 1 + self._coordinates.count)
        integrand, tail = curves.parts[slopes] * curves.masses, curves.tail[slopes] * curves.tail[0]
        if not first:
            integrand[0], tail[0] = curves.masses, curves.tail[0]
        series, mass = integrand @ legendre.INTEGRAL, integrand @ legendre.WEIGHTS
        series[..., 0] += np.cumsum(np.concatenate([tail[..., None], mass[..., :-1]], axis=-1), axis=-1)
        signs = np.array([1, 1, -1])[: self.marks.shape[2], None, None]
        return (series.transpose(1, 2, 0, 3)[:, :, None] * signs).reshape(-1, *series.shape[::3])

    def _regression(self, x: Floats, curves: _Curves, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The moments of the risks; Σ r z (∫ ψ α, A) for each curve; and Σ r A z zᵗ."""
        assert self.risks is not None
        marks, series, q = self.marks, self._integral_series(curves), self.hazards.effects
        blocks, mixed = np.empty(marks.basis.shape[:2]), np.empty((len(marks.row), series.shape[1], q))
        square = np.zeros((q, q))
        for part in stretches(*marks.row.shape):
            z, risks = self.risks.z[part], self.risks.of(self.beta(x), part)
            risks = np.where(weights[part] == 0, 0, risks * weights[part])
            blocks[part] = (marks.basis[part] @ risks[..., None])[..., 0]
            integrals = take(series, marks.group[part]) @ marks.basis[part]
            integrals *= risks[:, None]
            mixed[part] = integrals @ z.swapaxes(1, 2)
            square += (z * integrals[:, -1:] @ z.swapaxes(1, 2)).sum(axis=0)
        return marks.by_group(blocks), sum_by(mixed, marks.group // math.prod(marks.shape[1:]), marks.shape[0]), square

    def local(self, x: Array, totals: Totals) -> Local:
        if not self.on_host(x):
            return super().local(x, totals)
        coordinates, curves, exposure = self._coordinates, self._curves(x), totals.exposure
        if self.risks is not None:
            moments, mixed, square = self._regression(x, curves, exposure)
            exposure = collapse.exposure_weights(moments)
        # The tail joins the nodes as one more point of exposure.
        count, m = len(curves.masses), coordinates.count
        nodes = np.concatenate([curves.parts.reshape(len(curves.parts), count, -1), curves.tail[..., None]], axis=2)
        weights, nodes = np.zeros((count, 2, nodes.shape[2])), nodes.transpose(1, 2, 0)
        weights[:, 0, :-1] = totals.events.reshape(count, -1)
        weights[:, 1, :-1] = (exposure[0] * curves.masses).reshape(count, -1)
        weights[:, 1, -1] = exposure[1] * curves.tail[0]
        (parts, pull), psi = (weights @ nodes).transpose(1, 2, 0), nodes[..., 1 : 1 + m]
        pull[0] = np.inf if curves.impossible else weights[:, 1].sum(axis=1)
        pull[1 + m :] += ((psi.swapaxes(1, 2) * weights[:, 1:]) @ psi).transpose(1, 2, 0)[jets.pairs(m)]
        parts = parts - pull
        if self.direct is not None:
            parts += sum_by((self._direct(x) * np.asarray(totals.direct)).T, self.direct.curve, count).T
        value, gradient, curvature = coordinates.sums(parts, self.bases)
        if self.risks is not None:
            first, value = len(x) - self.hazards.effects, value + totals.z @ self.beta(x) + totals.offset
            cross = np.einsum("jc,cjq->jq", coordinates.rates(self.bases), mixed[:, coordinates.which])
            gradient[first:] += totals.z - mixed[:, -1].sum(axis=0)
            curvature[:, first:] += cross
            curvature[first:] += cross.T
            curvature[first:, first:] += (square + square.T) / 2
        return Local(value, gradient, curvature, self._error(curves))

    def events_local(self, x: Floats, totals: Totals) -> Local:
        """`local` for Σ δ log α alone, which needs no pass over the rows."""
        curves = self._curves(x)
        parts = (curves.parts * totals.events).sum(axis=(2, 3))
        if self.direct is not None:
            parts += sum_by((self._direct(x) * np.asarray(totals.direct)).T, self.direct.curve, parts.shape[1]).T
        value, gradient, curvature = self._coordinates.sums(parts, self.bases)
        if self.risks is not None:
            value += totals.z @ self.beta(x) + totals.offset
            gradient[len(x) - self.hazards.effects :] += totals.z
        return Local(np.float64(-np.inf) if curves.impossible else value, gradient, curvature, self._error(curves))

    def scores(self, x: Array, units: Units) -> Array:
        return self._by_row(x, len(units.counts), 1)[1:].T if self.on_host(x) else super().scores(x, units)

    def row_terms(self, x: Array, units: Units) -> Array:
        return self._by_row(x, len(units.counts), 0) if self.on_host(x) else super().row_terms(x, units)

    def _by_row(self, x: Floats, count: int, first: int) -> Floats:
        """`row_terms`, with the values left at 0 if the `first` part is 1."""
        coordinates, curves, marks = self._coordinates, self._curves(x), self.marks
        integrals, wanted = self._integral_series(curves, first), curves.parts[first : 1 + coordinates.count]
        events: Array = np.zeros((*marks.shape, len(wanted), legendre.ORDER + 1))
        events[:, :, collapse.EVENT] = (wanted @ legendre.SERIES).transpose(1, 2, 0, 3)
        events = events.reshape(integrals.shape)
        # Exits and entries are kept apart, since each row has at most one of either. Empty slots go to a last row.
        parts = np.zeros((1 + coordinates.count, 1 + (marks.shape[2] > collapse.ENTRY), count + 1))
        for part in stretches(*marks.row.shape):
            group, basis = marks.group[part], marks.basis[part]
            if self.risks is None:
                values = take(events - integrals, group) @ basis
            else:
                risks = self.risks.of(self.beta(x), part)[:, None]
                values = take(events, group) @ basis - take(integrals, group) @ basis * risks
                if not first:
                    values[:, 0] += np.log(np.where(self.risks.is_event[part], risks[:, 0], 1))
            places = np.where(basis[:, 0] > 0, marks.row[part], count)
            places += (group % marks.shape[2] == collapse.ENTRY)[:, None] * np.int32(count + 1)
            for k in range(len(wanted)):
                parts[first + k].ravel()[places] = values[:, k]
        parts = parts[:, 0, :count] if parts.shape[1] == 1 else parts[:, 0, :count] + parts[:, 1, :count]
        if (direct := self.direct) is not None:
            parts[:, direct.row[direct.real]] += self._direct(x)[: len(parts), direct.real]
        if len(x) == coordinates.own:  # one population, whose coordinates are the parameters
            return parts
        scores, own = np.empty((1 + len(x), count)), self.subjects
        scores[0] = parts[0]
        for part in stretches(count):
            curve = own.stratum[part]
            z = own.z[part] if self.hazards.effects else self.bases.z[curve]
            scores[1:, part] = coordinates.gradients(parts[:, part], Subjects(z, None, self.bases.stratum[curve]))
        return scores
