"""Checks of a user's hazard that need its values on a refined grid."""

from collections.abc import Callable

import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.forms.curves import Curves, integrand_of
from jaxsurv.forms.form import Moving
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Integrand, find_jumps
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.support.errors import ModelError
from jaxsurv.support.linear_algebra import irregular
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats
from jaxsurv.tracing.parameters import Parameters

# A smaller jump of log α or of ψ is taken for rounding.
LEAST_BREAK = 1e-6
# A jump that shrinks by this factor is gone.
GONE = 1e-4


def jump_sizes(integrand: Integrand, times: Floats) -> tuple[Floats, np.ndarray]:
    """The largest jump of log α at each time, among the curves; and where the hazard itself does not jump.

    One that rises continuously from 0 jumps only in its logarithm, which then keeps falling towards that time.
    """
    values = integrand(times[:, None] * (1 + np.array([-1e-10, -1e-13, 1e-13, 1e-10])))[0]
    before, left, right, after = np.moveaxis(np.clip(values, -1e4, 1e4), -1, 0)
    sizes, near, far = np.nan_to_num(abs(right - left)), np.maximum(left, right), np.maximum(before, after)
    vanishes = (near + np.log(times) < -30) | ((np.minimum(left, right) == -1e4) & (far > near + 0.1))
    return sizes.max(axis=0), (vanishes | (sizes <= LEAST_BREAK)).all(axis=0)


def nudged(parameters: Parameters, x: Floats) -> Floats:
    """x with a small change in every parameter. A break that is gone after that has moved."""
    return x + 1e-4 * np.where(parameters.is_bounded | (x == 0), 1.0, x) * irregular(len(x))


def moving_breaks(
    integrand_at: Callable[[Floats], Integrand], parameters: Parameters, x: Floats, grid: Grid
) -> tuple[str | None, Moving]:
    """`Refined.jumpy` and `Refined.moving`."""
    times = np.setdiff1d(grid.breaks, integrand_at(x).breaks) if grid.evaluates_events else np.zeros(0)
    if not len(times):
        return None, Moving.NOTHING
    here = integrand_at(x)
    there = integrand_at(nudged(parameters, x))

    sizes, continuous = jump_sizes(here, times)
    jump_moves = (sizes > LEAST_BREAK) & (jump_sizes(there, times)[0] < GONE * sizes)
    if len(jumps := times[jump_moves & ~continuous]):
        return f"the hazard jumps at s = {jumps[0]:.6g}, a time that depends on the parameters", Moving.NOTHING

    kinks = _jumps_of_psi(here, times, 1e-13)
    bend_moves = (kinks > LEAST_BREAK) & (_jumps_of_psi(there, times, 1e-13) < GONE * kinks) & (sizes <= LEAST_BREAK)
    if len(cusps := times[bend_moves & (kinks > 2 * _jumps_of_psi(here, times, 1e-10))]):
        return (
            f"the hazard has an infinite slope at s = {cusps[0]:.6g}, a time that depends on the parameters",
            Moving.NOTHING,
        )
    if bend_moves.any():
        return None, Moving.BEND
    return None, Moving.ONSET if jump_moves.any() else Moving.NOTHING


def _jumps_of_psi(integrand: Integrand, times: Floats, distance: float) -> Floats:
    """The largest change of ψ among the curves, between two points at this relative distance from each time."""
    sides = times[:, None] * (1 + np.array([-distance, distance]))
    return abs(np.diff(integrand(sides)[1])).max(axis=(0, 2))


def has_kink(integrand: Integrand, grid: Grid) -> bool:
    """Whether the integrand's ψ jumps within a panel, or at a break."""
    left = np.append(grid.edges[:-1], grid.breaks * (1 - 1e-6))
    right = np.append(grid.edges[1:], grid.breaks * (1 + 2e-6))
    return bool(len(find_jumps(integrand, left, right, LEAST_BREAK)))


def check_closed_form(hazards: Hazards, parameters: Parameters, x: Floats, curves: Curves, grid: Grid) -> None:
    """Refuse a `cumulative` that is not the integral of the hazard."""
    edges = grid.padded_edges()
    closed = _closed_forms(hazards, x, curves.subjects, edges) * np.ones((len(curves.last), 1))
    log_hazard = integrand_of(hazards, x, curves)(quadrature.nodes(edges))[0]
    u = quadrature.log_nodes(edges)[0]
    tail = quadrature.tail(edges, u, log_hazard[:, 0] + u, curves.first == 0)
    pieces = np.column_stack([tail, quadrature.masses(edges, log_hazard)[1]])
    inside = (np.append(0, edges[:-1]) >= curves.first[:, None]) & (edges <= curves.last[:, None])
    wrong = inside & ~(abs(np.diff(closed, prepend=0) - pieces) <= 1e-6 * (pieces + abs(closed)) + 1e-12)
    if wrong.any():
        curve, edge = np.argwhere(wrong)[0]
        raise ModelError(
            f"cumulative is not the integral of the hazard from 0: with {parameters.describe(x)} it "
            f"gains {np.diff(closed, prepend=0)[curve, edge]:.8g} between {np.append(0, edges)[edge]:.6g} and "
            f"{edges[edge]:.6g}, where the hazard integrates to {pieces[curve, edge]:.8g}. Correct it or "
            "leave it out; if the hazard has a very narrow spike there, mark it with breaks=. If it does not "
            "hold at such parameters, keep the search from them with positive= or bounds=."
        )


@eagerly_if(lambda hazards, *others: hazards.baselines.is_light(0), quick_if_small)
def _closed_forms(hazards: Hazards, x: Array, subjects: Subjects, times: Array) -> Array:
    return hazards.closed_form(x, times[None], subjects)[1]
