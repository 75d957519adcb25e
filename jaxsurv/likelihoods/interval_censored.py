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
from jaxsurv.likelihoods import cuts
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.coordinates import Hazards, curve_of
from jaxsurv.likelihoods.termwise import Terms, Termwise
from jaxsurv.support.arrays import capacity, max_by, pad, rows_of, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static, tiny

# Past the grid, panels widen in log time, so that an interval may end as late as floating point allows.
_LADDER = np.array([0.5, 1, 2, 4, 7, 12, 20, 40, 80, 160, 320, 1500.0])
# With this cumulative hazard the event is certain, whatever the error of the integral.
CERTAIN = 1e4
# With more panels in use than this in all strata, a piece is quicker on nodes of its own.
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

    def _gains(self, x: Array, rows: Rows, pieces: Pieces) -> Array:
        """The integral over each row's interval."""
        return self._by_row(rows, pieces, cuts.masses(*self._parts_and_curve(x, rows, pieces)))

    def _gain_errors(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Array, Array]:
        """The least that each of those can be; and the absolute errors of each piece and of any tail."""
        mass, body, tail = cuts.errors(*self._parts_and_curve(x, rows, pieces))
        return self._by_row(rows, pieces, namespace(x).maximum(mass - body, 0)), body, tail

    def _parts_and_curve(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[list[Pieces], Curve]:
        subjects = rows_of(rows.subjects, pieces.row)
        return cuts.smooth_parts(self.hazards, x, subjects, pieces), curve_of(self.hazards, x, subjects)

    def _by_row(self, rows: Rows, pieces: Pieces, masses: Array) -> Array:
        return self._with_background(rows, sum_by(masses, pieces.row, len(rows.time)))

    def _with_background(self, rows: Rows, gain: Array) -> Array:
        if rows.background is None:
            return gain
        return gain + namespace(gain).minimum(rows.background * (rows.upper - rows.lower), CERTAIN)  # type: ignore[operator]

    def _open(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Pieces]:
        """Which rows' events are in any doubt, and the pieces with the others' emptied."""
        if not self.wide:
            return rows.live, pieces
        xp, masses = namespace(x), constant(cuts.masses(*self._parts_and_curve(x, rows, pieces)))
        doubtful = rows.live & ~(self._by_row(rows, pieces, xp.where(xp.isnan(masses), 0, masses)) >= CERTAIN)
        kept = take(doubtful, pieces.row)[:, None]
        ends = xp.where(kept, pieces.ends, take(rows.time, pieces.row)[:, None])
        return doubtful, dataclasses.replace(pieces, ends=ends)

    def terms(self, x: Array, rows: Rows, items: Pieces) -> Array:
        xp, (doubtful, pieces) = namespace(x), self._open(x, rows, items)
        gain = xp.where(doubtful, self._gains(x, rows, pieces), 1)
        if self.sign < 0:
            # Rounded down as it underflows, a chance that the data are conditional on would raise the likelihood.
            gain = xp.where(gain > tiny(gain), gain, np.nan)
        return xp.where(doubtful, self.sign * xp.log(-xp.expm1(-gain)), 0)

    def _piece_errors(self, x: Array, rows: Rows, items: Pieces) -> Array:
        """The error that each piece leaves in its row's term; and that of the tail below it."""
        xp, (doubtful, pieces) = namespace(x), self._open(x, rows, items)
        sure, body, tail = self._gain_errors(x, rows, pieces)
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
    """Under proportional hazards all rows read the same few nodes, through one matrix."""

    bases: Subjects
    edges: Array
    times: Array  # the nodes, as (strata, panels, nodes)
    cells: Array  # the panels of all strata that some interval reaches into
    weights: Array  # of s·α at each of their nodes in each row's integral
    cell: Array  # that of each piece
    half: Array  # half of each piece's width in log time
    opens: Array | None  # the rows whose interval starts at 0

    @classmethod
    def like(cls, plain: Intervals, edges: Floats) -> Intervals:
        """The same likelihood, which stays as it is if the matrix would be large."""
        rows, pieces = plain.rows, jax.tree.map(lambda leaf: leaf[0], plain.blocks.items)
        edges = Grid.of(np.unique(edges), (), False).padded_edges(tight=True)
        panel, stratum, count = pieces.panel * pieces.real, rows.subjects.stratum[pieces.row], len(rows.time)
        used, place = np.zeros((rows.strata, len(edges) - 1), bool), stratum * (len(edges) - 1) + panel
        used.flat[place[pieces.real]] = True
        cells = np.flatnonzero(used)
        size = capacity("cells", max(len(cells), 4), spare=1)
        if not 0 < len(cells) <= MOST_CELLS or count * size > 2**19:
            return plain
        (u, _, half), cell = on_nodes(pieces.ends, lambda times: 0, NODES), np.searchsorted(cells, place) * pieces.real
        widths = quadrature.half_widths(edges)[panel]
        basis = legendre.basis(np.where(pieces.real, (u - np.log(edges[panel])) / widths - 1, 0))
        weights, own = np.zeros((count, size, legendre.ORDER)), np.tensordot(WEIGHTS, basis, 1) @ legendre.SERIES.T
        weights[pieces.row[pieces.real], cell[pieces.real]] = (own * half[:, None])[pieces.real]
        opens = None
        if pieces.opens is not None:
            opens, used[stratum[pieces.opens], 0] = sum_by(pieces.opens * 1.0, pieces.row, count) > 0, True
        times = quadrature.safe_nodes(edges, used, rows.spans[1])
        nodes = mean_subjects(rows), edges, times, pad(cells, size, cells[0]), weights.reshape(count, -1)
        return cls(plain.hazards, rows, plain.blocks, 2 * count, False, *nodes, cell, half, opens)

    def _at_nodes(self, x: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """s·α at the cells' nodes, each row's relative risk, and its tail as `Pieces.tails` gives it."""
        xp, hazards, u = namespace(x), self.hazards, namespace(x).log(self.times)
        log_mass = hazards.log_hazard(x, self.times, self.bases) + u
        risks = xp.exp(hazards.eta(x, rows.subjects) - hazards.eta(x, self.bases)[0])
        tails, stratum = [0.0, 0.0], rows.subjects.stratum
        if self.opens is not None:
            needed = sum_by(self.opens * 1.0, stratum, len(u)) > 0
            lines = [(u[:, 0, 0], log_mass[:, 0, 0], u[:, 0, k], log_mass[:, 0, k]) for k in (-1, legendre.ORDER // 2)]
            tails = [take(quadrature.below(self.edges[0], *line, needed), stratum) * self.opens for line in lines]
        return xp.exp(take(log_mass.reshape(-1, legendre.ORDER), self.cells)), risks, tails

    def _gains(self, x: Array, rows: Rows, pieces: Pieces) -> Array:
        integrand, risks, tails = self._at_nodes(x, rows)
        return self._with_background(rows, (self.weights @ integrand.ravel() + tails[0]) * risks)

    def _gain_errors(self, x: Array, rows: Rows, pieces: Pieces) -> tuple[Array, Array, Array]:
        integrand, risks, (whole, part) = self._at_nodes(x, rows)
        body = take(quadrature.roughness(integrand), self.cell) * self.half * take(risks, pieces.row)
        tail = 0 * body if pieces.opens is None else take(abs(whole - part) * risks, pieces.row) * pieces.opens
        sure = self._gains(x, rows, pieces) - sum_by(body, pieces.row, len(rows.time))
        return namespace(x).maximum(sure, 0), body, tail
