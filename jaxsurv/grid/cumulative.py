"""`Cumulative`: the integral of a hazard at any time, from its values at the nodes."""

from typing import Self

import numpy as np

from jaxsurv.grid import legendre, quadrature
from jaxsurv.support.arrays import take
from jaxsurv.support.runtime import Array, namespace, pytree


@pytree
class Cumulative:
    """The cumulative hazards of a few curves, as a Chebyshev series in each panel."""

    edges: Array  # the edges of the panels
    before: Array  # the integral up to each panel, as (curves, panels)
    series: Array  # the coefficients of the integral within each panel
    power: Array  # the power of s by which each curve's integral falls below the lowest edge

    @classmethod
    def of(cls, edges: Array, log_hazard: Array, from_zero: Array) -> Self:
        """From log α at the nodes, as (curves, panels, nodes)."""
        xp, (integrand, mass) = namespace(edges, log_hazard), quadrature.masses(edges, log_hazard)
        u = quadrature.log_nodes(edges[:2])[0]
        tail = quadrature.tail(edges, u, first := log_hazard[:, 0] + u, from_zero)
        before = xp.cumsum(xp.concatenate([tail[:, None], mass[:, :-1]], axis=1), axis=1)
        power = xp.where(from_zero, quadrature.power_law(u, first)[1], 1)
        return cls(edges, before, integrand @ legendre.INTEGRAL.astype(mass.dtype), power)

    def _parts(self, times: Array, curve: Array) -> tuple[Array, Array]:
        xp, (panel, position) = namespace(self.series, times), quadrature.locate(self.edges, times)
        cell = curve * self.before.shape[1] + panel
        within = legendre.evaluate(self.series, cell, position)
        before, below = take(self.before.ravel(), cell), (times < self.edges[0]) & (times > 0)
        if xp is not np or below.any():
            before = before * xp.exp(take(self.power, curve) * xp.log(xp.where(below, times / self.edges[0], 1)))
        return xp.where(times > 0, before, 0), xp.where(times > self.edges[0], within, 0)

    def between(self, start: Array | None, end: Array, curve: Array) -> Array:
        """The integral over (start, end] of each given curve."""
        before, within = self._parts(end, curve)
        if start is None or (namespace(start) is np and not (start != 0).any()):
            return before + within
        earlier, earlier_within = self._parts(start, curve)
        return (before - earlier) + (within - earlier_within)
