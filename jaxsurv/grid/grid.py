"""`Grid`: the panels on which hazards are integrated."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.grid import legendre, quadrature
from jaxsurv.support.arrays import capacity, count_below, pad, take
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static

TOLERANCE = 1e-9
MOST_PANELS = 4096
MANY_CURVES = 8
# An event this close to a break, relatively, is on it.
ON_BREAK = 1e-12


@pytree
class Grid:
    """Panels in log time with 16 Gauss-Legendre nodes each.

    Attributes:
        edges: The times between panels, from the lowest to the highest.
        at_break: Which edges lie on a jump or kink of the hazard.
        rough: The panels in which log α cannot be interpolated.
        error: The estimated relative error of the integrals, if the grid was refined for a hazard.
        from_zero: Whether the grid reaches time 0, by continuing the first panel's power law.
        evaluates_events: Whether an event may need the hazard at its own time, as one on a break does.
    """

    edges: Array
    at_break: Array
    rough: Array
    error: Array
    from_zero: bool = static()
    evaluates_events: bool = static()

    @classmethod
    def of(
        cls, edges: Floats, breaks: Iterable[float], from_zero: bool, rough: Array = False, error: float = np.nan
    ) -> Self:
        """A grid on these edges and on the breaks that fall among them."""
        breaks = np.array([b for b in breaks if edges[0] <= b <= edges[-1]], float)
        edges = np.union1d(edges, breaks) if len(breaks) else edges
        at_break = np.isin(edges, breaks) if len(breaks) else np.zeros(len(edges), bool)
        rough = np.zeros(len(edges) - 1, bool) | rough
        return cls(edges, at_break, rough, np.float64(error), from_zero, bool(at_break.any() or rough.any()))

    @classmethod
    def union(cls, grids: Sequence[Self]) -> Self:
        """A grid that serves whatever any of these does."""
        edges = np.unique(np.concatenate([grid.edges for grid in grids]))
        rough = np.zeros(len(edges) - 1, bool)
        for grid in grids:
            rough |= np.pad(grid.rough, 1)[np.searchsorted(grid.edges, edges[1:])]
        breaks = np.concatenate([grid.breaks for grid in grids])
        return cls.of(edges, breaks, any(g.from_zero for g in grids), rough, max(g.error for g in grids))

    @classmethod
    def between(cls, lower: float, upper: float, *, panels: int = 32, breaks: Iterable[float] = ()) -> Self:
        """A grid for `solve`, from a range of times alone.

        Args:
            lower: The earliest entry. With 0, the grid holds times down to about 1e-13 of `upper`, and
                integrates from 0.
            upper: The latest time.
            panels: About how many panels to use. Half are even in time and half in log time.
            breaks: Jumps and kinks, other than those that the model declares.
        """
        lower, upper = float(plain_times("lower", lower)), float(plain_times("upper", upper))
        if not 0 <= lower < upper < np.inf:
            raise ValueError(f"A grid needs 0 <= lower < upper < inf, not lower = {lower} and upper = {upper}.")
        if not 2 <= panels <= MOST_PANELS:
            raise ValueError(f"panels must be between 2 and {MOST_PANELS}, not {panels}.")
        half = panels // 2
        edges = np.linspace(lower, upper, half + 1)[1:]
        depth = 27.0 if lower == 0 else np.log(edges[0] / lower)
        count = min(half, int(np.ceil(depth / 0.4)))
        # Each panel is wider than the one above it by the same factor.
        widths = np.geomspace(1, max(depth, 1) / 2 + 0.5, count)
        below = edges[0] * np.exp(-np.cumsum(widths * depth / widths.sum()))[::-1]
        below[0] = lower or below[0]
        return cls.of(np.concatenate([below, edges]), plain_times("breaks", breaks), from_zero=lower == 0)

    @property
    def breaks(self) -> Floats:
        """The declared breaks within the grid, and the jumps that refinement found."""
        return self.edges[self.at_break]

    @property
    def nodes(self) -> Array:
        """All the times at which the hazard is evaluated."""
        return quadrature.nodes(self.edges).ravel()

    def padded_edges(self, tight: bool = False, curves: int = 1) -> Array:
        """The edges, with panels of no width added on the host to reach a size already compiled for.

        `tight` adds fewer, for code whose cost is in proportion to their number; and next to none for many `curves`.
        """
        if namespace(self.edges) is not np:
            return self.edges
        least, spare = (1, 0) if curves > MANY_CURVES else (6, 2 if tight else 4)
        panels = capacity(("panels", spare), max(len(self.rough), least), spare)
        return pad(self.edges, panels + 1, self.edges[-1])

    def padded(self) -> Self:
        """With `padded_edges`, for traced code."""
        edges = self.padded_edges(tight=True)
        return dataclasses.replace(
            self, edges=edges, at_break=pad(self.at_break, len(edges)), rough=pad(self.rough, len(edges) - 1)
        )

    def covers(self, start: Array, end: Array) -> Array:
        """Whether each interval (start, end] lies on the grid."""
        lowest, highest = self.edges[0], self.edges[-1]
        return ((start >= lowest) | ((start == 0) & self.from_zero)) & (end >= lowest) & (end <= highest)

    def needs_hazard_at(self, times: Array, panel: Array) -> Array:
        """Whether log α must be evaluated at each time, since its panel's interpolant may be wrong there."""
        needed = take(self.rough, panel)
        near = max(ON_BREAK, 2 * float(np.finfo(times.dtype).eps))
        for side in (panel, panel + 1):
            needed |= take(self.at_break, side) & (abs(times - take(self.edges, side)) <= near * times)
        return needed

    def with_breaks(self, breaks: Iterable[float]) -> Self:
        """With an edge on each of these that lies within it. A traced grid gains a panel for each, empty or not."""
        times, xp = np.unique(np.array([*breaks], float)), namespace(self.edges)
        if xp is np:
            times = times[(times > self.edges[0]) & (times <= self.edges[-1]) & ~np.isin(times, self.breaks)]
        if not len(times):
            return self
        if xp is np:
            edges: Array = np.union1d(self.edges, times)
        else:
            edges = jnp.sort(
                jnp.append(
                    self.edges, jnp.where((times > self.edges[0]) & (times < self.edges[-1]), times, self.edges[-1])
                )
            )
        place = count_below(self.edges, edges)
        at_break = (take(self.at_break, place) & (take(self.edges, place) == edges)) | xp.isin(
            edges, xp.asarray(times, edges.dtype)
        )
        rough = take(self.rough, xp.maximum(place[1:] - 1, 0))
        return dataclasses.replace(self, edges=edges, at_break=at_break, rough=rough, evaluates_events=True)

    def with_margin(self, breaks: Iterable[float] = ()) -> Self:
        """The grid, extended so that it also serves other samples from the same population."""
        down = np.exp([-15.0, -7.0, -3.0, -1.0]) if self.from_zero else np.array([0.5, 0.8])
        wide = np.concatenate([self.edges[0] * down, self.edges, self.edges[-1] * np.array([1.1, 1.4, 2.0])])
        grid = self.of(wide, [*self.breaks, *breaks], self.from_zero, error=self.error)
        inside = np.isin(grid.edges[:-1], self.edges[:-1][self.rough])
        return dataclasses.replace(grid, rough=inside, evaluates_events=grid.evaluates_events or bool(inside.any()))

    def __repr__(self) -> str:
        if not isinstance(self.edges, np.ndarray):
            return "Grid(traced)"
        lowest = 0 if self.from_zero else self.edges[0]
        error = "" if np.isnan(self.error) else f", error {self.error:.1e}"
        panels = len(self.rough)
        return f"Grid({lowest:.4g} to {self.edges[-1]:.4g}, {panels} panels, {panels * legendre.ORDER} nodes{error})"
