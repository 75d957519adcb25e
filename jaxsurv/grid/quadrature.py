"""Integrals of a hazard from its logarithm at the nodes, and estimates of their error.

Panels are cut in u = log s, so the integrand is s·α(s). Each function takes the panels' `edges` along
the last axis, and log α with shape (..., panels, nodes). A panel may have no width: that is padding.
"""

import functools

import numpy as np

from jaxsurv.grid import legendre
from jaxsurv.support.arrays import count_below, take
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, namespace

# A panel that holds less than this share of the cumulative hazard is judged against that share.
NEGLIGIBLE = 1e-3
# Below this power of s, the integral from 0 is taken to diverge.
LEAST_POWER = 1e-6


def half_widths(edges: Array) -> Array:
    """Half of each panel's width in log time."""
    return namespace(edges).log(edges[..., 1:] / edges[..., :-1]) / 2


def log_nodes(edges: Array, positions: Array = legendre.NODES) -> Array:
    """The logarithms of the times at which the hazard is evaluated."""
    left = namespace(edges).log(edges[..., :-1])
    return left[..., None] + half_widths(edges)[..., None] * (positions + 1).astype(edges.dtype)


def nodes(edges: Array, positions: Array = legendre.NODES) -> Array:
    """The times at which the hazard is evaluated."""
    growth = half_widths(edges)[..., None] * (positions + 1).astype(edges.dtype)
    return edges[..., :-1, None] * namespace(edges).exp(growth)


def used_panels(edges: Array, first: Array, last: Array) -> Array:
    """Which panels each stretch (first, last] reaches into, as (stretches, panels)."""
    return (edges[1:] > first[:, None]) & (edges[:-1] < last[:, None]) & (edges[1:] > edges[:-1])


def safe_nodes(edges: Array, used: Array, last: Array) -> Array:
    """Each stretch's nodes. Those of an unused panel are moved to its end, where the hazard must be usable."""
    xp = namespace(edges, used, last)
    return xp.where(used[..., None], nodes(edges), xp.where(last > 0, last, edges[-1])[:, None, None])


def locate(edges: Array, times: Array) -> tuple[Array, Array]:
    """The panel (left, right] of each time, and the position in it from -1 to 1."""
    xp = namespace(edges, times)
    times = xp.where(times < edges[0], edges[0], times)
    # A time that rounding has put past the end stays in the last real panel, and keeps its derivative.
    panel = xp.maximum(count_below(edges, xp.minimum(constant(times), edges[-1])) - 1, 0)
    return panel, xp.log(times / take(edges, panel)) / take(half_widths(edges), panel) - 1


def _line(u: Array, first: Array, v: Array, other: Array) -> tuple[Array, Array]:
    xp, vanishes = namespace(u, first), (first == -np.inf) | (other == -np.inf)
    reach = xp.where(v > u, v - u, 1)
    if xp is np and not vanishes.any():
        return first, (other - first) / reach
    slope = (xp.where(vanishes, 0, other) - xp.where(vanishes, 0, first)) / reach
    return xp.where(vanishes, -np.inf, first), xp.where(vanishes, 1, slope)


def power_law(u: Array, log_mass: Array) -> tuple[Array, Array]:
    """The line through log(s·α) at a panel's outer nodes, as its value at the first and its slope.

    Where the hazard vanishes, the line is one that holds no mass.
    """
    return _line(u[..., 0], log_mass[..., 0], u[..., -1], log_mass[..., -1])


def below(edge: Array, u: Array, first: Array, v: Array, other: Array, needed: Array) -> Array:
    """The integral from 0 to an edge, if log(s·α) is the line through two points in log time. 0 unless `needed`."""
    xp, (level, slope) = namespace(edge, first), _line(u, first, v, other)
    if xp is not np or not np.all(needed):
        level, slope = xp.where(needed, level, -np.inf), xp.where(needed, slope, 1)
    return xp.where(slope > LEAST_POWER, xp.exp(level + slope * (xp.log(edge) - u)) / slope, np.inf)


def tail(edges: Array, u: Array, log_mass: Array, needed: Array) -> Array:
    """That integral below the lowest edge, from log s and log(s·α) at the nodes of the first panel."""
    return below(edges[..., 0], u[..., 0], log_mass[..., 0], u[..., -1], log_mass[..., -1], needed)


def roughness(values: Array) -> Array:
    """About how far the interpolant of these node values strays from their function."""
    return abs(values @ legendre.LAST.astype(values.dtype)).sum(-1)


def masses(edges: Array, log_hazard: Array) -> tuple[Array, Array]:
    """s·α at the nodes, times each panel's half width; and the integral over each panel."""
    integrand = namespace(edges, log_hazard).exp(log_hazard + log_nodes(edges)) * half_widths(edges)[..., None]
    return integrand, integrand @ legendre.WEIGHTS.astype(integrand.dtype)


@functools.cache
def _floor(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny) ** 0.9


def yardstick(mass: Array, least: float = NEGLIGIBLE) -> Array:
    """What the error of each panel's integral is relative to."""
    xp = namespace(mass)
    floor = least * xp.minimum(mass.sum(-1, keepdims=True), 1) + _floor(mass.dtype)
    return xp.maximum(mass, floor)


def tail_error(edges: Array, log_hazard: Array, needed: Array) -> Array:
    """How much the tail changes when its power is read from half of the first panel."""
    u = log_nodes(edges[..., :2])[..., 0, :]
    # Both at once, along a new axis.
    pairs = np.array([[0, legendre.ORDER - 1], [0, legendre.ORDER // 2]])
    both = tail(
        edges[..., None, :1],
        u[..., pairs],
        (log_hazard[..., 0, :] + u)[..., pairs],
        namespace(needed).asarray(needed)[..., None],
    )
    return abs(both[..., 0] - both[..., 1])


def largest_error(edges: Array, log_hazard: Array, from_zero: Array, floor: float = 0.0) -> Array:
    """The largest error among the panels' integrals, relative to at least `floor`, for each leading index."""
    integrand, mass = masses(edges, log_hazard)
    scale = namespace(mass).maximum(yardstick(mass), floor)
    below = tail_error(edges, log_hazard, from_zero) / scale[..., 0]
    return namespace(mass).maximum((roughness(integrand) / scale).max(-1), below)
