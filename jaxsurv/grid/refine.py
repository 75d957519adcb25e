"""Refining a grid on the host until it integrates a set of curves to a tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import ON_BREAK, TOLERANCE, Grid
from jaxsurv.grid.integrand import DEPTH, Integrand, Unusable, find_jumps
from jaxsurv.support.runtime import Floats

MOST_ROUNDS = 60
# How far inside its edges, relatively, a panel is probed: no node would see a jump between there and it.
INSET = 10 * ON_BREAK
NARROWEST = 4 * INSET
# The first panels' distances below the last time, in log time. They widen where few rows are.
FIRST_DEPTHS = np.cumsum([0.0, 2, 2, 2, 3, 3, 4, 6, 10, 16, 32, 64, 128, 256, 512, 1024])
_AT_EDGES = legendre.SERIES @ legendre.basis(np.array([-1.0, 1.0])).T
_SLOPES_AT_EDGES = (
    legendre.SERIES @ (legendre.basis(np.array([-1.0, 1.0])) * np.arange(legendre.ORDER + 1) ** 2).T * [-1, 1]
)


class Errors(NamedTuple):
    """Relative errors of each panel's integral, absolute ones of its log hazard, and that of the tail."""

    integral: Floats
    log_hazard: Floats
    tail: float


def _covering_edges(integrand: Integrand, grid: Grid | None) -> Floats:
    """The grid's edges, extended to the integrand's span; or first edges for that span."""
    lowest, highest = integrand.lowest, integrand.highest
    if grid is None:
        depths = FIRST_DEPTHS[: max(np.searchsorted(FIRST_DEPTHS, np.log(highest / lowest) + 0.01), 1) + 1]
        edges = np.maximum(highest * np.exp(-depths[::-1]), lowest * 1e-3)
        edges[0] = edges[0] if integrand.from_zero else lowest
        return edges
    below = [lowest] if lowest < grid.edges[0] else []
    above = [highest] if highest > grid.edges[-1] else []
    return np.concatenate([below, grid.edges, above])


def _probe_errors(integrand: Integrand, edges: Floats, times: Floats, values: Floats, at_nodes: Floats) -> Floats:
    """How far the interpolants of the integrands and of the logs miss the probes, as (2, 2, curves, panels)."""
    starts, stops = np.searchsorted(times, [edges[:-1] * (1 + ON_BREAK), edges[1:] * (1 - ON_BREAK)])
    series, half, errors = at_nodes @ legendre.SERIES, quadrature.half_widths(edges), np.zeros(at_nodes.shape[:-1])
    counts = np.diff(np.searchsorted(times, edges[1:-1], side="right"), prepend=0, append=len(times))
    widths = half.repeat(counts)
    basis = legendre.basis(np.log(times / edges[:-1].repeat(counts)) / widths - 1, axis=0)
    wanted, needed = np.stack([_integrands(values, np.log(times * widths)), values]), integrand.within(times)
    for p in np.flatnonzero(stops > starts):
        part = slice(starts[p], stops[p])
        miss = abs(
            (series[..., p, :].reshape(-1, len(basis)) @ basis[:, part]).reshape(*series.shape[:3], -1)
            - wanted[..., part]
        )
        errors[..., p] = (miss if needed[:, part].all() else np.where(needed[:, part], miss, 0)).max(axis=-1)
    return errors


def _inset_errors(integrand: Integrand, edges: Floats, times: Floats, values: Floats, at_nodes: Floats) -> Floats:
    """The same just inside each panel's two edges, where the interpolant is followed along its tangent."""
    half = quadrature.half_widths(edges)[:, None]
    found = at_nodes @ _AT_EDGES + at_nodes @ _SLOPES_AT_EDGES * (np.array([INSET, -INSET]) / half)
    miss = abs(found - np.stack([_integrands(values, np.log(times * half)), values]))
    return np.where(integrand.within(times) & (half > NARROWEST / 2), miss, 0).max(axis=-1)


