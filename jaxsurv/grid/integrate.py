"""Integrals of a hazard at arbitrary times, in traced code: from a table, or on nodes of an interval's own."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.grid import legendre, quadrature
from jaxsurv.support.arrays import take
from jaxsurv.support.runtime import Array, pytree

# Ten Gauss nodes are exact to degree 19, beyond the degree 15 that the grid was refined for.
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)


@pytree
class Table:
    """The cumulative hazards of a few curves, as a Chebyshev series in each panel.

    Attributes:
        edges: The edges of the panels.
        before: The integral up to each panel, as (curves, panels).
        series: The coefficients of the integral within each panel.
        power: The power of s by which each curve's integral falls below the lowest edge.
    """

    edges: Array
    before: Array
    series: Array
    power: Array

    @classmethod
    def of(cls, edges: Array, log_hazard: Array, from_zero: Array) -> Self:
        """From log α at the nodes, as (curves, panels, nodes)."""
        integrand, mass = quadrature.masses(edges, log_hazard)
        u = quadrature.log_nodes(edges)[0]
        tail = quadrature.tail(edges, u, log_hazard[:, 0] + u, from_zero)
        before = jnp.cumsum(jnp.concatenate([tail[:, None], mass[:, :-1]], axis=1), axis=1)
        power = jnp.where(from_zero, quadrature.power_law(u, log_hazard[:, 0] + u)[1], 1)
        return cls(edges, before, integrand @ legendre.INTEGRAL.astype(mass.dtype), power)

    def _parts(self, times: Array, curve: Array) -> tuple[Array, Array]:
        panel, position = quadrature.locate(self.edges, times)
        cell = curve * self.before.shape[1] + panel
        within = legendre.evaluate(take(self.series.reshape(-1, legendre.ORDER + 1), cell), position)
        below = (times < self.edges[0]) & (times > 0)
        shrink = jnp.exp(take(self.power, curve) * jnp.log(jnp.where(below, times / self.edges[0], 1)))
        before = jnp.where(times > 0, take(self.before.ravel(), cell) * shrink, 0)
        return before, jnp.where(times > self.edges[0], within, 0)

    def between(self, start: Array | None, end: Array, curve: Array) -> Array:
        """The integral over (start, end] of each given curve."""
        before, within = self._parts(end, curve)
        if start is None:
            return before + within
        earlier, earlier_within = self._parts(start, curve)
        return (before - earlier) + (within - earlier_within)


def clipped(edges: Array, start: Array, end: Array) -> Array:
    """The edges, moved into [start, end]. The derivative in a limit that equals an edge stays whole."""
    inner = jnp.where(edges <= start, start, jnp.where(edges >= end, end, edges))
    return inner.at[-1].set(end)


def _log_hazard_on(log_hazard: Callable[[Array], Array], u: Array, edges: Array, end: Array) -> Array:
    # An empty panel is evaluated at the end of the interval, where the hazard must be usable anyway.
    u = jnp.where((edges[1:] > edges[:-1])[:, None], u, jnp.log(end))
    return jax.vmap(jax.vmap(log_hazard))(jnp.exp(u))


def integrate(log_hazard: Callable[[Array], Array], start: Array, end: Array, edges: Array) -> Array:
    """The integral over one interval (start, end], by Gauss's rule on its part of each panel."""
    edges = clipped(edges, start, end)
    u = quadrature.log_nodes(edges, GAUSS_NODES)
    log_mass = _log_hazard_on(log_hazard, u, edges, end) + u
    body = (jnp.exp(log_mass) * quadrature.half_widths(edges)[:, None] * GAUSS_WEIGHTS.astype(u.dtype)).sum()
    return body + quadrature.tail(edges, u[0], log_mass[0], start == 0)


def integration_error(log_hazard: Callable[[Array], Array], start: Array, end: Array, edges: Array) -> Array:
    """The estimated relative error of `integrate`."""
    edges = clipped(edges, start, end)
    values = _log_hazard_on(log_hazard, quadrature.log_nodes(edges), edges, end)
    return quadrature.largest_error(edges, values, start == 0, quadrature.NEGLIGIBLE)
