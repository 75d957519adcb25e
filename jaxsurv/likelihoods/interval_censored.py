"""The chance of an event within an interval, given survival to its start: log(1 − exp(−∫ α)).

Each interval is cut at the grid's edges and integrated on nodes of its own. No two cumulative hazards are
subtracted, so a narrow interval loses no digits.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.grid import legendre, quadrature
from jaxsurv.likelihoods.termwise import Hazards, Termwise
from jaxsurv.support.arrays import capacity, max_by, pad, sum_by, take
from jaxsurv.support.runtime import Array, namespace, pytree, static

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Past the grid, panels widen in log time, so that an interval may end as late as floating point allows.
_LADDER = np.array([0.5, 1, 2, 4, 7, 12, 20, 40, 80, 160, 320, 1500.0])
# With this cumulative hazard the event is certain, whatever the error of the integral.
CERTAIN = 1e4


@pytree
class Intervals(Termwise):
    """Σ weight × log(1 − exp(−A)), over rows whose pieces are listed one after another.

    Attributes:
        owner: The row of each piece.
        panel: Its panel. Those past the grid follow the grid's own.
        ends: Its two ends, as (pieces, 2). They are equal in a piece that is padding.
        opens: Which pieces are the first of an interval that starts at 0.
        wide: Whether any interval may reach past the grid, where the hazard can overflow.
    """

    owner: Array
    panel: Array
    ends: Array
    opens: Array
    wide: bool = static()

    @classmethod
    def of(cls, hazards: Hazards, rows: Rows, edges: Array) -> Self:
        """Cut these rows' intervals at the edges."""
        xp, lower, upper = namespace(rows.time), rows.lower, rows.upper
        assert lower is not None
        assert upper is not None
        wide = xp is jnp or bool((upper[rows.live] > edges[-1]).any())
        far = xp.minimum(xp.log(edges[-1]) + _LADDER.astype(edges.dtype), np.log(np.finfo(edges.dtype).max) - 1)
        edges = xp.concatenate([edges, xp.exp(far)])
        if xp is np:
            first = np.searchsorted(edges, lower, side="right").clip(1) - 1
            count = (np.searchsorted(edges, upper).clip(max=len(edges) - 1) - first) * rows.live
            owner = np.repeat(np.arange(len(count)), count)
            panel = first[owner] + np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
            size = capacity("pieces", len(owner), spare=32)
            real, owner, panel = np.arange(size) < len(owner), pad(owner, size), pad(panel, size)
        else:
            owner, panel = np.divmod(np.arange(len(lower) * (len(edges) - 1)), len(edges) - 1)
            real = take(rows.live, owner)
        start, end, left, right = take(lower, owner), take(upper, owner), take(edges, panel), take(edges, panel + 1)
        left, right = xp.where(start >= left, start, left), xp.where(end <= right, end, right)
        real &= right > left
        ends = xp.where(real[:, None], xp.stack([left, right], axis=1), take(rows.time, owner)[:, None])
        return cls(hazards, rows, owner, panel, ends, real & (start == 0) & (panel == 0), wide)

    @property
    def width(self) -> int:
        return 24 * len(self.owner)

    def _on_nodes(self, x: Array, ends: Array, positions: Array) -> tuple[Array, Array, Array]:
        """log s and log(s·α) at each piece's nodes, and its half width."""
        half = jnp.log1p((ends[:, 1:] - ends[:, :1]) / ends[:, :1]) / 2
        growth = half * (positions + 1).astype(x.dtype)
        subjects: Subjects = jax.tree.map(lambda column: take(column, self.owner), self.rows.subjects)
        at = jax.vmap(jax.vmap(self.hazards.log_hazard, (None, 0, None)), (None, 0, 0))
        u = jnp.log(ends[:, :1]) + growth
        return u, at(x, ends[:, :1] * jnp.exp(growth), subjects) + u, half

    def _masses(self, x: Array, ends: Array) -> Array:
        u, log_mass, half = self._on_nodes(x, ends, _NODES)
        return jnp.exp(log_mass) @ _WEIGHTS.astype(x.dtype) * half[:, 0] + quadrature.tail(
            ends, u, log_mass, self.opens
        )

    def _by_row(self, masses: Array) -> Array:
        rows, gain = self.rows, sum_by(masses, self.owner, len(self.rows.time))
        if rows.background is not None:
            gain += jnp.minimum(rows.background * (rows.upper - rows.lower), CERTAIN)  # type: ignore[operator]
        return gain

    def _open(self, x: Array) -> tuple[Array, Array]:
        """Which rows' events are in any doubt, and the pieces with the others' emptied."""
        if not self.wide:
            return self.rows.live, self.ends
        masses = jax.lax.stop_gradient(self._masses(x, self.ends))
        doubtful = self.rows.live & ~(self._by_row(jnp.where(jnp.isnan(masses), 0, masses)) >= CERTAIN)
        kept = take(doubtful, self.owner)[:, None] | self.opens[:, None]
        return doubtful, jnp.where(kept, self.ends, take(self.rows.time, self.owner)[:, None])

    def terms(self, x: Array) -> Array:
        doubtful, ends = self._open(x)
        gain = jnp.where(doubtful, self._by_row(self._masses(x, ends)), 1)
        return jnp.where(doubtful, jnp.log(-jnp.expm1(-gain)), 0)

    def piece_errors(self, x: Array) -> tuple[Array, Array]:
        """The error that each piece leaves in its row's term; and that of the tail below it."""
        doubtful, ends = self._open(x)
        u, log_mass, half = self._on_nodes(x, ends, legendre.NODES)
        integrand = jnp.exp(log_mass) * half
        whole, part = (quadrature.tail(ends, u, log_mass, self.opens, last) for last in (-1, legendre.ORDER // 2))
        errors = quadrature.roughness(integrand)
        sure = jnp.maximum(integrand @ legendre.WEIGHTS.astype(x.dtype) - errors, 0) + whole
        slope = take(jnp.where(doubtful, 1 / jnp.expm1(self._by_row(sure)), 0), self.owner)
        body, tail = (jnp.where((e == 0) | (slope == 0), 0, e * slope) for e in (errors, abs(whole - part)))
        return body, tail

    def panel_errors(self, x: Array, panels: int) -> tuple[Array, Array]:
        """The largest error in each of the first panels, then that past them; and that of the tail."""
        body, tail = (jnp.nan_to_num(errors, nan=np.inf) for errors in self.piece_errors(x))
        return max_by(body, jnp.minimum(self.panel, panels), panels + 1), tail.max()

    def error(self, x: Array, totals: Array) -> Array:
        return jnp.stack(self.piece_errors(x)).max()
