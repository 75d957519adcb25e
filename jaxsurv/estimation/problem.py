"""`Problem`: everything that defines what is maximised, before it is put on a grid."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, padded_rows
from jaxsurv.estimation.newton import Settings
from jaxsurv.forms.form import Effort, Form, Refined
from jaxsurv.forms.intervals_and_excess import indirect_likelihood, indirect_refined, is_indirectly_covered
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.penalised import Penalised
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.runtime import Array, Floats, pytree, static
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.traced import Traced

MAX_STEPS = 500


@dataclasses.dataclass(frozen=True)
class Slope:
    """`Parameters.slope` as a value, so that equal parameters share a compiled program."""

    parameters: Parameters

    def __call__(self, x: Array) -> Array:
        return self.parameters.slope(x)


@pytree
class Problem:
    """A model and rows, with the options of the fit. Without an optimizer, Newton's method is used.

    If there is an `origin`, it has been subtracted from the rows' covariates, and the baseline is that at it.
    """

    form: Form
    rows: Rows
    weight: Weight | None = None
    penalty: Traced | None = None
    origin: Array | None = None
    tolerance: float = static(default=TOLERANCE)
    max_steps: int = static(default=MAX_STEPS)
    optimizer: Any = static(default=None)

    def likelihood(self, grid: Grid | None) -> Likelihood:
        """On this grid."""
        form, rows, weight = self.form, self.rows, self.weight
        if rows.is_indirect:
            plain: Likelihood = indirect_likelihood(form, rows, grid)  # type: ignore[arg-type]
        else:
            plain = form.likelihood(rows, grid) if weight is None else form.weighted_likelihood(rows, grid, weight)
        return plain if self.penalty is None else Penalised(plain, self.penalty, Slope(form.parameters))

    def refined(self, x: Floats, grid: Grid | None, effort: Effort) -> Refined:
        """A grid that is accurate at x, given the grid so far."""
        if self.rows.is_indirect:
            return indirect_refined(self.form, x, self.rows, grid, effort)  # type: ignore[arg-type]
        if self.weight is None:
            return self.form.refined(x, self.rows, grid, effort)
        return self.form.weighted_refined(x, self.rows, grid, effort, self.weight)

    def is_covered(self, grid: Grid) -> Array:
        """Whether all the times that matter lie on the grid."""
        if self.rows.is_indirect:
            return is_indirectly_covered(self.form, self.rows, grid)
        return self.form.is_covered(self.rows, grid)

    @property
    def is_plain(self) -> bool:
        """Whether this is the ordinary likelihood of exact times."""
        return self.weight is None and self.penalty is None and not self.rows.is_indirect

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood uses a closed form, so that the grid's error does not touch it."""
        return self.form.is_exact and self.weight is None and self.rows.upper is None

    @property
    def known_breaks(self) -> list[float]:
        """The declared jumps and kinks."""
        return [*self.form.known_breaks, *([] if self.weight is None else self.weight.breaks)]

    def with_pilot(self, x: Floats) -> Self:
        """With x as the estimate that the time weight reads."""
        return self if self.weight is None else self.replace(weight=self.weight.with_pilot(x))

    def settings(self, origin: Array, can_refine: bool) -> Settings:
        """For the solver."""
        form, units, limits = self.form, self.rows.units, (np.int32(self.max_steps), np.bool_(can_refine))
        return Settings(origin, form.is_effect, form.strides(self.rows), units.mean_weight, units.counts.sum(), *limits)

    def with_data(self, data: Data, horizon: float | None) -> Self:
        """For other data with the same columns."""
        return self.replace(rows=padded_rows(data, horizon), origin=None).measured_from(self.origin)

    def measured_from(self, origin: Floats | None) -> Self:
        """With an origin, for a problem that has none yet."""
        if origin is None:
            return self
        return self.replace(
            rows=dataclasses.replace(self.rows, subjects=self.rows.subjects.less(origin)), origin=origin
        )

    def replace(self, **fields: Any) -> Self:
        """With other fields."""
        return dataclasses.replace(self, **fields)
