"""`Surface`: the log-likelihood at any parameters, where one grid cannot serve them all."""

import numpy as np

from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.form import Effort, known_breaks
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.grid.pieces import Pieces
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.cuts import smooth_parts
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Floats

# How closely, relatively, a root must match a break that refinement has found.
SAME_TIME = 1e-9


class Surface:
    """For a hazard with a break at a time that moves with the parameters.

    Rows that share the grid need an edge on the break, and the others are cut at their own. Either way the curvature is
    that of the hazard's smooth stretches alone. Where the hazard's switching functions give the times of all its
    breaks, one grid serves with those added, for as long as it is accurate. Otherwise each point gets a new one.

    Attributes:
        likelihood: That of the last point.
    """

    likelihood: Likelihood

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._sharing = [
            (form.cutting_rows(), places, rows)
            for form, places, rows in problem.hazards()
            if not form.cuts_rows or problem.weight is not None
        ]
        self._smooth_grid: Grid | None = None

    def _roots(self, x: Floats, edges: Floats) -> Floats:
        """The times at which the curves that share the grid switch."""
        roots = [np.zeros(0)]
        for form, places, rows in self._sharing:
            first, last = rows.spans
            pieces = Pieces.of(edges, first, last, last > 0, np.maximum(last, edges[0]))
            parts = smooth_parts(form, x[places], rows_of(mean_subjects(rows), pieces.row), pieces)
            roots += [part.ends[part.ends[:, 1] > part.ends[:, 0], 0] for part in parts[1:]]
        return np.unique(np.concatenate(roots))

    def _without_roots(self, x: Floats, grid: Grid) -> Grid | None:
        """The grid less its breaks that move, if the switching functions account for them all."""
        if not self._sharing:
            return grid
        known = known_breaks(self.problem.form, self.problem.weight)
        found = np.setdiff1d(grid.breaks, known)
        smooth = Grid.of(np.setdiff1d(grid.edges, found), known, grid.from_zero)
        explained = np.isclose(found[:, None], self._roots(x, smooth.edges), rtol=SAME_TIME, atol=0).any(axis=1)
        return smooth if explained.all() and all(form.is_proportional for form, _, _ in self._sharing) else None

    def _lay_out(self, grid: Grid | None) -> None:
        self.likelihood = self.problem.likelihood(grid)
        self._totals = self.likelihood.collapse(self.problem.rows.units)

    def _evaluate(self, x: Floats) -> Local:
        return self.likelihood.local(x, self._totals)

    @property
    def has_one_layout(self) -> bool:
        """Whether the last likelihood serves nearby points as it is. Its gradient is then far cheaper than a call."""
        return not self._sharing and self._smooth_grid is not None

    def slope(self, x: Floats) -> tuple[Floats, Floats]:
        """With `has_one_layout`: the value and the gradient, without a check of the grid."""
        return self.likelihood.slope(x, self._totals)

    def __call__(self, x: Floats) -> Local:
        """Minus infinity where the hazard cannot be integrated."""
        if self._smooth_grid is not None:
            if self._sharing:
                self._lay_out(
                    self._smooth_grid.with_breaks(self._roots(self.problem.pinned(x), self._smooth_grid.edges))
                )
            if (local := self._evaluate(x)).error <= self.problem.tolerance:
                return local
        try:
            # With digits to spare, the grid lasts for longer.
            effort = Effort(max(self.problem.tolerance / 10, self.problem.attainable))
            grid = self.problem.refined(x, None, effort).grid
        except (Unusable, ModelError):  # The second is from a closed form that does not hold so far out.
            return Local(np.float64(-np.inf), 0 * x, np.eye(len(x)), np.float64(0))
        assert grid is not None
        self._lay_out(grid)
        self._smooth_grid = self._without_roots(self.problem.pinned(x), grid)
        return self._evaluate(x)

    def scores(self, x: Floats) -> Floats:
        """Each row's score, or NaN where the hazard cannot be integrated."""
        units = self.problem.rows.units
        if not (self.has_one_layout or np.isfinite(self(x).value)):
            return np.full((len(units.counts), len(x)), np.nan)
        return self.likelihood.scores(x, units)
