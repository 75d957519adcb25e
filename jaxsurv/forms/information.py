"""Each row's information on the parameters: ∫ ψψᵗ dA over its time at risk.

A row's part of minus the Hessian is this less ∫ Dψ (dN − dA). That second term has mean 0 under the model, but in one
row it can be far larger than the first, and it changes with the way that the parameters are written. So leverages
are made of the first term alone. Matrices are in the `Coordinates`, as (coordinates, coordinates, rows).
"""

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.curves import Curves
from jaxsurv.forms.form import Information
from jaxsurv.grid import legendre, pieces, quadrature
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.coordinates import Coordinates, Hazards
from jaxsurv.likelihoods.cuts import smooth_parts
from jaxsurv.support import jets
from jaxsurv.support.arrays import rows_of, stretches, sum_by, sums_before
from jaxsurv.support.runtime import Array, Floats

# The likelihood continues the hazard below the grid as a power of s. Here two more panels, which start so many
# e-folds below it, take the place of that tail.
TAIL_DEPTHS = np.array([16.0, 4.0])
# About how many pieces a row is cut into, which sizes the blocks of rows.
PIECES_IN_A_ROW = 8


def _edges(grid: Grid, breaks: tuple[float, ...]) -> Floats:
    tail = grid.edges[0] * np.exp(-TAIL_DEPTHS)
    return Grid.of(np.append(tail, grid.edges), breaks, grid.from_zero).edges


def _hazard_and_psi(hazards: Hazards, x: Floats, times: Floats, subjects: Subjects) -> tuple[Floats, Floats]:
    """α at times that have a first axis for the subjects, and ψ with a further first axis for the coordinates."""

    def log_hazard(x: Array, subjects: Subjects) -> Array:
        return hazards.log_hazard(x, times, subjects)

    parts = Coordinates(hazards).expand(log_hazard, x, subjects, order=1)
    # Far below the data, or past a subject's last time, a hazard need not have a value.
    usable = np.isfinite(parts).all(axis=0)
    return np.where(usable, np.exp(parts[0]), 0), np.where(usable, parts[1:], 0)


def on_shared_curves(
    hazards: Hazards, x: Floats, rows: Rows, grid: Grid, curves: Curves, log_factor: Array, log_speed: Array
) -> Floats:
    """The matrices, where each row follows its stratum's curve with these factors on the hazard and on time."""
    edges = _edges(grid, curves.breaks)
    used = quadrature.used_panels(edges, curves.first, curves.last)
    times = quadrature.safe_nodes(edges, used, curves.last)
    hazard, psi = _hazard_and_psi(hazards, x, times, curves.subjects)
    mass = hazard * times * (quadrature.half_widths(edges) * used)[..., None]

    speed = np.exp(log_speed)
    start = np.minimum(rows.start * speed, edges[-1])
    end = np.minimum(rows.time * speed, edges[-1])
    matrices = np.empty((len(psi), len(psi), len(end)))
    for j, k in zip(*jets.pairs(len(psi)), strict=True):
        integrand = psi[j] * psi[k] * mass
        before = sums_before(integrand @ legendre.WEIGHTS)
        integral = Cumulative(edges, before, integrand @ legendre.INTEGRAL, np.ones(len(before)))
        matrices[j, k] = matrices[k, j] = integral.between(start, end, rows.subjects.stratum)
    return np.where(rows.live, matrices * np.exp(log_factor), 0)


def on_own_curves(hazards: Hazards, x: Floats, rows: Rows, grid: Grid) -> Floats:
    """The matrices, where each row's hazard has a shape of its own."""
    edges = _edges(grid, hazards.baselines.breaks)
    count = Coordinates(hazards).count
    matrices = np.zeros((len(rows.time), count, count))
    for block in stretches(len(rows.time), PIECES_IN_A_ROW):
        ends = rows.time[block]
        whole = pieces.Pieces.of(edges, rows.start[block], ends, rows.live[block], ends)
        subjects = rows_of(rows.subjects, block.start + whole.row)
        for part in smooth_parts(hazards, x, subjects, whole):
            times = quadrature.nodes(part.ends, pieces.NODES)[:, 0]
            hazard, psi = _hazard_and_psi(hazards, x, times, subjects)
            mass = hazard * times * quadrature.half_widths(part.ends) * pieces.WEIGHTS
            by_piece = (psi * mass).transpose(1, 0, 2) @ psi.transpose(1, 2, 0)
            matrices[block] += sum_by(by_piece, part.row, len(ends))
    return matrices.transpose(1, 2, 0)


def in_parameters(hazards: Hazards, subjects: Subjects, matrices: Floats) -> Information:
    """What such matrices stand for."""
    coordinates = Coordinates(hazards)
    rates = coordinates.rates(subjects)
    rates_by_row = np.ascontiguousarray(rates.T)
    membership = np.eye(coordinates.count)[:, coordinates.which]

    def along(direction: Floats) -> Floats:
        moves = (membership * direction) @ rates
        products = np.einsum("jki,ki->ij", matrices, moves)
        products = products.take(coordinates.which, axis=1)
        products *= rates_by_row
        return products

    return along
