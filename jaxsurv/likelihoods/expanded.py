"""Theorem 6.1's formulas for a `Collapsed` likelihood, in NumPy.

JAX then compiles only log α, ψ and Dψ, once for each hazard and whatever the data. That is what makes a first
fit quick. The tests hold these formulas equal to the derivatives of `Collapsed.value`.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.grid import collapse, legendre, quadrature
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.runtime import Array, Floats, take

if TYPE_CHECKING:
    from jaxsurv.likelihoods.collapsed import Collapsed, Totals

# Marks are taken this many at a time, so that each pass over them stays in cache.
MARKS_AT_ONCE = 16384


class Expansion(NamedTuple):
    """log α, ψ and Dψ in one stratum's own parameters, at times whose first axis runs over the strata."""

    value: Floats
    psi: Floats
    dpsi: Floats

    def where(self, condition: Array, value: float = 0.0) -> "Expansion":
        """With this value, and no derivatives, where the condition fails."""
        kept = [condition.reshape(condition.shape + (1,) * (part.ndim - condition.ndim)) for part in self]
        return Expansion(*(np.where(k, part, other) for k, part, other in zip(kept, self, (value, 0, 0), strict=True)))


def _tail(nodes: collapse.Nodes, curves: Expansion) -> Expansion:
    """The logarithm of the integral below the grid, which is linear in two nodes but for its slope."""
    u = quadrature.log_nodes(nodes.edges[:2])[0]
    mass = quadrature.tail(nodes.edges, u, curves.value[:, 0] + u, nodes.from_zero)
    slope = quadrature.power_law(u, curves.value[:, 0] + u)[1]
    below, span = np.log(nodes.edges[0]) - u[0], u[-1] - u[0]
    tilt, bend = ((part[:, 0, -1] - part[:, 0, 0]) / span for part in curves[1:])
    factor, relative = below - 1 / slope, tilt / slope[:, None]
    psi = curves.psi[:, 0, 0] + factor[:, None] * tilt
    dpsi = curves.dpsi[:, 0, 0] + factor[:, None, None] * bend + relative[:, :, None] * relative[:, None, :]
    return Expansion(np.log(mass), psi, dpsi).where(mass != 0, -np.inf)


