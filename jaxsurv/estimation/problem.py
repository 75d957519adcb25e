"""`Problem`: everything that defines what is maximised, before it is put on a grid."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.newton import Settings
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.models.model import Effort, Form, Refined
from jaxsurv.runtime import Floats, pytree, static

MAX_STEPS = 500


@pytree
class Problem:
    """A model and rows, with the options of the fit."""

    form: Form
    rows: Rows
    tolerance: float = static(default=TOLERANCE)
    max_steps: int = static(default=MAX_STEPS)

    def likelihood(self, grid: Grid | None) -> Likelihood:
        """On this grid."""
        return self.form.likelihood(self.rows, grid)

    def refined(self, x: Floats, grid: Grid | None, effort: Effort) -> Refined:
        """A grid that is accurate at x, given the grid so far."""
        return self.form.refined(x, self.rows, grid, effort)

    def settings(self, can_refine: bool) -> Settings:
        """For the solver."""
        units = self.rows.units
        limits = np.int32(self.max_steps), np.bool_(can_refine)
        return Settings(self.form.strides(self.rows), units.mean_weight, units.counts.sum(), *limits)

    def replace(self, **fields: Any) -> Self:
        """With other fields."""
        return dataclasses.replace(self, **fields)
