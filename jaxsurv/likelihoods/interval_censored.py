"""The chance of an event within an interval, given survival to its start: log(1 − exp(−∫ α)).

Each interval is cut at the grid's edges and integrated piece by piece. No two cumulative hazards are
subtracted, so a narrow interval loses no digits.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.pieces import NODES, WEIGHTS, Curve, Pieces, on_nodes
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.coordinates import Hazards, curve_of
from jaxsurv.likelihoods.termwise import Terms, Termwise
from jaxsurv.support.arrays import max_by, rows_of, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static

# Past the grid, panels widen in log time, so that an interval may end as late as floating point allows.
_LADDER = np.array([0.5, 1, 2, 4, 7, 12, 20, 40, 80, 160, 320, 1500.0])
# With this cumulative hazard the event is certain, whatever the error of the integral.
CERTAIN = 1e4
# With more panels than this in all strata, a piece is quicker on nodes of its own.
MOST_CELLS = 32


@pytree
class Intervals(Termwise):
    """Σ weight × log(1 − exp(−A)), in one block whose items are the pieces."""

    wide: bool = static()  # whether any interval may reach past the grid, where the hazard can overflow
    sign: int = static(default=1, kw_only=True)  # -1 for a chance that the data are conditional on

    @classmethod
    def of(cls, hazards: Hazards, rows: Rows, edges: Array) -> Self:
        """Cut these rows' intervals at the edges. The panels past the grid follow the grid's own."""
        xp, lower, upper = namespace(rows.time), rows.lower, rows.upper
        assert upper is not None
        wide = xp is jnp or bool((upper[rows.live] > edges[-1]).any())
        far = xp.minimum(xp.log(edges[-1]) + _LADDER.astype(edges.dtype), np.log(np.finfo(edges.dtype).max) - 1)
        pieces = Pieces.of(xp.concatenate([edges, xp.exp(far)]), lower, upper, rows.live, rows.time)
        block = Terms(np.arange(len(rows.time)), rows.live, pieces)
        return cls(hazards, rows, jax.tree.map(lambda leaf: leaf[None], block), 10 * len(pieces.row), wide)

    def _masses(self, x: Array, rows: Rows, pieces: Pieces) -> Array:
        return pieces.masses(self._curve(x, rows, pieces))

    def _mass_errors(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Array, Array]:
        return pieces.errors(self._curve(x, rows, pieces))

    def _curve(self, x: Array, rows: Rows, pieces: Pieces) -> Curve:
        return curve_of(self.hazards, x, rows_of(rows.subjects, pieces.row))

    def _by_row(self, rows: Rows, pieces: Pieces, masses: Array) -> Array:
        gain = sum_by(masses, pieces.row, len(rows.time))
        if rows.background is None:
            return gain
        return gain + namespace(gain).minimum(rows.background * (rows.upper - rows.lower), CERTAIN)  # type: ignore[operator]

    def _open(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Pieces]:
        """Which rows' events are in any doubt, and the pieces with the others' emptied."""
        if not self.wide:
            return rows.live, pieces
        xp, masses = namespace(x), constant(self._masses(x, rows, pieces))
        doubtful = rows.live & ~(self._by_row(rows, pieces, xp.where(xp.isnan(masses), 0, masses)) >= CERTAIN)
        kept = take(doubtful, pieces.row)[:, None]
        ends = xp.where(kept, pieces.ends, take(rows.time, pieces.row)[:, None])
        return doubtful, dataclasses.replace(pieces, ends=ends)

    def terms(self, x: Array, rows: Rows, items: Pieces) -> Array:
        xp, (doubtful, pieces) = namespace(x), self._open(x, rows, items)
        gain = xp.where(doubtful, self._by_row(rows, pieces, self._masses(x, rows, pieces)), 1)
        return xp.where(doubtful, self.sign * xp.log(-xp.expm1(-gain)), 0)

    def _piece_errors(self, x: Array, rows: Rows, items: Pieces) -> Array:
        """The error that each piece leaves in its row's term; and that of the tail below it."""
        xp, (doubtful, pieces) = namespace(x), self._open(x, rows, items)
        mass, body, tail = self._mass_errors(x, rows, pieces)
        sure = self._by_row(rows, pieces, xp.maximum(mass - body, 0))
        slope, errors = take(xp.where(doubtful, 1 / xp.expm1(sure), 0), pieces.row), xp.stack([body, tail])
        return xp.nan_to_num(xp.where((errors == 0) | (slope == 0), 0, errors * slope), nan=np.inf)

    def errors(self, x: Array, rows: Rows, items: Pieces) -> Array:
        return max_by(self._piece_errors(x, rows, items).max(axis=0), items.row, len(rows.time))

    @eagerly_if(lambda self, x: self.hazards.baselines.is_light(self.sites), quick_if_small)
    def survey(self, x: Array, *, panels: int) -> tuple[Array, Array]:
        """The terms; and the largest error below the grid, in each of its panels, and past it."""
        pieces = jax.tree.map(lambda leaf: leaf[0], self.blocks.items)
        xp, (body, tail) = namespace(x), self._piece_errors(x, self.rows, pieces)
        errors = max_by(body, xp.minimum(pieces.panel, panels), panels + 1)
        return self.terms(x, self.rows, pieces), xp.append(tail.max(), errors)