def _integrands(values: Floats, log_factor: Floats) -> Floats:
    """α and α·ψ, times a factor."""
    mass = np.exp(values[0] + log_factor)
    return np.stack([mass, mass * values[1]])


def _tail_errors(integrand: Integrand, edges: Floats, log_hazard: Floats, thorough: bool) -> Floats:
    """For each curve, how much of the integral below the grid the power law may miss."""
    needed = integrand.first == 0
    errors = quadrature.tail_error(edges, log_hazard, needed)
    times, values = integrand.probes if thorough else (edges[:0], edges[:0])
    below = np.searchsorted(times, edges[0])
    if below:
        u, deep = quadrature.log_nodes(edges)[0], np.log(times[:below])
        level, slope = quadrature.power_law(u, log_hazard[:, 0] + u)
        line = np.exp(level[:, None] + slope[:, None] * (deep - u[0]))
        # A hazard that breaks down far below the data is harmless if the line holds no mass there.
        miss = abs(np.fmax(np.exp(values[0, :, :below] + deep), 0) - line)
        errors = np.maximum(errors, np.where(needed, miss @ np.diff(deep, append=np.log(edges[0])), 0))
    return errors


def _errors(integrand: Integrand, edges: Floats, thorough: bool, least: float) -> Errors:
    nodes = quadrature.nodes(edges)
    insets = np.stack([edges[:-1] * (1 + INSET), edges[1:] * (1 - INSET)], axis=1)
    own = np.concatenate([nodes, insets], axis=1)
    values = integrand.with_probes(own) if thorough else integrand(own)
    values, inset_values = values[..., :-2], values[..., -2:]
    integrand.check(nodes, values[0])

    used = quadrature.used_panels(edges, integrand.first, integrand.last)
    values[0][~used] = -np.inf
    log_factor = np.log(nodes * quadrature.half_widths(edges)[:, None])
    at_nodes = np.stack([_integrands(values, log_factor), values])
    errors = quadrature.roughness(at_nodes)
    if thorough:
        times, probed = integrand.probes
        on_grid = np.searchsorted(times, edges[0])
        integrand.check(times[on_grid:], probed[0, :, on_grid:])
        errors = np.maximum(errors, _probe_errors(integrand, edges, times[on_grid:], probed[..., on_grid:], at_nodes))
        errors = np.maximum(errors, _inset_errors(integrand, edges, insets, inset_values, at_nodes))

    sizes = abs(at_nodes[0]) @ legendre.WEIGHTS
    sizes[~np.isfinite(sizes)] = 0
    scale = quadrature.yardstick(sizes[0], least)
    if integrand.pooled:
        # Or the earliest row, whose integral is next to nothing, would ask for panels that all must pay for.
        scale = np.maximum(scale, least * min(np.median(sizes[0].sum(axis=-1)), 1))
    integral = np.maximum(errors[0, 0] / scale, errors[0, 1] / np.maximum(scale, sizes[1]))
    has_events = np.diff(np.searchsorted(integrand.events, edges, side="right")) > 0
    interpolated = used & has_events & ~np.isneginf(values[0]).all(axis=-1)
    logs = np.maximum(errors[1, 0], errors[1, 1] / np.maximum(1, abs(values[1]).max(axis=-1)))
    tail = _tail_errors(integrand, edges, values[0], thorough) / scale[:, 0]
    worst = (np.where(used, integral, 0).max(axis=0), np.where(interpolated, logs, 0).max(axis=0), tail.max())
    integral, logs, tail = (np.where(np.isnan(error), np.inf, error) for error in worst)
    return Errors(integral, logs, float(tail))


def _split(edges: Floats, errors: Floats, panels: np.ndarray) -> Floats:
    """New edges that halve these panels, or cut in three those that are far from resolved."""
    left, ratio = edges[panels], edges[panels + 1] / edges[panels]
    far = errors[panels] > 1e-4
    return np.concatenate([left * ratio ** np.where(far, 1 / 3, 1 / 2), (left * ratio ** (2 / 3))[far]])


