"""Theorem 6.1's formulas for a `Collapsed` likelihood, in NumPy.

JAX then compiles only log α, ψ and Dψ, once for each hazard and whatever the data. That is what makes a first
fit quick. The tests hold these formulas equal to the derivatives of `Collapsed.value`.

An expansion is an array whose last axis holds log α, then ψ, then Dψ flat, in one stratum's own parameters.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.grid import collapse, legendre, quadrature
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support.arrays import stretches, take
from jaxsurv.support.runtime import Array, Floats

if TYPE_CHECKING:
    from jaxsurv.likelihoods.collapsed import Collapsed, Totals

_MIDDLE = legendre.ORDER // 2
_SUMMARIES = np.column_stack([legendre.WEIGHTS, legendre.LAST])


class _Point(NamedTuple):
    """The baselines at one x. The tail is the integral below the grid."""

    curves: Floats  # the expansion at the nodes, with 0 where the hazard vanishes
    masses: Floats  # α ds/dx there
    impossible: bool  # whether it vanishes in a panel that has events
    tail: Floats  # the expansion of the tail's logarithm, with the tail itself first
    tail_error: Floats


class Expanded:
    """What the formulas need of one likelihood, prepared once for all x."""

    def __init__(self, likelihood: "Collapsed") -> None:
        self.likelihood, nodes = likelihood, likelihood.nodes
        self.own = np.asarray(likelihood.baselines.index)
        self.psi = slice(1, 1 + self.own.shape[1])
        self.square = self.own[:, :, None], self.own[:, None, :]
        self.expand = likelihood.baselines.expander(nodes.times, nodes.used)
        self.u, self.used = quadrature.log_nodes(nodes.edges[:2])[0], nodes.used[..., None] * 1.0
        self.below, self.half_reach, self.reach = np.array([np.log(nodes.edges[0]), *self.u[[_MIDDLE, -1]]]) - self.u[0]
        self.regression = likelihood.subjects is not None

    def _tail(self, first_panel: Floats, needed: Array) -> tuple[Floats, Floats]:
        """`quadrature.tail` and its error. Its logarithm is linear in two nodes, but for the slope."""
        found, errors = np.zeros((len(needed), first_panel.shape[-1])), np.zeros(len(needed))
        for k in needed.nonzero()[0]:
            start = first_panel[k, 0]
            line = (first_panel[k, -1] - start) / self.reach
            slopes = line[0] + 1, (first_panel[k, _MIDDLE, 0] - start[0]) / self.half_reach + 1
            mass, other = (
                np.exp(start[0] + self.u[0] + slope * self.below) / slope if slope > quadrature.LEAST_POWER else np.inf
                for slope in slopes
            )
            if mass != 0:
                found[k], relative = start + (self.below - 1 / slopes[0]) * line, line[self.psi] / slopes[0]
                found[k, self.psi.stop :] += (relative[:, None] * relative).ravel()
                found[k, 0], errors[k] = mass, abs(mass - other)
        return found, errors

    def _at(self, x: Floats) -> _Point:
        nodes, curves = self.likelihood.nodes, self.expand(x)
        if self.regression:
            curves[..., 0] += self.likelihood.predictor.level(x) * self.used
        masses, needed, impossible = np.exp(curves[..., 0]) * nodes.spans, nodes.from_zero, False
        if curves[..., 0].min() == -np.inf:
            vanishes = curves[..., 0] == -np.inf
            impossible = bool((vanishes.any(axis=-1) & nodes.has_events).any())
            needed = needed & ~vanishes[:, 0, 0] & ~vanishes[:, 0, -1]
            curves[vanishes] = 0
        return _Point(curves, masses, impossible, *self._tail(curves[:, 0], needed))

    def _error(self, point: _Point) -> Floats:
        """`Collapsed.error`."""
        sums, logs = abs(point.masses @ _SUMMARIES), abs(point.curves[..., 0] @ legendre.LAST)
        sums[:, 0, 1] = np.maximum(sums[:, 0, 1], point.tail_error - sums[:, 0, 2])
        errors = (sums[..., 1] + sums[..., 2]) / quadrature.yardstick(sums[..., 0])
        return np.maximum(errors, (logs[..., 0] + logs[..., 1]) * self.likelihood.nodes.has_events).max()

    def _direct(self, x: Floats) -> tuple[Array, Floats]:
        """Which of the directly evaluated events lie in each stratum, and the expansion at them."""
        direct = self.likelihood.direct
        assert direct is not None
        own = (direct.stratum == np.arange(len(self.own))[:, None]) & direct.real
        found = self.likelihood.baselines.expander(np.broadcast_to(direct.time, own.shape)[..., None], own)(x)[:, :, 0]
        found[..., 0] += self.likelihood.predictor.level(x) * own
        return own, found

    def _integral_series(self, point: _Point) -> Floats:
        """For each group of marks, the Chebyshev series of A and of ∫ ψ α; with a minus sign for entries."""
        integrand = (point.curves[..., : self.psi.stop] * point.masses[..., None]).swapaxes(-1, -2)
        integrand[:, :, 0] = point.masses
        series, mass = integrand @ legendre.INTEGRAL, integrand @ legendre.WEIGHTS
        tail = point.tail[:, : self.psi.stop] * point.tail[:, :1]
        tail[:, 0] = point.tail[:, 0]
        series[..., 0] += np.cumsum(np.concatenate([tail[:, None], mass[:, :-1]], axis=1), axis=1)
        signs = np.array([1, 1, -1])[: self.likelihood.marks.shape[2], None, None]
        return (series[:, :, None] * signs).reshape(-1, *series.shape[2:])

    def _blocks(self, x: Floats) -> Iterator[tuple[slice, Array, Array]]:
        """A few blocks of marks at a time, with their centred covariates and relative risks if they have any."""
        subjects, beta = self.likelihood.subjects, self.likelihood.predictor.beta(x)
        for part in stretches(*self.likelihood.marks.row.shape):
            if subjects is None:
                yield part, None, None
            else:
                eta = beta @ subjects.z[part]
                yield part, subjects.z[part], np.exp(eta if subjects.offset is None else eta + subjects.offset[part])

    def _regression(self, x: Floats, point: _Point, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The moments of the risks; Σ r z (A, ∫ ψ α) in each stratum; and Σ r A z zᵗ."""
        marks, series, q = self.likelihood.marks, self._integral_series(point), len(self.likelihood.predictor.centre)
        blocks, mixed = np.empty(marks.basis.shape[:2]), np.empty((len(marks.row), series.shape[1], q))
        square = np.zeros((q, q))
        for part, z, risks in self._blocks(x):
            risks = np.where(weights[part] == 0, 0, risks * weights[part])
            blocks[part] = (marks.basis[part] @ risks[..., None])[..., 0]
            integrals = take(series, marks.group[part]) @ marks.basis[part]
            integrals *= risks[:, None]
            mixed[part] = integrals @ z.swapaxes(1, 2)
            square += (z * integrals[:, :1] @ z.swapaxes(1, 2)).sum(axis=0)
        stratum = marks.group // (marks.shape[1] * marks.shape[2])
        return marks.by_group(blocks), np.stack([mixed[stratum == k].sum(axis=0) for k in range(len(self.own))]), square

    def local(self, totals: "Totals", x: Floats) -> Local:
        """The value, the gradient, minus the Hessian and the integration error."""
        point, own, psi, exposure = self._at(x), self.own, self.psi, totals.exposure
        if self.regression:
            moments, mixed, square = self._regression(x, point, totals.exposure)
            exposure = collapse.exposure_weights(moments)
        # The tail joins the nodes as one more point of exposure.
        strata, shape = len(own), (len(own), -1, point.curves.shape[-1])
        curves = np.concatenate([point.curves.reshape(shape), point.tail[:, None]], axis=1)
        weights = np.zeros((strata, 2, curves.shape[1]))
        weights[:, 0, :-1] = totals.events.reshape(strata, -1)
        weights[:, 1, :-1] = (exposure[0] * point.masses).reshape(strata, -1)
        weights[:, 1, -1] = exposure[1] * point.tail[:, 0]
        sums, expected = weights @ curves, weights[:, 1].sum()
        observed, pull = sums[:, 0], sums[:, 1]
        if totals.direct is not None:
            chosen, found = self._direct(x)
            observed += ((totals.direct * chosen)[:, None] @ found)[:, 0]
        value, net = -np.inf if point.impossible else observed[:, 0].sum() - expected, observed - pull
        gradient, curvature = np.zeros(len(x)), np.zeros((len(x), len(x)))
        gradient[own] = net[:, psi]
        outer = (curves[..., psi].swapaxes(1, 2) * weights[:, 1:]) @ curves[..., psi]
        curvature[self.square] = outer - net[:, psi.stop :].reshape(outer.shape)

        if totals.event_subjects is not None:
            predictor, first = self.likelihood.predictor, own.size
            centre, risk = predictor.centre, mixed[:, 0].sum(axis=0)
            events = totals.events.sum() + (0 if totals.direct is None else totals.direct.sum())
            value += predictor.eta(x, totals.event_subjects)
            gradient[first:] = totals.event_subjects.z - risk + (events - expected) * centre
            curvature[own, first:] = mixed[:, 1:] + pull[:, psi, None] * centre
            curvature[first:, :first] = curvature[:first, first:].T
            curvature[first:, first:] = square + np.outer(risk, centre) + np.outer(centre, risk + expected * centre)
        return Local(np.float64(value), gradient, (curvature + curvature.T) / 2, self._error(point))

    def scores(self, x: Floats, subjects: Subjects) -> Floats:
        """The L̂_i, as (rows, parameters)."""
        point, own, rows = self._at(x), self.own, len(subjects.z)
        marks, direct, p = self.likelihood.marks, self.likelihood.direct, own.shape[1]
        integrals = self._integral_series(point)
        # An event adds 1 and ψ, where the exposure takes A and ∫ ψ α.
        events = np.zeros((*marks.shape, 1 + p, legendre.ORDER + 1))
        events[:, :, collapse.EVENT, 0, 0] = 1
        events[:, :, collapse.EVENT, 1:] = point.curves[..., self.psi].swapaxes(-1, -2) @ legendre.SERIES
        events = events.reshape(integrals.shape)
        # Exits and entries are kept apart, since each row has at most one of either. Empty slots go to a last row.
        sides = 1 + (marks.shape[2] > collapse.ENTRY)
        parts = np.zeros((1 + p, sides * (rows + 1)))
        for part, _, risks in self._blocks(x):
            group, basis = marks.group[part], marks.basis[part]
            if risks is None:
                values = take(events - integrals, group) @ basis
            else:
                values = take(events, group) @ basis - take(integrals, group) @ basis * risks[:, None]
            places = np.where(basis[:, 0] > 0, marks.row[part], rows)
            places += (group % marks.shape[2] == collapse.ENTRY)[:, None] * np.int32(rows + 1)
            for k in range(1 - self.regression, 1 + p):
                parts[k, places] = values[:, k]
        by_row = parts[:, :rows] if sides == 1 else parts[:, :rows] + parts[:, rows + 1 : -1]
        if direct is not None:
            found = self._direct(x)[1].sum(axis=0)[direct.real, : self.psi.stop].T
            found[0] = 1
            by_row[:, direct.row[direct.real]] += found
        if len(x) == p:
            return by_row[1:].T
        scores = np.zeros((len(x), rows)).T
        if len(own) == 1:
            scores[:, :p] = by_row[1:].T
        else:
            np.put_along_axis(scores, take(own, subjects.stratum), by_row[1:].T, axis=1)
        for part in stretches(rows):
            np.multiply(subjects.z[part].T, by_row[0, part], out=scores.T[own.size :, part])
        return scores