@pytree
class ProportionalIntervals(Intervals):
    """Under proportional hazards all pieces read the same few nodes, through one matrix."""

    bases: Subjects
    edges: Array
    times: Array  # the nodes, as (strata, panels, nodes)
    weights: Array  # of s·α at each node in each piece's integral
    shares: Array  # of each panel that each piece covers

    @classmethod
    def like(cls, plain: Intervals, edges: Floats) -> Intervals:
        """The same likelihood, which stays as it is if the matrix would be large."""
        rows, pieces = plain.rows, jax.tree.map(lambda leaf: leaf[0], plain.blocks.items)
        edges = Grid.of(np.unique(edges), (), False).padded_edges(tight=True)
        cells, count = rows.strata * (len(edges) - 1), len(pieces.row)
        if cells > MOST_CELLS or count * cells > 2**19:
            return plain
        panel, (u, _, half) = pieces.panel * pieces.real, on_nodes(pieces.ends, lambda times: 0, NODES)
        widths = quadrature.half_widths(edges)[panel]
        basis = legendre.basis(np.where(pieces.real, (u - np.log(edges[panel])) / widths - 1, 0))
        weights, shares = np.zeros((count, cells, legendre.ORDER)), np.zeros((count, cells))
        places = np.arange(count), rows.subjects.stratum[pieces.row] * (len(edges) - 1) + panel
        weights[places], shares[places] = np.tensordot(WEIGHTS, basis, 1) @ legendre.SERIES.T * half[:, None], half
        used = shares.any(axis=0).reshape(rows.strata, -1)
        if pieces.opens is not None:
            used[rows.subjects.stratum[pieces.row[pieces.opens]], 0] = True
        times = quadrature.safe_nodes(edges, used, rows.spans[1])
        shared = mean_subjects(rows), edges, times, weights.reshape(count, -1), shares
        return cls(plain.hazards, rows, plain.blocks, 2 * count, False, *shared)

    def _at_nodes(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Array, Array]:
        """s·α at the nodes, each piece's relative risk, and its tail as `Pieces.tails` gives it."""
        xp, hazards, u = namespace(x), self.hazards, namespace(x).log(self.times)
        log_mass = hazards.log_hazard(x, self.times, self.bases) + u
        risks = xp.exp(hazards.eta(x, rows.subjects) - hazards.eta(x, self.bases)[0])
        tails = [0.0, 0.0]
        if pieces.opens is not None:
            stratum = take(rows.subjects.stratum, pieces.row)
            needed = sum_by(pieces.opens * 1.0, stratum, len(u)) > 0
            lines = [(u[:, 0, 0], log_mass[:, 0, 0], u[:, 0, k], log_mass[:, 0, k]) for k in (-1, legendre.ORDER // 2)]
            tails = [take(quadrature.below(self.edges[0], *line, needed), stratum) * pieces.opens for line in lines]
        return xp.exp(log_mass), take(risks, pieces.row), tails

    def _masses(self, x: Array, rows: Rows, pieces: Pieces) -> Array:
        integrand, risks, tails = self._at_nodes(x, rows, pieces)
        return (self.weights @ integrand.ravel() + tails[0]) * risks

    def _mass_errors(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Array, Array]:
        integrand, risks, (whole, part) = self._at_nodes(x, rows, pieces)
        body = self.shares @ quadrature.roughness(integrand).ravel()
        return self._masses(x, rows, pieces), body * risks, abs(whole - part) * risks
