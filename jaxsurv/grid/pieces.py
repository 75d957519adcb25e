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
# From times with a last axis for the nodes to log α there.
Curve: TypeAlias = Callable[[Array], Array]


@pytree
class Pieces:
    """Parts of rows' stretches that each lie in one panel."""

    row: Array  # the row of each
    real: Array  # which are not padding
    opens: Array  # which are the first of a stretch that starts at 0
    panel: Array  # the panel of each
    ends: Array  # Its two ends, along a last axis. Pieces that fill one panel share them, and so share their nodes.

    @classmethod
    def _at(cls, edges: Array, start: Array, end: Array, safe: Array, row: Array, panel: Array, real: Array) -> Self:
        xp, start, end = namespace(edges, start), take(start, row), take(end, row)
        left, right = take(edges, panel), take(edges, panel + 1)
        # The derivative in a limit that equals an edge stays whole.
        left, right = xp.where(start >= left, start, left), xp.where(end <= right, end, right)
        real = real & (right > left)
        ends = xp.where(real[:, None], xp.stack([left, right], axis=1), take(safe, row)[:, None])
        return cls(row, real, real & (start == 0) & (panel == 0), panel, ends)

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
        parts = cls._listed(edges, start, end, end, row, panel).blocked(size)
        if not blocks:
            return [parts]
        count, (panels, owners) = capacity(("filling", slots), len(blocks), spare=4), zip(*blocks, strict=True)
        row, panel = np.stack([pad(rows, slots, rows[0]) for rows in owners]), np.array(panels)[:, None]
        real = np.arange(slots) < pad(np.array([*map(len, owners)]), count)[:, None]
        row, panel = pad(row, count, row[0]), pad(panel, count, panel[0])
        return [parts, cls(row, real, real & (panel == 0) & (start == 0)[row], panel, edges[panel[..., None] + [0, 1]])]

    def blocked(self, size: int) -> Self:
        """A list of them in blocks."""
        index, real = blocks_of(len(self.row), size)
        blocks = rows_of(self, index)
        return dataclasses.replace(blocks, real=blocks.real & real, opens=blocks.opens & real)

    def on_nodes(self, curve: Curve, positions: Array) -> tuple[Array, Array, Array]:
        """log s and log(s·α) at each piece's nodes, and its half width."""
        xp, left = namespace(self.ends), self.ends[..., :1]
        half = xp.log1p((self.ends[..., 1:] - left) / left) / 2
        growth = half * (positions + 1).astype(half.dtype)
        u = xp.log(left) + growth
        return u, curve(left * xp.exp(growth)) + u, half

    def masses(self, curve: Curve) -> Array:
        """The integral over each, with whatever lies below the grid."""
        u, log_mass, half = self.on_nodes(curve, NODES)
        body = namespace(log_mass).exp(log_mass) @ WEIGHTS.astype(half.dtype) * half[..., 0]
        return body + quadrature.tail(self.ends, u, log_mass, self.opens)

    def errors(self, curve: Curve) -> tuple[Array, Array, Array]:
        """The same on more nodes, and the absolute errors of each piece and of the tail below it."""
        u, log_mass, half = self.on_nodes(curve, legendre.NODES)
        integrand = namespace(log_mass).exp(log_mass) * half
        whole, part = (quadrature.tail(self.ends, u, log_mass, self.opens, last) for last in (-1, legendre.ORDER // 2))
        return integrand @ legendre.WEIGHTS.astype(u.dtype) + whole, quadrature.roughness(integrand), abs(whole - part)


def integrals(curve: Callable[[Array, Array], Array], edges: Array, start: Array, end: Array) -> Array:
    """Over a few stretches, of the log α that `curve(stretch, times)` gives."""
    pieces = Pieces.of(edges, start, end, end > start, end)
    return sum_by(pieces.masses(functools.partial(curve, pieces.row)), pieces.row, len(start))
