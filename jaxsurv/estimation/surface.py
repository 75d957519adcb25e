"""`Surface`: the log-likelihood at any parameters, where one grid cannot serve them all."""

import numpy as np

from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.form import Effort, Refined
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood, Local, evaluator
from jaxsurv.support.runtime import Floats


class Surface:
    """For a hazard with a break at a time that moves with the parameters.

    The grid must have an edge on the break, so each point gets a new one; unless the likelihood cuts each row at its
    own breaks, and so can keep its grid for as long as that is accurate. Either way the curvature is that of the hazard's
    smooth stretches alone.

    Attributes:
        refined: The grid of the last point.
        likelihood: The likelihood on it.
    """

    refined: Refined
    likelihood: Likelihood

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._may_keep_grid = False

    def _lay_out(self, x: Floats) -> Local:
        self.refined = self.problem.refined(x, None, Effort(self.problem.tolerance))
        self.likelihood = self.problem.likelihood(self.refined.grid)
        self._evaluate = evaluator(self.likelihood, self.problem.rows.units)
        local = self._evaluate(x)
        self._may_keep_grid = self.problem.cuts_at_bends and local.error <= self.problem.tolerance
        return local

    def __call__(self, x: Floats) -> Local:
        """Minus infinity where the hazard cannot be integrated."""
        if self._may_keep_grid and (local := self._evaluate(x)).error <= self.problem.tolerance:
            return local
        try:
            return self._lay_out(x)
        except Unusable:
            return Local(np.float64(-np.inf), 0 * x, np.eye(len(x)), np.float64(0))

    def unit_scores(self, x: Floats) -> Floats:
        """Each independent unit's score, or NaN where the hazard cannot be integrated."""
        units = self.problem.rows.units
        if not np.isfinite(self(x).value):
            return np.full((len(units.counts), len(x)), np.nan)
        return units.totals(self.likelihood.scores(x, units))