class Expanded:
    """The likelihood's ingredients at one x."""

    def __init__(self, likelihood: "Collapsed", x: Floats) -> None:
        self.likelihood, self.x = likelihood, x
        nodes, self.level = likelihood.nodes, likelihood.predictor.level(x)
        self.own = np.asarray(likelihood.baselines.index)
        curves = likelihood.baselines.expand(x, nodes.times, nodes.used)
        self.curves = curves._replace(value=curves.value + self.level)
        self.logs = self.curves.where(nodes.has_events)
        self.masses = self.curves.where(nodes.used[..., None] & (self.curves.value != -np.inf), -np.inf)
        self.tail = _tail(nodes, self.masses)

    def _direct(self) -> tuple[Array, Expansion]:
        """Which of the directly evaluated events lie in each stratum, and the hazard at them."""
        direct = self.likelihood.direct
        assert direct is not None
        own = (direct.stratum == np.arange(len(self.own))[:, None]) & direct.real
        found = self.likelihood.baselines.expand(self.x, np.broadcast_to(direct.time, own.shape)[..., None], own)
        return own, Expansion(found.value[:, :, 0] + self.level, found.psi[:, :, 0], found.dpsi[:, :, 0]).where(own)

    def _integral_series(self) -> Floats:
        """For each group of marks, the Legendre series of A and of ∫ ψ α; with a minus sign for entries."""
        nodes, kinds = self.likelihood.nodes, self.likelihood.marks.shape[2]
        with_psi = np.concatenate([np.ones_like(self.masses.value)[..., None], self.masses.psi], axis=-1)
        integrand = (with_psi * (np.exp(self.masses.value) * nodes.spans)[..., None]).swapaxes(-1, -2)
        series, mass = integrand @ legendre.INTEGRAL, integrand @ legendre.WEIGHTS
        tail = np.exp(self.tail.value)[:, None] * np.column_stack([np.ones(len(self.own)), self.tail.psi])
        series[..., 0] += np.cumsum(np.concatenate([tail[:, None], mass[:, :-1]], axis=1), axis=1)
        return (series[:, :, None] * np.array([1, 1, -1])[:kinds, None, None]).reshape(-1, *series.shape[2:])

    def _stretches(self) -> list[slice]:
        blocks, slots = self.likelihood.marks.row.shape
        step = max(MARKS_AT_ONCE // slots, 1)
        return [slice(start, start + step) for start in range(0, blocks, step)]

    def _risks(self, part: slice) -> tuple[Floats, Floats]:
        """The centred covariates and the relative risks of some blocks of marks."""
        subjects = self.likelihood.subjects
        assert subjects is not None
        z, beta = subjects.z[part], self.likelihood.predictor.beta(self.x)
        eta = (z.reshape(z.shape[0] * z.shape[1], -1) @ beta).reshape(z.shape[:2])
        return z, np.exp(eta if subjects.offset is None else eta + subjects.offset[part])

    def _regression(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The moments of the risks; Σ r z (A, ∫ ψ α) in each stratum; and Σ r A z zᵗ."""
        marks, series, q = (
            self.likelihood.marks,
            self._integral_series(),
            len(self.likelihood.predictor.centre),
        )
        blocks, mixed = np.empty(marks.basis.shape[:2]), np.empty((len(marks.row), series.shape[1], q))
        square = np.zeros((q, q))
        for part in self._stretches():
            z, risks = self._risks(part)
            risks = np.where(weights[part] == 0, 0, risks * weights[part])
            blocks[part] = (marks.basis[part] @ risks[..., None])[..., 0]
            integrals = take(series, marks.group[part]) @ marks.basis[part] * risks[:, None]
            mixed[part] = integrals @ z
            flat = z.reshape(risks.size, q)
            square += (flat * integrals[:, 0].reshape(-1, 1)).T @ flat
        stratum = marks.group // (marks.shape[1] * marks.shape[2])
        return (
            marks.by_group(blocks),
            np.stack([mixed[stratum == k].sum(axis=0) for k in range(len(self.own))]),
            square,
        )

    def local(self, totals: "Totals") -> Local:
        """The value, the gradient, minus the Hessian and the integration error."""
        likelihood, x, own = self.likelihood, self.x, self.own
        exposure, strata = totals.exposure, len(own)
        if totals.event_subjects is not None:
            moments, mixed, square = self._regression(totals.exposure)
            exposure = collapse.exposure_weights(moments)
        # Each term of the log-likelihood is a weight times log α, or minus a weight times α.
        terms = [(totals.events, self.logs, False)]
        terms.append((exposure[0] * likelihood.nodes.spans * np.exp(self.masses.value), self.masses, True))
        terms.append((exposure[1] * np.exp(self.tail.value), self.tail, True))
        if totals.direct is not None:
            chosen, found = self._direct()
            terms.append((totals.direct * chosen, found, False))

        value, events, expected = 0.0, 0.0, 0.0
        gradient, curvature, pull = np.zeros(len(x)), np.zeros((len(x), len(x))), np.zeros(len(x))
        for weights, (log_hazard, psi, dpsi), is_exposure in terms:
            weights, psi = weights.reshape(strata, 1, -1), psi.reshape(strata, -1, own.shape[1])
            first = (weights @ psi)[:, 0]
            second = (weights @ dpsi.reshape(*psi.shape[:2], -1)).reshape(strata, own.shape[1], -1)
            if is_exposure:
                second += (psi.swapaxes(1, 2) * weights) @ psi
                expected, pull[own] = expected + weights.sum(), pull[own] + first
            else:
                value, events = value + weights.ravel() @ log_hazard.ravel(), events + weights.sum()
            gradient[own] += -first if is_exposure else first
            curvature[own[:, :, None], own[:, None, :]] += second if is_exposure else -second
        value -= expected

        if totals.event_subjects is not None:
            centre, first = likelihood.predictor.centre, own.size
            value += likelihood.predictor.eta(x, totals.event_subjects)
            risk = mixed[:, 0].sum(axis=0)
            gradient[first:] = totals.event_subjects.z - risk + (events - expected) * centre
            curvature[own, first:] = mixed[:, 1:] + pull[own][..., None] * centre
            curvature[first:, :first] = curvature[:first, first:].T
            curvature[first:, first:] = square + np.outer(risk, centre) + np.outer(centre, risk + expected * centre)
        return Local(np.float64(value), gradient, (curvature + curvature.T) / 2, likelihood.error_of(self.curves.value))

    def scores(self, subjects: Subjects) -> Floats:
        """The L̂_i, as (rows, parameters)."""
        likelihood, own, rows = self.likelihood, self.own, len(subjects.z)
        marks, direct, p = likelihood.marks, likelihood.direct, own.shape[1]
        integrals = self._integral_series()
        # An event adds 1 and ψ, where the exposure takes A and ∫ ψ α.
        events = np.zeros((*marks.shape, 1 + p, legendre.ORDER + 1))
        events[:, :, collapse.EVENT, 0, 0] = 1
        events[:, :, collapse.EVENT, 1:] = self.logs.psi.swapaxes(-1, -2) @ legendre.SERIES
        events = events.reshape(integrals.shape)
        # Exits and entries are kept apart, since each row has at most one of either. Empty slots go to a last row.
        parts = np.zeros((1 + (marks.shape[2] > collapse.ENTRY), rows + 1, 1 + p))
        for part in self._stretches():
            group, basis = marks.group[part], marks.basis[part]
            if likelihood.subjects is None:
                values = take(events - integrals, group) @ basis
            else:
                values = take(events, group) @ basis - take(integrals, group) @ basis * self._risks(part)[1][:, None]
            side = (group % marks.shape[2] == collapse.ENTRY).astype(int)[:, None]
            parts[side, np.where(basis[:, 0] > 0, marks.row[part], rows)] = values.swapaxes(1, 2)
        by_row = parts.sum(axis=0)[:rows] if len(parts) > 1 else parts[0, :rows]
        if direct is not None:
            psi = self._direct()[1].psi.sum(axis=0)
            by_row[direct.row[direct.real]] += np.column_stack([np.ones(len(psi)), psi])[direct.real]
        if len(self.x) == p:
            return by_row[:, 1:]
        scores = np.zeros((rows, len(self.x)))
        if len(own) == 1:
            scores[:, :p] = by_row[:, 1:]
        else:
            np.put_along_axis(scores, take(own, subjects.stratum), by_row[:, 1:], axis=1)
        np.multiply(subjects.z, by_row[:, :1], out=scores[:, own.size :])
        return scores
