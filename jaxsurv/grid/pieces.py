"""Stretches of time, cut at the grid's edges and integrated piece by piece, so that nothing is subtracted."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from jaxsurv.grid import legendre, quadrature
from jaxsurv.support.arrays import blocks_of, capacity, pad, power_above, rows_of, sum_by, take
from jaxsurv.support.runtime import Array, Floats, namespace, pytree

# Ten Gauss nodes are exact to degree 19, beyond the degree 15 that the grid was refined for.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)
# From times with a first axis for the nodes to log α there. That way round, vector instructions run along the pieces.
Curve: TypeAlias = Callable[[Array], Array]
# The nodes that give the tail's power, and the one that checks it.
_TAIL = legendre.NODES[[0, -1, legendre.ORDER // 2]]


def on_nodes(ends: Array, curve: Curve, positions: Array) -> tuple[Array, Array, Array]:
    """log s and log(s·α) at the nodes between each two ends, and half their distance in log time."""
    xp, left = namespace(ends), ends[..., 0]
    half = xp.log1p((ends[..., 1] - left) / left) / 2
    growth = half * (positions + 1).astype(half.dtype)[:, None]
    u = xp.log(left) + growth
    return u, curve(left * xp.exp(growth)) + u, half


@pytree
class Pieces:
    """Parts of rows' stretches that each lie in one panel."""

    row: Array
    real: Array  # which are not padding
    panel: Array
    ends: Array  # along a last axis. Pieces that fill one panel share them, and so share their nodes.
    opens: Array | None = None  # which stand for what lies below the grid too: one of each stretch that starts at 0
    opening: Array | None = None  # the ends of their stretches' first pieces

    @classmethod
    def _at(cls, edges: Array, start: Array, end: Array, safe: Array, row: Array, panel: Array, real: Array) -> Self:
        xp, (start, end, safe) = namespace(edges, start), rows_of((start, end, safe), row)

        def ends(left: Array, right: Array, wanted: Array) -> tuple[Array, Array]:
            # The derivative in a limit that equals an edge stays whole.
            left, right = xp.where(start >= left, start, left), xp.where(end <= right, end, right)
            return wanted & (right > left), xp.where(
                (wanted & (right > left))[:, None], xp.stack([left, right], 1), safe[:, None]
            )

        right = take(edges, panel + 1)
        real, own = ends(take(edges, panel), right, real)
        if xp is np and not (real & (start == 0)).any():
            return cls(row, real, panel, own)
        return cls(
            row,
            real,
            panel,
            own,
            *ends(edges[0], edges[1], real & (start == 0) & ((end <= right) | (right == edges[-1]))),
        )

    @staticmethod
    def _reach(edges: Floats, start: Floats, end: Floats) -> tuple[Array, Array]:
        """Each stretch's first panel, and the one after its last."""
        first = np.searchsorted(edges, start, side="right").clip(1) - 1
        return first, np.searchsorted(edges, end).clip(max=len(edges) - 1)

    @classmethod
    def _listed(cls, edges: Floats, start: Floats, end: Floats, safe: Floats, row: Array, panel: Array) -> Self:
        size = capacity("pieces", len(row), spare=32)
        return cls._at(edges, start, end, safe, pad(row, size), pad(panel, size), np.arange(size) < len(row))

    @classmethod
    def of(cls, edges: Array, start: Array, end: Array, live: Array, safe: Array) -> Self:
        """All of them, row after row. Padding has no width, and lies at its row's `safe` time."""
        if namespace(edges, start, end) is not np:
            row, panel = np.divmod(np.arange(len(start) * (len(edges) - 1), dtype=np.int32), len(edges) - 1)
            return cls._at(edges, start, end, safe, row, panel, take(live, row))
        first, stop = cls._reach(edges, start, end)
        count = (stop - first) * live
        row = np.repeat(np.arange(len(count)), count)
        return cls._listed(edges, start, end, safe, row, np.arange(len(row)) + (first + count - np.cumsum(count))[row])

    @classmethod
    def in_blocks(cls, edges: Array, start: Array, end: Array, live: Array, size: int) -> list[Self]:
        """As (blocks, slots). On the host, pieces that fill their panel are a set of their own, sorted by panel."""
        if namespace(edges, start, end) is not np:
            return [cls.of(edges, start, end, live, end).blocked(size)]
        first, stop = cls._reach(edges, start, end)
        inner, delayed = first + (start > 0), np.flatnonzero(live & (start > 0) & (stop > first + 1))
        row, panel = np.append(np.flatnonzero(live), delayed), np.append(stop[live] - 1, first[delayed])
        filling = [np.flatnonzero(live & (inner <= k) & (k < stop - 1)).astype(np.int32) for k in range(stop.max() - 1)]
        slots = min(power_above(live.sum() // 16 + 32), size)
        blocks = [(k, rows[j : j + slots]) for k, rows in enumerate(filling) for j in range(0, len(rows), slots)]
        parts = cls._listed(edges, start, end, end, row, panel).blocked(2 * slots if slots < size else size)
        if not blocks:
            return [parts]
        count, (panels, owners) = capacity(("filling", slots), len(blocks), spare=1), zip(*blocks, strict=True)
        row, panel = np.stack([pad(rows, slots, rows[0]) for rows in owners]), np.array(panels)[:, None]
        real = np.arange(slots) < pad(np.array([*map(len, owners)]), count)[:, None]
        row, panel = pad(row, count, row[0]), pad(panel, count, panel[0])
        return [parts, cls(row, real, panel, edges[panel[..., None] + [0, 1]])]

    def blocked(self, size: int) -> Self:
        """A list of them in blocks."""
        index, real = blocks_of(len(self.row), size)
        blocks = rows_of(self, index)
        return dataclasses.replace(blocks, real=blocks.real & real)

    def tails(self, curve: Curve, count: int) -> list[Array]:
        """The integral below the grid; and then the same from half of the first panel, which differs by its error."""
        if self.opening is None:
            return [0.0] * count
        (u, log_mass, _), edge = on_nodes(self.opening, curve, _TAIL[: 1 + count]), self.opening[..., 0]
        # Sums, as the derivative of a slice is not vectorised.
        which = np.eye(1 + count, dtype=bool)[..., None]
        first, *others = (namespace(log_mass).where(own, log_mass, 0).sum(axis=0) for own in which)
        return [quadrature.below(edge, u[0], first, u[1 + k], other, self.opens) for k, other in enumerate(others)]

    def masses(self, curve: Curve) -> Array:
        """The integral over each, with any tail."""
        _, log_mass, half = on_nodes(self.ends, curve, NODES)
        body = namespace(log_mass).exp(log_mass + np.log(WEIGHTS).astype(half.dtype)[:, None]).sum(axis=0)
        return body * half + self.tails(curve, 1)[0]

    def errors(self, curve: Curve) -> tuple[Array, Array, Array]:
        """The same on more nodes, and the absolute errors of each piece and of any tail."""
        (_, log_mass, half), (whole, part) = on_nodes(self.ends, curve, legendre.NODES), self.tails(curve, 2)
        integrand = namespace(log_mass).exp(log_mass)
        sums = [abs((integrand * own[:, None]).sum(axis=0)) * half for own in legendre.SUMMARIES.T.astype(half.dtype)]
        return sums[0] + whole, sums[1] + sums[2], abs(whole - part) + 0 * half


def integrals(curve: Callable[[Array, Array], Array], edges: Array, start: Array, end: Array) -> Array:
    """Over a few stretches, of the log α that `curve(stretch, times)` gives."""
    pieces = Pieces.of(edges, start, end, end > start, end)
    return sum_by(pieces.masses(functools.partial(curve, pieces.row)), pieces.row, len(start))
