"""The directions in which the parameters move a hazard's bends.

log α is continuous at a bend, so the jump of ψ across it is a multiple of the gradient of the bend's time.
"""

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.form import Effort
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.smoothness import GONE, nudged
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.pieces import Pieces
from jaxsurv.likelihoods.cuts import smooth_parts
from jaxsurv.support import jets
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats

# How far to either side of a bend ψ is taken, relatively: beyond the error of its time, and far within a nudge.
BESIDE = 1e-9


@eagerly_if(lambda form, *others: form.baselines.is_light(0), quick_if_small)
def _jumps_of_psi(form: ParametricForm, x: Array, subjects: Subjects, times: Array) -> Array:
    """Across each subject's time, as (subjects, parameters)."""
    sides = times[:, None] * np.array([1 - BESIDE, 1 + BESIDE])
    psi = jets.expansion(lambda x: form.log_hazard(x, sides, subjects), x, order=1)[1:]
    return (psi[..., 1] - psi[..., 0]).T


def _own_breaks(form: ParametricForm, x: Floats, rows: Rows, grid: Grid) -> tuple[Subjects, Floats, Floats]:
    """Each time at which a row is cut, with its subject and its case weight."""
    pieces = Pieces.of(grid.edges, rows.start, rows.time, rows.live, rows.time)
    later_parts = smooth_parts(form, x, rows_of(rows.subjects, pieces.row), pieces)[1:]
    ends = np.array([part.ends for part in later_parts]).reshape(-1, len(pieces.row), 2)
    part, piece = np.nonzero(ends[..., 1] > ends[..., 0])
    row = pieces.row[piece]
    return rows_of(rows.subjects, row), ends[part, piece, 0], rows.units.case_weights[row]


def _shared_breaks(form: ParametricForm, x: Floats, rows: Rows, grid: Grid) -> tuple[Subjects, Floats, Floats]:
    """The same for the grid's breaks, on each curve that is needed there."""
    curves = form.curves(x, rows, None)
    curve, place = np.nonzero((curves.first[:, None] < grid.breaks) & (grid.breaks < curves.last[:, None]))
    return rows_of(curves.subjects, curve), grid.breaks[place], np.full(len(curve), rows.units.case_weights.sum())


def bend_directions(problem: Problem, x: Floats) -> Floats:
    """Σ Δψ Δψᵗ over the bends that move. Its range is the span of those directions."""
    grid = problem.refined(x, None, Effort(problem.tolerance)).grid
    assert grid is not None
    total = np.zeros((len(x), len(x)))
    for form, places, rows in problem.hazards():
        has_own = form.cuts_rows and problem.weight is None
        subjects, times, weights = (_own_breaks if has_own else _shared_breaks)(form, x[places], rows, grid)
        if len(times):
            here, there = (
                np.nan_to_num(_jumps_of_psi(form, at, subjects, times))
                for at in (x[places], nudged(form.parameters, x[places]))
            )
            moves = abs(there).max(axis=1) < GONE * abs(here).max(axis=1)
            total[np.ix_(places, places)] += outer_sum(here[moves], weights[moves])
    return total
