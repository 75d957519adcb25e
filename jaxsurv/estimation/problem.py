"""`Problem`: everything that defines what is maximised, before it is put on a grid."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, padded_rows
from jaxsurv.estimation.newton import Settings
from jaxsurv.forms.form import STRIDE, Effort, Form, Refined, strides
from jaxsurv.forms.indirect import indirect_likelihood, indirect_refined, is_covered
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.likelihoods.fixed import Fixed, Fixing
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.penalised import Penalised
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.runtime import Array, Floats, namespace, nodes_of, pytree, static, with_nodes
from jaxsurv.tracing.table import Baselines
from jaxsurv.tracing.traced import Traced

MAX_STEPS = 500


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
    guide: Array | None = None  # about the curvature at the maximum, if a fit to a sample has shown it
    fixing: Fixing | None = None
    tolerance: float = static(default=TOLERANCE)
    max_steps: int = static(default=MAX_STEPS)
    optimizer: Any = static(default=None)
    has_bends: bool = static(default=False)  # whether the hazard is known to bend at a time that moves

    def likelihood(self, grid: Grid | None) -> Likelihood:
        """On this grid."""
        form, rows, weight = self.form, self.rows, self.weight
        if rows.is_indirect:
            plain: Likelihood = indirect_likelihood(form, rows, grid)  # type: ignore[arg-type]
        else:
            plain = form.likelihood(rows, grid, weight)
        plain = plain if self.penalty is None else Penalised(plain, self.penalty, form.parameters)
        return plain if self.fixing is None else Fixed(plain, self.fixing)

    @property
    def is_fixed(self) -> np.ndarray:
        """Which parameters the user has fixed."""
        return np.zeros(len(self.form.parameters.names), bool) if self.fixing is None else self.fixing.mask

    def pinned(self, x: Array) -> Array:
        """Free coordinates with those in place."""
        return x if self.fixing is None else self.fixing.pinned(x)

    def coef(self, x: Array) -> Array:
        """The parameters on the user's scale, with those exactly as they were given."""
        coef = self.form.parameters.coef(x)
        return coef if self.fixing is None else namespace(x).where(self.is_fixed & (x == x), self.fixing.coef, coef)

    def refined(self, x: Floats, grid: Grid | None, effort: Effort) -> Refined:
        """A grid that is accurate at x, given the grid so far."""
        x, effort = self.pinned(x), effort._replace(fixed=None if self.fixing is None else self.is_fixed)
        if self.rows.is_indirect:
            return indirect_refined(self.form, x, self.rows, grid, effort)  # type: ignore[arg-type]
        return self.form.refined(x, self.rows, grid, effort, self.weight)

    def hazards(self) -> list[tuple[ParametricForm, np.ndarray, Rows]]:
        """The form's parts that have a hazard function."""
        return [
            (form, index, rows) for form, index, rows in self.form.parts(self.rows) if isinstance(form, ParametricForm)
        ]

    def is_covered(self, grid: Grid) -> Array:
        """Whether all the times that matter lie on the grid. For traced code."""
        return jnp.stack([is_covered(rows, grid) for _, _, rows in self.hazards()]).all()

    @cached_property
    def is_trusted(self) -> bool:
        """Whether there are hazards, and all are the library's own."""
        return {baselines.trusted for baselines in nodes_of(self.form, Baselines)} == {True}

    @property
    def rounding(self) -> float:
        """That of a hazard which works in shorter floats than it is given, or 0."""
        return max((part.functions.program.rounding for part in nodes_of(self.form, Baselines)), default=0.0)

    @property
    def attainable(self) -> float:
        """The least tolerance that such a hazard can meet."""
        return min(200 * self.rounding, 1e-2)

    @property
    def is_plain(self) -> bool:
        """Whether this is the ordinary likelihood of exact times."""
        return self.weight is None and self.penalty is None and not self.rows.is_indirect

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood uses a closed form, so that the grid's error does not touch it."""
        return (
            self.uses_closed_form and self.weight is None and self.rows.upper is None and self.rows.truncation is None
        )

    @property
    def uses_closed_form(self) -> bool:
        """Whether it does so for the time at risk."""
        return isinstance(self.form.conditional, ParametricForm) and self.form.conditional.exact

    def in_closed_form(self) -> Self | None:
        """With the closed-form cumulative hazard in place of the grid, if the model has one."""
        if isinstance(self.form, ParametricForm) and self.form.baselines.has_closed_form:
            return self.replace(form=dataclasses.replace(self.form, exact=True))
        return None

    def with_bends(self) -> Self:
        """Ready for a hazard that bends at a time that moves with the parameters."""
        return self.replace(form=with_nodes(self.form, ParametricForm, lambda part: part.with_bends()), has_bends=True)

    def with_pilot(self, x: Floats) -> Self:
        """With x as the estimate that the time weight reads."""
        return self if self.weight is None else self.replace(weight=self.weight.with_pilot(x))

    @cached_property
    def strides(self) -> Array:
        """A natural size for a long step in each free coordinate, or infinity where none is known."""
        found = strides(self.form, self.rows)
        return found if self.fixing is None else namespace(found).where(self.is_fixed, STRIDE, found)

    def settings(self, origin: Array, can_refine: bool) -> Settings:
        """For the solver."""
        form, units, limits = self.form, self.rows.units, (np.int32(self.max_steps), np.bool_(can_refine))
        eps = origin.dtype.type(max(np.finfo(origin.dtype).eps, self.rounding))
        return Settings(origin, form.is_effect, self.strides, units.mean_weight, units.counts.sum(), *limits, eps)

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