def refine(
    integrand: Integrand,
    grid: Grid | None = None,
    tolerance: float = TOLERANCE,
    *,
    thorough: bool = True,
    least: float = quadrature.NEGLIGIBLE,
) -> Grid:
    """Split panels, and extend the grid towards 0, until the errors meet the tolerance or no more can be done.

    Args:
        integrand: The curves to resolve.
        grid: A grid to keep all the edges of.
        tolerance: The relative error to reach. The grid's `error` tells what is left. If it is infinite,
            nothing is evaluated.
        thorough: Also check against direct evaluation at the integrand's probes.
        least: The share of the cumulative hazard below which errors are absolute and not relative.
    """
    breaks = [*integrand.breaks, *([] if grid is None else grid.breaks)]
    edges = _covering_edges(integrand, grid)
    edges = Grid.of(edges, breaks, False).edges if breaks else edges
    if tolerance == np.inf:
        return Grid.of(edges, breaks, integrand.from_zero)
    floor = max(integrand.lowest * np.exp(-DEPTH), 1e-300)
    for turn in range(MOST_ROUNDS):
        errors = _errors(integrand, edges, thorough, least)
        worst = np.maximum(errors.integral, errors.log_hazard)
        if max(worst.max(), errors.tail) <= tolerance:
            break
        failing = np.flatnonzero((worst > tolerance) & (np.log(edges[1:] / edges[:-1]) > NARROWEST))
        failing = failing[np.argsort(-worst[failing])][: max(integrand.most_panels - len(worst), 0) // 2]
        deeper = errors.tail > tolerance and edges[0] > floor and len(worst) < integrand.most_panels
        if not (len(failing) or deeper) or turn == MOST_ROUNDS - 1:
            break
        suspects = failing[worst[failing] > (1e-4 if turn < 3 else 0)]
        jumps = find_jumps(
            integrand, edges[suspects] * (1 + ON_BREAK), edges[suspects + 1] * (1 - ON_BREAK), tolerance / 10
        )
        breaks += list(jumps)
        new = [_split(edges, worst, np.setdiff1d(failing, np.searchsorted(edges, jumps) - 1)), jumps]
        if deeper:
            new.append(np.array([max(edges[0] * min(edges[0] / integrand.lowest, 1) * np.exp(-3), floor)]))
        edges = Grid.of(np.union1d(edges, np.concatenate(new)), breaks, False).edges
    if np.isinf(errors.tail):
        raise Unusable(
            f"the integral of the hazard diverges at s = 0 (the hazard grows like 1/s or faster at s = {edges[0]:.3g})",
            "Use a hazard that is integrable at 0, or give every row a delayed entry.",
        )
    rough = errors.log_hazard > tolerance
    error = max(errors.integral.max(), errors.log_hazard.max(where=~rough, initial=0), float(errors.tail))
    return Grid.of(edges, breaks, integrand.from_zero, rough, error)


def split_until_fine(
    errors_on: Callable[[Floats], Floats], edges: Floats, most: int, tolerance: float = TOLERANCE, floor: float = 1e-250
) -> Floats:
    """Edges for something other than a hazard, given its errors below them and in each panel.

    The last call of `errors_on` is for the edges that are returned.
    """
    for turn in range(MOST_ROUNDS):
        below, *panels = np.nan_to_num(errors_on(edges)[: len(edges)], nan=np.inf)
        errors = np.array(panels)
        new = _split(edges, errors, np.flatnonzero((errors > tolerance) & (np.diff(np.log(edges)) > NARROWEST)))
        if below > tolerance and edges[0] > floor:
            new = np.append(new, edges[0] * np.exp([-4.0, -10.0]))
        if not len(new) or len(edges) + len(new) > most or turn == MOST_ROUNDS - 1:
            break
        edges = np.union1d(edges, new)
    return edges
