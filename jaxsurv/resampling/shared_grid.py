"""The one grid that serves all the replicates of a bootstrap, or all the draws of a posterior."""

import contextlib

import numpy as np

from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.quasi_newton import TOLERANCE
from jaxsurv.forms.form import Effort
from jaxsurv.forms.proportional import GeneralForm
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.collapsed import is_collapsed
from jaxsurv.likelihoods.lifetime_terms import Exposure
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Floats, nodes_of

# The grid is prepared for parameters this many standard errors from the estimate.
REACH = 4.0
MOST_DIRECTIONS = 8
# Above so many parameters, trying a thinner grid in every direction costs more than it may save.
MOST_TRIED = 16
LOW_EDGES = 6


def _around(x: Floats, cov: Floats, directions: np.ndarray) -> list[Floats]:
    """The likeliest points at which each of these parameters is at either end of its reach."""
    return [x + reach * cov[j] / np.sqrt(cov[j, j]) for j in directions for reach in (-REACH, REACH)]


def grid_around(estimate: Estimate, problem: Problem, cov: Floats, tolerance: float) -> Grid | None:
    """A grid for the problem's rows, refined for parameters that spread around the estimate with this covariance."""
    grid, form = estimate.grid, estimate.problem.form
    if grid is not None and problem is not estimate.problem:
        with contextlib.suppress(Unusable):
            grid = problem.refined(estimate.x, None, Effort(tolerance)).grid
    if grid is None or problem.is_exact:
        return grid
    effort = Effort(tolerance, thorough=False, most_panels=2 * len(grid.edges) + 8)
    cheap = problem is estimate.problem and is_collapsed(estimate.likelihood) and problem.penalty is None
    local = evaluator(estimate.likelihood, problem.rows.units) if cheap else None
    for x in _around(estimate.x, cov, np.flatnonzero(~form.is_effect & ~problem.is_fixed)[:MOST_DIRECTIONS]):
        if local is not None and local(x).error <= tolerance:
            continue
        with contextlib.suppress(Unusable):
            finer = problem.refined(x, grid, effort).grid
            assert finer is not None
            if finer.error <= tolerance and len(finer.edges) > len(grid.edges):
                grid = Grid.union([grid, finer])
    return grid


def _will_do(estimate: Estimate, grid: Grid, points: list[Floats], allowed: float) -> bool:
    """Whether every row's integral is accurate on this grid at all these points, and the estimate stays where it is."""
    likelihood, units = estimate.problem.likelihood(grid), estimate.problem.rows.units
    if not all(part.term_errors(x).max() <= allowed for x in points for part in nodes_of(likelihood, Exposure)):
        return False
    # Those errors cannot see a narrow feature that falls between the nodes, but losing it moves the estimate.
    gradient = evaluator(likelihood, units)(estimate.x).gradient
    return bool(gradient @ inverse(estimate.curvature) @ gradient < TOLERANCE**2 * units.mean_weight)


def thinned(estimate: Estimate, cov: Floats, allowed: float) -> Grid | None:
    """Where each row pays for every panel that it outlasts: the fit's grid less the low edges that can be spared."""
    problem, grid = estimate.problem, estimate.grid
    by_row = isinstance(problem.form, GeneralForm) and nodes_of(estimate.likelihood, Exposure)
    if grid is None or not by_row or not problem.is_plain or len(estimate.x) > MOST_TRIED:
        return None
    points = _around(estimate.x, cov, np.flatnonzero(~problem.is_fixed))
    for edge in grid.edges[:-1][~grid.at_break[:-1]][:LOW_EDGES]:
        edges = grid.edges[grid.edges != edge]
        if edges[0] == grid.edges[0] or (grid.from_zero and len(edges) > 1 and edges[0] < problem.rows.lowest):
            fewer = Grid.of(edges, grid.breaks, grid.from_zero)
            grid = fewer if _will_do(estimate, fewer, points, allowed) else grid
    return None if grid is estimate.grid else grid
