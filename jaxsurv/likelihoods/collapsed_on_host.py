"""The derivatives of a `Collapsed` likelihood on the host.

Those in the hazard's parameters are jets of its own formula. Those in β and the scores are Theorem 6.1's, written
out as matrix products over the marks: see docs/code.md for what that twin buys. The tests hold it equal to JAX's.
"""

import math
from functools import cached_property

import numpy as np

from jaxsurv.data.rows import Subjects, Units
from jaxsurv.grid import collapse, legendre
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.likelihoods.collapsed import Collapsed, Totals
from jaxsurv.likelihoods.coordinates import Coordinates
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support.arrays import stretches, sum_by, take
from jaxsurv.support.jets import Jet, constant
from jaxsurv.support.runtime import Array, Floats, namespace, pytree


@pytree
class HostCollapsed(Collapsed):
    """Traced, or with too many parameters for a table, it is a plain `Collapsed`."""

    def _on_host(self, x: Array) -> bool:
        return namespace(x) is np and self.hazards.baselines.is_light(0)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.hazards)

    def _curves(self, x: Floats, order: int) -> Array:
        """log α at the nodes, with its derivatives in each curve's coordinates."""

        def log_hazard(x: Array, bases: Subjects) -> Array:
            return self.hazards.log_hazard(x, self.nodes.times, bases)

        return Jet(self._coordinates.expand(log_hazard, x, self.bases, order), self._coordinates.count)

    def _integral_series(self, curves: Array) -> Floats:
        """For each group of marks, the Chebyshev series of A's slope in each coordinate; negated for entries."""
        curves = np.where(self.nodes.used[..., None], curves.like(curves.parts[: 1 + curves.directions]), -np.inf)
        table = Cumulative.of(self.nodes.edges, curves, self.nodes.from_zero)
        series = table.series.parts[1:]
        series[..., 0] += table.before.parts[1:]
        signs = np.array([1, 1, -1])[: self.marks.shape[2], None, None]
        return (np.moveaxis(series, 0, 2)[:, :, None] * signs).reshape(-1, *series.shape[::3])

    def _regression(self, x: Floats, curves: Array, weights: Floats) -> tuple[Floats, Floats, Floats]:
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
        if not self._on_host(x):
            return super().local(x, totals)
        coordinates, curves, exposure = self._coordinates, self._curves(x, 2), totals.exposure
        if self.risks is not None:
            moments, mixed, square = self._regression(x, curves, exposure)
            exposure = collapse.exposure_weights(moments)
        if self.direct is None:
            parts = self.by_curve(x, self.bases, curves, totals, exposure).parts
        else:
            parts = coordinates.expand(
                lambda x, bases: self.by_curve(x, bases, curves, totals, exposure), x, self.bases, 2
            )
        value, gradient, curvature = coordinates.sums(parts, self.bases)
        if self.risks is not None:
            first, value = len(x) - self.hazards.effects, value + totals.z @ self.beta(x) + totals.offset
            cross = np.einsum("jc,cjq->jq", coordinates.rates(self.bases), mixed[:, coordinates.which])
            gradient[first:] += totals.z - mixed[:, -1].sum(axis=0)
            curvature[:, first:] += cross
            curvature[first:] += cross.T
            curvature[first:, first:] += (square + square.T) / 2
        return Local(value, gradient, curvature, self.error_of(constant(curves)))

    def scores(self, x: Array, units: Units) -> Array:
        if not self._on_host(x):
            return super().scores(x, units)
        coordinates, curves, marks, count = self._coordinates, self._curves(x, 1), self.marks, len(units.counts)
        integrals, events = (
            self._integral_series(curves),
            np.zeros((*marks.shape, coordinates.count, legendre.ORDER + 1)),
        )
        events[:, :, collapse.EVENT] = np.moveaxis(curves.parts[1:] @ legendre.SERIES, 0, 2)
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
            places = np.where(basis[:, 0] > 0, marks.row[part], count)
            places += (group % marks.shape[2] == collapse.ENTRY)[:, None] * np.int32(count + 1)
            for k in range(coordinates.count):
                parts[1 + k].ravel()[places] = values[:, k]
        parts = parts[:, 0, :count] if parts.shape[1] == 1 else parts[:, 0, :count] + parts[:, 1, :count]
        if (direct := self.direct) is not None:
            parts[:, direct.row[direct.real]] += coordinates.expand(self.direct_hazards, x, self.bases, 1)[
                :, direct.real
            ]
        scores, own = np.empty((len(x), count)), self.subjects
        for part in stretches(count):
            scores[:, part] = coordinates.gradients(parts[:, part], Subjects(own.z[part], None, own.stratum[part]))
        return scores.T
